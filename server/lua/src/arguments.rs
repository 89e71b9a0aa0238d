//! Checking a library function's arguments, with the conversions and messages of Lua's own libraries.

use crate::c_rules::to_long;
use crate::vm::{Kind, Stack};

const LONG_NUMBER_BYTES: usize = 1 << 10;

impl Stack<'_> {
    pub fn is_nil_or_absent(&self, place: usize) -> bool {
        matches!(self.kind(place), Kind::Nil | Kind::Absent)
    }

    pub fn expect_any(&self, place: usize) {
        if place > self.top() {
            self.fail_argument(place, "value expected");
        }
    }

    #[inline]
    pub fn expect(&self, place: usize, kind: Kind) {
        if self.kind(place) != kind {
            self.fail_kind(place, kind);
        }
    }

    #[inline]
    pub fn expect_bytes(&self, place: usize) -> &[u8] {
        self.bytes(place).unwrap_or_else(|| self.fail_kind(place, Kind::String))
    }

    #[inline]
    pub fn expect_number(&self, place: usize) -> f64 {
        if self.kind(place) == Kind::String {
            self.spend(self.len(place));
        }
        self.number(place).unwrap_or_else(|| self.fail_kind(place, Kind::Number))
    }

    pub fn expect_long(&self, place: usize) -> i64 {
        to_long(self.expect_number(place))
    }

    /// Only the low 32 bits count, as in Lua.
    pub fn expect_int(&self, place: usize) -> i32 {
        self.expect_long(place) as i32
    }

    pub fn optional_long(&self, place: usize) -> Option<i64> {
        (!self.is_nil_or_absent(place)).then(|| self.expect_long(place))
    }

    pub fn optional_int(&self, place: usize) -> Option<i32> {
        self.optional_long(place).map(|long| long as i32)
    }

    /// As [`Stack::delegate`], for a function that takes any count of numbers. They may be long strings of
    /// digits, so this first converts those itself, where it can be stopped.
    pub fn delegate_numeric(&self) -> usize {
        for place in (1..=self.top()).filter(|&place| self.kind(place) == Kind::String) {
            if let len @ LONG_NUMBER_BYTES.. = self.len(place) {
                self.spend(len);
                self.number(place);
            }
        }
        self.delegate()
    }

    /// Gives which of the `options` a string is.
    pub fn expect_option(&self, place: usize, options: &[&str]) -> usize {
        let name = self.expect_bytes(place);
        options.iter().position(|option| option.as_bytes() == name).unwrap_or_else(|| {
            let name = name[..name.len().min(128)].escape_ascii();
            self.fail_argument(place, format_args!("invalid option '{name}'"))
        })
    }

    /// A key, if it is a whole number from 1 up.
    #[inline]
    pub fn array_index(&self, key: usize) -> Option<u64> {
        let number = (self.kind(key) == Kind::Number).then(|| self.expect_number(key))?;
        (number >= 1.0 && number as u64 as f64 == number).then_some(number as u64)
    }

    #[cold]
    fn fail_kind(&self, place: usize, expected: Kind) -> ! {
        let (expected, found) = (expected.name(), self.kind(place).name());
        self.fail_argument(place, format_args!("{expected} expected, got {found}"))
    }
}
