//! Numbers and strings as C converts them on x86-64, since that is what scripts see in Redis.

use locokv_resp::format_double;

/// A cast to `long`.
pub(crate) fn to_long(number: f64) -> i64 {
    if number.abs() < i64::MAX as f64 { number as i64 } else { i64::MIN }
}

/// What a function that takes a `char *` sees of a string.
pub(crate) fn until_nul(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.iter().position(|&byte| byte == 0).unwrap_or(bytes.len())]
}

/// Appends a number as `%.{digits}g` writes it.
pub(crate) fn write_number(output: &mut Vec<u8>, number: f64, digits: u32) {
    let whole = number as i64;
    if (whole as f64).to_bits() == number.to_bits() && whole.unsigned_abs() < 10u64.pow(digits) {
        return output.extend_from_slice(itoa::Buffer::new().format(whole).as_bytes());
    }
    if number.is_nan() && number.is_sign_negative() {
        output.push(b'-');
    }
    output.extend_from_slice(format_double(number, digits as usize).as_bytes());
}
