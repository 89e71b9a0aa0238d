//! The `bit` library: operations on numbers as signed 32-bit integers.

use std::io::Write;

use super::define;
use crate::vm::Stack;

/// Adding this rounds a number to a whole one, and leaves that in the low bits of the double.
const ROUNDER: f64 = (3u64 << 51) as f64;

pub(super) fn open(stack: &Stack<'_>, library: usize) {
    define::functions(
        stack,
        library,
        &[
            ("tobit", |stack| give(stack, bits(stack, 1))),
            ("bnot", |stack| give(stack, !bits(stack, 1))),
            ("bswap", |stack| give(stack, bits(stack, 1).swap_bytes())),
            ("band", |stack| fold(stack, |left, right| left & right)),
            ("bor", |stack| fold(stack, |left, right| left | right)),
            ("bxor", |stack| fold(stack, |left, right| left ^ right)),
            ("lshift", |stack| shift(stack, i32::wrapping_shl)),
            ("rshift", |stack| shift(stack, |bits, by| (bits as u32).wrapping_shr(by) as i32)),
            ("arshift", |stack| shift(stack, i32::wrapping_shr)),
            ("rol", |stack| shift(stack, i32::rotate_left)),
            ("ror", |stack| shift(stack, i32::rotate_right)),
            ("tohex", tohex),
        ],
    );
}

fn bits(stack: &Stack<'_>, place: usize) -> i32 {
    (stack.expect_number(place) + ROUNDER).to_bits() as i32
}

fn give(stack: &Stack<'_>, bits: i32) -> usize {
    stack.push_number(bits.into());
    1
}

fn fold(stack: &Stack<'_>, apply: fn(i32, i32) -> i32) -> usize {
    let first = bits(stack, 1);
    let others = (2..=stack.top()).rev().map(|place| bits(stack, place));
    give(stack, others.fold(first, apply))
}

fn shift(stack: &Stack<'_>, apply: fn(i32, u32) -> i32) -> usize {
    give(stack, apply(bits(stack, 1), bits(stack, 2) as u32))
}

/// The last so many digits, in capitals if their number is negative.
fn tohex(stack: &Stack<'_>) -> usize {
    let (number, digits) = (bits(stack, 1), if stack.top() < 2 { 8 } else { bits(stack, 2) });
    let mut text = [0; 8];
    write!(&mut text[..], "{number:08x}").expect("it has eight digits");
    if digits < 0 {
        text.make_ascii_uppercase();
    }
    stack.push_bytes(&text[8 - digits.unsigned_abs().min(8) as usize..]);
    1
}
