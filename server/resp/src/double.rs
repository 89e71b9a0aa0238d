//! Doubles as text.

use std::fmt::Write;

/// As C's `%.{digits}g`.
pub fn format_double(number: f64, digits: usize) -> String {
    if !number.is_finite() {
        return number.to_string().to_lowercase();
    }
    let mut text = String::with_capacity(digits + 12);
    write!(text, "{number:.*e}", digits - 1).expect("a string takes anything");
    let (mark, sign) =
        (text.rfind('e').expect("it has an exponent"), usize::from(number.is_sign_negative()));
    let exponent: i32 = text[mark + 1..].parse().expect("it is a number");
    text.truncate(text[..mark].trim_end_matches('0').trim_end_matches('.').len().max(sign + 1));
    if !(-4..digits as i32).contains(&exponent) {
        write!(text, "e{exponent:+03}").expect("a string takes anything");
        return text;
    }
    // The digits stay as they are, and only the point moves.
    if text.len() > sign + 1 {
        text.remove(sign + 1);
    }
    match usize::try_from(exponent).map(|exponent| sign + exponent + 1) {
        Ok(point) if point < text.len() => text.insert(point, '.'),
        Ok(point) => text.extend(std::iter::repeat_n('0', point - text.len())),
        Err(_) => text.insert_str(sign, &"0.000"[..1 + exponent.unsigned_abs() as usize]),
    }
    text
}

#[test]
fn a_double_is_written_as_c_writes_it() {
    let cases = [
        (0.1, 17, "0.10000000000000001"),
        (-1500.0, 17, "-1500"),
        (-0.0, 17, "-0"),
        (12.5, 17, "12.5"),
        (-0.000125, 14, "-0.000125"),
        (0.0000125, 14, "1.25e-05"),
        (1e17, 17, "1e+17"),
        (99999.7, 5, "1e+05"),
        (f64::NEG_INFINITY, 17, "-inf"),
    ];
    cases
        .into_iter()
        .for_each(|(number, digits, text)| assert_eq!(format_double(number, digits), text));
}
