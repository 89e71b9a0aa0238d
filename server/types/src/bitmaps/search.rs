//! Counting and finding bits in a range. A negative index counts from the end.

use crate::strings::clamp_range;

/// What the indexes of a range count.
#[derive(Clone, Copy)]
pub enum Unit {
    Bit = 1,
    Byte = 8,
}

pub fn count_ones(value: &[u8], start: i64, end: i64, unit: Unit) -> usize {
    bit_range(value, start, end, unit).map_or(0, |range| {
        masked_bytes(value, range).map(|(_, byte, mask)| (byte & mask).count_ones() as usize).sum()
    })
}

/// The offset of the first bit in the range that is `wanted`. With no `end`, the value is taken to
/// go on in zeros.
pub fn position(
    value: &[u8],
    wanted: bool,
    start: i64,
    end: Option<i64>,
    unit: Unit,
) -> Option<u64> {
    let range = bit_range(value, start, end.unwrap_or(-1), unit)?;
    let found = masked_bytes(value, range)
        .map(|(index, byte, mask)| (index, if wanted { byte } else { !byte } & mask))
        .find(|&(_, hits)| hits != 0)
        .map(|(index, hits)| index * 8 + u64::from(hits.leading_zeros()));
    found.or((!wanted && end.is_none()).then_some(range.1 + 1))
}

/// The first and the last bit.
fn bit_range(value: &[u8], start: i64, end: i64, unit: Unit) -> Option<(u64, u64)> {
    let unit = unit as u64;
    let (first, last) = clamp_range(start, end, (value.len() as u64 * 8 / unit) as i64)?;
    Some((first * unit, (last + 1) * unit - 1))
}

/// Each byte that the range touches, with its index and the mask of its bits in the range.
fn masked_bytes(value: &[u8], (first, last): (u64, u64)) -> impl Iterator<Item = (u64, u8, u8)> {
    (first / 8..).zip(&value[(first / 8) as usize..=(last / 8) as usize]).map(
        move |(index, &byte)| {
            let head = if index == first / 8 { 0xff >> (first % 8) } else { 0xff };
            let tail = if index == last / 8 { 0xff << (7 - last % 8) } else { 0xff };
            (index, byte, head & tail)
        },
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bits_are_counted_in_a_range_of_bytes_or_of_bits() {
        assert_eq!(count_ones(b"foobar", 0, -1, Unit::Byte), 26);
        assert_eq!(count_ones(b"foobar", 1, 1, Unit::Byte), 6);
        assert_eq!(count_ones(b"foobar", 5, 30, Unit::Bit), 17);
    }

    #[test]
    fn a_clear_bit_is_found_past_the_value_only_if_the_range_has_no_end() {
        assert_eq!(position(&[0, 0xff], true, 7, Some(15), Unit::Bit), Some(8));
        assert_eq!(position(&[0xff], false, 0, None, Unit::Byte), Some(8));
        assert_eq!(position(&[0xff], false, 0, Some(-1), Unit::Byte), None);
    }
}
