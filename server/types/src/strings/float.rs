//! The 80-bit numbers that Redis adds on x86-64. With 64 bits, 10.5 and 0.1 would not make 10.6.

use std::fmt;

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

/// No text of this length or more is taken for a number.
pub const MAX_NUMBER_BYTES: usize = 5 << 10;
const DECIMALS: u32 = 17;
const EXPONENT_BIAS: i32 = 16383 + 63;

#[derive(Clone, Copy)]
pub(super) struct LongDouble(X87DoubleExtended);

impl LongDouble {
    /// Takes what C's `strtold` does, but for NaN and for numbers out of range.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text)
            .ok()
            .filter(|text| text.len() < MAX_NUMBER_BYTES)?
            .to_ascii_lowercase();
        let (is_negative, unsigned) =
            (text.starts_with('-'), text.strip_prefix(['-', '+']).unwrap_or(&text));
        let magnitude = match unsigned {
            "inf" | "infinity" => X87DoubleExtended::INFINITY,
            _ => parse_finite(unsigned)?,
        };
        Some(Self(if is_negative { -magnitude } else { magnitude }))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// `None` if the sum is not finite.
    pub fn plus(self, other: Self) -> Option<Self> {
        Some((self.0 + other.0).value).filter(|sum| sum.is_finite()).map(Self)
    }
}

fn parse_finite(text: &str) -> Option<X87DoubleExtended> {
    let (prefix, radix, mark) =
        if text.starts_with("0x") { ("0x", 16, 'p') } else { ("", 10, 'e') };
    let (digits, exponent) =
        text[prefix.len()..].split_once(mark).unwrap_or((&text[prefix.len()..], "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let are_digits =
        |text: &str, radix| !text.is_empty() && text.chars().all(|digit| digit.is_digit(radix));
    let unsigned = exponent.strip_prefix(['-', '+']).unwrap_or(exponent);
    if !are_digits(&[whole, fraction].concat(), radix) || !are_digits(unsigned, 10) {
        return None;
    }
    // Far out of range either way, and small enough to be worked with.
    let exponent = unsigned.parse().unwrap_or(i32::MAX).min(50_000)
        * if exponent.starts_with('-') { -1 } else { 1 };
    let parsed = X87DoubleExtended::from_str_r(
        &format!("{prefix}0{whole}.{fraction}0{mark}{exponent}"),
        Round::NearestTiesToEven,
    )
    .ok()?;
    let is_lost = parsed.status.contains(Status::OVERFLOW)
        || (parsed.status.contains(Status::UNDERFLOW) && parsed.value.is_zero());
    (!is_lost).then_some(parsed.value)
}

/// Exact to seventeen decimals, with no zeros at their end.
impl fmt::Display for LongDouble {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bits = self.0.to_bits();
        let (mantissa, exponent) =
            (u128::from(bits as u64), ((bits >> 64) as i32 & 0x7fff).max(1) - EXPONENT_BIAS);
        let text = match u32::try_from(exponent) {
            Ok(doublings) => times_power_of_two(mantissa as u64, doublings),
            Err(_) => {
                let (unit, shift) = (10u128.pow(DECIMALS), exponent.unsigned_abs().min(127));
                let (scaled, half) = (mantissa * unit, 1 << (shift - 1));
                let (floor, rest) = (scaled >> shift, scaled % (2 * half));
                let rounded = floor + u128::from(rest > half || (rest == half && floor % 2 == 1));
                let text = format!("{}.{:02$}", rounded / unit, rounded % unit, DECIMALS as usize);
                text.trim_end_matches('0').trim_end_matches('.').into()
            }
        };
        write!(out, "{}{text}", if self.0.is_negative() && text != "0" { "-" } else { "" })
    }
}

fn times_power_of_two(number: u64, doublings: u32) -> String {
    const BASE: u128 = 10u128.pow(19);
    let mut limbs = vec![u128::from(number) % BASE, u128::from(number) / BASE];
    for done in (0..doublings).step_by(60) {
        let mut carry = 0;
        for limb in &mut limbs {
            let product = (*limb << (doublings - done).min(60)) + carry;
            (*limb, carry) = (product % BASE, product / BASE);
        }
        limbs.push(carry);
    }
    limbs
        .iter()
        .rev()
        .map(|limb| format!("{limb:019}"))
        .collect::<String>()
        .trim_start_matches('0')
        .into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_print_as_in_redis() {
        for (left, right, sum) in [
            ("10.5", "0.1", "10.6"),
            ("5.0e3", "+2E2", "5200"),
            ("0x10", "-.5", "15.5"),
            ("-1e-30", "0", "0"),
            ("18446744073709551616", "18446744073709551616", "36893488147419103232"),
        ] {
            let [left, right] =
                [left, right].map(|text| LongDouble::parse(text.as_bytes()).unwrap());
            assert_eq!(left.plus(right).unwrap().to_string(), sum);
        }
        for text in
            ["", " 1", "1 ", "nan", ".", "1e", "0x", "1e5000", "1e-5000", "--1", "1e99999999999"]
        {
            assert!(LongDouble::parse(text.as_bytes()).is_none(), "{text}");
        }
    }
}
