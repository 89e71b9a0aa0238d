//! Ranges whose ends are both included, and where a negative index counts from the end.

use std::ops::Range;

/// The bytes that GETRANGE gives of a string that has `len`.
pub fn byte_range(len: usize, start: i64, end: i64) -> Range<usize> {
    let range = clamp_range(start, end, len as i64).filter(|_| !(end < start && start < 0));
    range.map_or(0..0, |(first, last)| first as usize..last as usize + 1)
}

/// The first and last of `len` places that two indexes name. `None` if they name none.
pub(crate) fn clamp_range(start: i64, end: i64, len: i64) -> Option<(u64, u64)> {
    let [first, last] =
        [start, end].map(|index| if index < 0 { (len + index).max(0) } else { index });
    let last = last.min(len - 1);
    (first <= last).then_some((first as u64, last as u64))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_cut_to_the_value_and_counts_from_either_end() {
        for (start, end, part) in [
            (0, -1, "hello"),
            (1, 2, "el"),
            (-3, 99, "llo"),
            (-99, -99, "h"),
            (3, 1, ""),
            (-8, -9, ""),
            (5, 9, ""),
        ] {
            assert_eq!(&b"hello"[byte_range(5, start, end)], part.as_bytes(), "{start} {end}");
        }
        assert_eq!(byte_range(0, 0, -1), 0..0);
    }
}
