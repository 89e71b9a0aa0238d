//! A small set of integers, in rising order.
//!
//! ```text
//! | 3 | width: 1 byte | each integer in that many bytes, little-endian and signed |
//! ```
//!
//! The first byte tells it from a [table](super::table). The width is the least that all members so far
//! have needed.

use super::root;

const FORM: u8 = 3;
const HEAD_BYTES: usize = 2;

pub(crate) struct Integers {
    bytes: Vec<u8>,
}

impl Integers {
    /// An empty one, if there are no `bytes`. `None` if they are a table's.
    #[inline]
    pub fn open(bytes: Option<&[u8]>) -> Option<Self> {
        let bytes = bytes.unwrap_or(&[FORM, 1]);
        (bytes[0] == FORM).then(|| Self { bytes: root::copy(bytes) })
    }

    #[inline]
    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    #[inline]
    pub fn len(&self) -> usize {
        (self.bytes.len() - HEAD_BYTES) / self.width()
    }

    /// How many bytes it would have with one more member.
    #[inline]
    pub fn bytes_with(&self, number: i64) -> usize {
        HEAD_BYTES + (self.len() + 1) * self.width().max(width_of(number))
    }

    #[inline]
    pub fn get(&self, index: usize) -> i64 {
        let digits = &self.bytes[self.offset(index)..][..self.width()];
        let (&highest, lower) = digits.split_last().expect("a width is at least one");
        lower.iter().rfold((highest as i8).into(), |number, &digit| number << 8 | i64::from(digit))
    }

    pub fn iter(&self) -> impl Iterator<Item = i64> {
        (0..self.len()).map(|index| self.get(index))
    }

    #[inline]
    pub fn contains(&self, number: i64) -> bool {
        self.search(number).is_ok()
    }

    /// Adds a number, unless it is a member.
    #[inline]
    pub fn insert(&mut self, number: i64) {
        let Err(index) = self.search(number) else { return };
        if width_of(number) > self.width() {
            self.widen(width_of(number));
        }
        let (offset, width) = (self.offset(index), self.width());
        self.bytes.splice(offset..offset, number.to_le_bytes().into_iter().take(width));
    }

    /// Gives whether it was a member.
    #[inline]
    pub fn remove(&mut self, number: i64) -> bool {
        let Ok(index) = self.search(number) else { return false };
        self.bytes.drain(self.offset(index)..self.offset(index + 1));
        true
    }

    /// The number's index, or else the one that it would get.
    #[inline]
    fn search(&self, number: i64) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match self.get(middle) {
                member if member < number => low = middle + 1,
                member if member > number => high = middle,
                _ => return Ok(middle),
            }
        }
        Err(low)
    }

    fn widen(&mut self, width: usize) {
        let digits = self.iter().flat_map(|member| member.to_le_bytes().into_iter().take(width));
        self.bytes = [FORM, width as u8].into_iter().chain(digits).collect();
    }

    #[inline]
    fn width(&self) -> usize {
        self.bytes[1].into()
    }

    #[inline]
    fn offset(&self, index: usize) -> usize {
        HEAD_BYTES + index * self.width()
    }
}

/// The bytes that a number's digits and its sign take.
#[inline]
fn width_of(number: i64) -> usize {
    (i64::BITS - (number ^ number >> 63).leading_zeros()) as usize / 8 + 1
}
