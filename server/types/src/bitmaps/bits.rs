//! Single bits.

/// A bit past the end of the value is clear.
pub fn get_bit(value: &[u8], offset: u64) -> bool {
    value.get((offset / 8) as usize).is_some_and(|byte| byte & (0x80 >> (offset % 8)) != 0)
}

/// The value must be long enough to have the bit.
pub fn put_bit(value: &mut [u8], offset: u64, is_set: bool) {
    let (byte, mask) = (&mut value[(offset / 8) as usize], 0x80 >> (offset % 8));
    *byte = if is_set { *byte | mask } else { *byte & !mask };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bit_zero_is_the_highest_of_the_first_byte() {
        let mut value = [0, 0xff];
        put_bit(&mut value, 0, true);
        put_bit(&mut value, 15, false);
        assert_eq!(value, [0x80, 0xfe]);
        assert_eq!(
            [0, 1, 14, 15, 16].map(|offset| get_bit(&value, offset)),
            [true, false, true, false, false]
        );
    }
}
