//! Integers of any width at any bit offset.

use locokv_store::Entry;

use crate::error::Result;
use crate::sizes::Sizes;
use crate::strings;

#[derive(Clone, Copy)]
pub struct Field {
    pub offset: u64,
    /// In bits: up to 64 if it is signed, and otherwise up to 63.
    pub width: u32,
    pub is_signed: bool,
}

#[derive(Clone, Copy)]
pub enum Update {
    Set(i64),
    Add(i64),
}

/// What becomes of a number that does not fit its field.
#[derive(Clone, Copy)]
pub enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

impl Field {
    pub fn bit(offset: u64) -> Self {
        Self { offset, width: 1, is_signed: false }
    }

    /// How many bytes a value needs to hold the field.
    pub fn end_bytes(self) -> u64 {
        (self.offset + u64::from(self.width)).div_ceil(8)
    }

    /// What the field holds after `update`. `None` if that fails for its overflow.
    pub fn updated(self, old: i128, update: Update, overflow: Overflow) -> Option<i128> {
        let wanted = match update {
            Update::Set(value) if self.is_signed => value.into(),
            Update::Set(value) => (value as u64).into(),
            Update::Add(amount) => old + i128::from(amount),
        };
        self.fit(wanted, overflow)
    }

    /// Bits past the end of the value are clear.
    pub fn read(self, entry: &Entry<'_>) -> Result<i128> {
        Ok(self.wrap((self.read_bytes(entry)? >> self.shift()) as i128 & self.mask()))
    }

    /// A value that is too short to hold the field is padded with zeros.
    pub fn write(self, entry: &mut Entry<'_>, sizes: &Sizes, number: i128) -> Result<()> {
        let others = self.read_bytes(entry)? & !((self.mask() as u128) << self.shift());
        let bytes = (others | ((number & self.mask()) as u128) << self.shift()).to_be_bytes();
        let start = self.offset / 8;
        strings::write(entry, sizes, start as usize, &bytes[..(self.end_bytes() - start) as usize])
    }

    /// The bytes that the field touches, as the high ones of a number.
    fn read_bytes(self, entry: &Entry<'_>) -> Result<u128> {
        let (len, mut word) = (strings::len(entry)?, [0; 16]);
        let bytes = strings::read(
            entry,
            len.min(self.offset as usize / 8)..len.min(self.end_bytes() as usize),
        )?;
        word[..bytes.len()].copy_from_slice(&bytes);
        Ok(u128::from_be_bytes(word))
    }

    fn shift(self) -> u32 {
        u128::BITS - (self.offset % 8) as u32 - self.width
    }

    fn mask(self) -> i128 {
        (1 << self.width) - 1
    }

    fn fit(self, number: i128, overflow: Overflow) -> Option<i128> {
        match overflow {
            Overflow::Wrap => Some(self.wrap(number)),
            Overflow::Saturate => {
                Some(number.clamp(self.least(), self.least() + (1 << self.width) - 1))
            }
            Overflow::Fail => Some(number).filter(|&number| self.wrap(number) == number),
        }
    }

    fn wrap(self, number: i128) -> i128 {
        (number - self.least()).rem_euclid(1 << self.width) + self.least()
    }

    fn least(self) -> i128 {
        if self.is_signed { -(1 << (self.width - 1)) } else { 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_crosses_bytes_and_keeps_its_sign() {
        let (field, mut entry) = (Field { offset: 6, width: 4, is_signed: true }, Entry::default());
        field.write(&mut entry, &Sizes::FULL, -3).unwrap();
        assert_eq!((entry.value(), field.end_bytes()), (Some(&[0b11, 0b0100_0000][..]), 2));
        assert_eq!(
            (field.read(&entry), Field { is_signed: false, ..field }.read(&entry)),
            (Ok(-3), Ok(13))
        );
    }

    #[test]
    fn an_overflow_wraps_saturates_or_fails() {
        let field = Field { offset: 0, width: 8, is_signed: true };
        let sums = [Overflow::Wrap, Overflow::Saturate, Overflow::Fail]
            .map(|overflow| field.updated(120, Update::Add(10), overflow));
        assert_eq!(sums, [Some(-126), Some(127), None]);
        let unsigned = Field { is_signed: false, ..field };
        assert_eq!(unsigned.updated(0, Update::Set(-1), Overflow::Saturate), Some(255));
    }
}
