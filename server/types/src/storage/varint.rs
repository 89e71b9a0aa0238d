//! Numbers of 1 to 9 bytes, which compare as their bytes do.
//!
//! A first byte below 248 is the number. Otherwise it is 247 plus the count of big-endian bytes that follow.

const FIRST_LONG: u8 = 248;

#[inline]
pub(crate) fn push(out: &mut Vec<u8>, number: u64) {
    if number < FIRST_LONG.into() {
        return out.push(number as u8);
    }
    let skipped = number.leading_zeros() as usize / 8;
    out.push(u8::MAX - skipped as u8);
    out.extend_from_slice(&number.to_be_bytes()[skipped..]);
}

#[inline]
pub(crate) fn take(bytes: &mut &[u8]) -> u64 {
    let first = *bytes.split_off_first().expect("a whole number");
    let Some(more) = first.checked_sub(FIRST_LONG) else { return first.into() };
    let digits = bytes.split_off(..=usize::from(more)).expect("a whole number");
    digits.iter().fold(0, |number, &digit| number << 8 | u64::from(digit))
}

/// Appends some bytes behind their length.
#[inline]
pub(crate) fn push_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    push(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

#[inline]
pub(crate) fn take_bytes<'a>(bytes: &mut &'a [u8]) -> &'a [u8] {
    let len = take(bytes) as usize;
    bytes.split_off(..len).expect("as many bytes as it says")
}
