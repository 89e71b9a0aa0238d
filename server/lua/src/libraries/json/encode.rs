//! `cjson.encode`.

use super::settings::{MAX_DEPTH, OFF, ON, Setting, Settings};
use crate::bounds::VALUE_STEPS;
use crate::c_rules::write_number;
use crate::readonly::see_through;
use crate::vm::{Kind, Stack};

/// For each byte, what follows the backslash that escapes it, or 0 if it needs none.
const ESCAPES: [u8; 256] = {
    let mut escapes = [0; 256];
    let mut byte = 0;
    while byte < escapes.len() {
        escapes[byte] = match byte as u8 {
            same @ (b'"' | b'\\' | b'/') => same,
            0x08 => b'b',
            0x0c => b'f',
            b'\n' => b'n',
            b'\r' => b'r',
            b'\t' => b't',
            ..0x20 | 0x7f => b'u',
            _ => 0,
        };
        byte += 1;
    }
    escapes
};

struct Encoder<'s> {
    stack: &'s Stack<'s>,
    settings: Settings,
}

pub(super) fn encode(stack: &Stack<'_>) -> usize {
    if stack.top() != 1 {
        stack.fail_argument(1, "expected 1 argument");
    }
    let start = stack.text_len();
    Encoder { stack, settings: Settings::current(stack) }.value(0);
    stack.push_text(start);
    1
}

impl Encoder<'_> {
    /// Pops a value, and encodes it.
    fn value(&self, depth: i32) {
        let (stack, value) = (self.stack, self.stack.top());
        stack.spend(VALUE_STEPS);
        match stack.kind(value) {
            Kind::String => self.string(value),
            Kind::Number => self.number(value),
            Kind::Boolean => stack.append(if stack.is_true(value) { b"true" } else { b"false" }),
            Kind::Nil | Kind::Null => stack.append(b"null"),
            Kind::Table => self.table(value, depth + 1),
            other => self.refuse(other, "type not supported"),
        }
        stack.pop(1);
    }

    fn string(&self, place: usize) {
        let stack = self.stack;
        self.byte(b'"');
        stack.with_bytes(place, |mut rest| {
            while let Some(at) = rest.iter().position(|&byte| ESCAPES[usize::from(byte)] != 0) {
                let byte = usize::from(rest[at]);
                let [high, low] = [byte >> 4, byte & 0xf].map(|digit| b"0123456789abcdef"[digit]);
                let escape = [b'\\', ESCAPES[byte], b'0', b'0', high, low];
                stack.append(&rest[..at]);
                stack.append(if escape[1] == b'u' { &escape } else { &escape[..2] });
                rest = &rest[at + 1..];
            }
            stack.append(rest);
        });
        self.byte(b'"');
    }

    fn number(&self, place: usize) {
        let (stack, number) = (self.stack, self.stack.expect_number(place));
        let digits = self.settings.get(Setting::Digits) as u32;
        match (number.is_finite(), self.settings.get(Setting::EncodeInvalid)) {
            (false, OFF) => self.refuse(Kind::Number, "must not be NaN or Inf"),
            (false, ON) if number.is_nan() => stack.append(b"nan"),
            (true, _) | (false, ON) => stack.append_with(|text| write_number(text, number, digits)),
            (false, _) => stack.append(b"null"),
        }
    }

    fn table(&self, table: usize, depth: i32) {
        if depth > self.settings.get(Setting::EncodeDepth).min(MAX_DEPTH) {
            self.stack.fail(format_args!("Cannot serialise, excessive nesting ({depth})"));
        }
        see_through(self.stack, table);
        self.stack.spend_instructions(1);
        match self.array_len(table) {
            Some(len @ 1..) => self.array(table, len, depth),
            _ => self.object(table, depth),
        }
    }

    /// The highest key, if all keys are whole numbers from 1 up.
    fn array_len(&self, table: usize) -> Option<i32> {
        let (stack, mut highest, mut count) = (self.stack, 0, 0);
        stack.push_nil();
        while stack.next(table) {
            stack.spend(VALUE_STEPS);
            stack.pop(1);
            let Some(index) =
                stack.array_index(table + 1).and_then(|index| i32::try_from(index).ok())
            else {
                stack.pop(1);
                return None;
            };
            (highest, count) = (highest.max(index), count + 1);
        }
        let ratio = i64::from(self.settings.get(Setting::SparseRatio));
        let is_sparse = ratio > 0
            && i64::from(highest) > count * ratio
            && highest > self.settings.get(Setting::SparseSafe);
        if is_sparse && self.settings.get(Setting::SparseConvert) == OFF {
            self.refuse(Kind::Table, "excessively sparse array");
        }
        (!is_sparse).then_some(highest)
    }

    fn array(&self, table: usize, len: i32, depth: i32) {
        for index in 1..=len {
            self.byte(if index == 1 { b'[' } else { b',' });
            self.stack.push_element(table, index);
            self.value(depth);
        }
        self.byte(b']');
    }

    fn object(&self, table: usize, depth: i32) {
        let (stack, key, mut is_first) = (self.stack, table + 1, true);
        self.byte(b'{');
        stack.push_nil();
        while stack.next(table) {
            if !std::mem::take(&mut is_first) {
                self.byte(b',');
            }
            match stack.kind(key) {
                Kind::String => self.string(key),
                Kind::Number => {
                    self.byte(b'"');
                    self.number(key);
                    self.byte(b'"');
                }
                other => self.refuse(other, "table key must be a number or string"),
            }
            self.byte(b':');
            self.value(depth);
        }
        self.byte(b'}');
    }

    #[inline]
    fn byte(&self, byte: u8) {
        self.stack.append_with(|text| text.push(byte));
    }

    fn refuse(&self, kind: Kind, why: &str) -> ! {
        self.stack.fail(format_args!("Cannot serialise {}: {why}", kind.name()))
    }
}
