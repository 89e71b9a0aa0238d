//! Integers in arguments and lengths.

/// An integer as Redis reads one: no plus sign, no spaces and no leading zeros.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] => Some(0),
        // So few digits cannot overflow.
        [b'1'..=b'9', ..] if text.len() <= 18 => text.iter().try_fold(0, |number, digit| {
            digit.is_ascii_digit().then(|| number * 10 + i64::from(digit - b'0'))
        }),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => str::from_utf8(text).ok()?.parse().ok(),
        _ => None,
    }
}
