//! Doubles, read as C's `strtod` reads them.

use rustc_apfloat::ieee::Double;
use rustc_apfloat::{Float, Round};

/// A score or a weight. It is neither NaN, nor a number too large or too small for a double.
#[inline]
pub fn parse(text: &[u8]) -> Option<f64> {
    let number = parse_rounded(text)?;
    if number.is_normal() {
        return Some(number);
    }
    let is_hexadecimal = text.iter().any(|byte| byte.eq_ignore_ascii_case(&b'x'));
    let mark = if is_hexadecimal { b'p' } else { b'e' };
    let mut digits = text.iter().take_while(|byte| !byte.eq_ignore_ascii_case(&mark));
    let is_lost = (number == 0.0 || number.is_infinite())
        && digits.any(|&byte| {
            byte != b'0' && (byte.is_ascii_digit() || (is_hexadecimal && byte.is_ascii_hexdigit()))
        });
    (!is_lost).then_some(number)
}

/// An end of a range of scores, which Redis reads more leniently: it may be empty, start with spaces, end
/// at a zero byte, or be out of range.
pub fn parse_bound(text: &[u8]) -> Option<f64> {
    match text.split(|&byte| byte == 0).next() {
        None | Some([]) => Some(0.0),
        Some(text) => parse_rounded(text.trim_ascii_start()),
    }
}

/// A weight of SORT, which is read as a bound but must be in range.
pub fn parse_weight(text: &[u8]) -> Option<f64> {
    match text.split(|&byte| byte == 0).next() {
        None | Some([]) => Some(0.0),
        Some(text) => parse(text.trim_ascii_start()),
    }
}

#[inline]
fn parse_rounded(text: &[u8]) -> Option<f64> {
    let text = str::from_utf8(text).ok()?;
    text.parse().ok().or_else(|| parse_hexadecimal(text)).filter(|number| !number.is_nan())
}

#[cold]
fn parse_hexadecimal(text: &str) -> Option<f64> {
    let (is_negative, unsigned) =
        (text.starts_with('-'), text.strip_prefix(['-', '+']).unwrap_or(text));
    let rest = unsigned.strip_prefix("0x").or_else(|| unsigned.strip_prefix("0X"))?;
    let (digits, exponent) = rest.split_once(['p', 'P']).unwrap_or((rest, "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let all = [whole, fraction].concat();
    if !(1..1000).contains(&all.len()) || !all.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        return None;
    }
    let exponent = exponent.parse::<i64>().ok()?.clamp(-10_000, 10_000);
    let parsed =
        Double::from_str_r(&format!("0x0{whole}.{fraction}0p{exponent}"), Round::NearestTiesToEven)
            .ok()?;
    let magnitude = f64::from_bits(parsed.value.to_bits() as u64);
    Some(if is_negative { -magnitude } else { magnitude })
}

#[test]
fn a_score_is_what_strtod_reads_unless_that_is_out_of_range() {
    for (text, score) in [
        ("1.5e3", 1500.0),
        ("-inf", f64::NEG_INFINITY),
        ("0x1.8p1", 3.0),
        ("0e9", 0.0),
        ("5e-324", 5e-324),
    ] {
        assert_eq!(parse(text.as_bytes()), Some(score), "{text}");
    }
    for text in ["", " 1", "1 ", "nan", "1e999", "1e-999", "0x", "0xap99999", "1_0"] {
        assert_eq!(parse(text.as_bytes()), None, "{text}");
    }
    assert_eq!([&b""[..], b" 1", b"1e999"].map(parse_bound), [0.0, 1.0, f64::INFINITY].map(Some));
}
