//! Strings as counters. A key that has no value counts as zero.

use locokv_resp::parse_integer;

use super::float::LongDouble;
use crate::error::Error;

#[inline]
pub fn increment(value: Option<&[u8]>, amount: i64) -> Result<i64, Error> {
    let old = value.map_or(Some(0), parse_integer).ok_or(Error::NotAnInteger)?;
    old.checked_add(amount).ok_or(Error::Overflow)
}

#[inline]
pub fn format_integer(number: i64) -> Vec<u8> {
    itoa::Buffer::new().format(number).into()
}

/// Fails if the text is no number.
pub fn is_finite_float(text: &[u8]) -> Result<bool, Error> {
    LongDouble::parse(text).map(LongDouble::is_finite).ok_or(Error::NotAFloat)
}

/// Gives the sum of two decimal or hexadecimal numbers, in decimal.
pub fn increment_float(value: Option<&[u8]>, amount: &[u8]) -> Result<String, Error> {
    let parse = |text| LongDouble::parse(text).ok_or(Error::NotAFloat);
    let sum = parse(value.unwrap_or(b"0"))?.plus(parse(amount)?);
    Ok(sum.ok_or(Error::NotFinite)?.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_integer_is_raised_unless_it_is_malformed_or_would_overflow() {
        assert_eq!(increment(None, -2).map(format_integer), Ok(b"-2".to_vec()));
        assert_eq!(increment(Some(b"41"), 1), Ok(42));
        assert_eq!(increment(Some(b"041"), 1), Err(Error::NotAnInteger));
        assert_eq!(increment(Some(b"1"), i64::MAX), Err(Error::Overflow));
    }

    #[test]
    fn a_float_is_raised_unless_it_is_malformed_or_would_not_be_finite() {
        assert_eq!(increment_float(None, b"1.50"), Ok("1.5".into()));
        assert_eq!(increment_float(Some(b"one"), b"1"), Err(Error::NotAFloat));
        assert_eq!(increment_float(Some(b"1"), b"inf"), Err(Error::NotFinite));
    }
}
