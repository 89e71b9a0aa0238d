//! What is replaced of the `math` library. `random` is POSIX's `lrand48`, so that a seed gives the same numbers as in Redis.

use super::define;
use crate::vm::Stack;

const MULTIPLIER: u64 = 0x5_deec_e66d;
const INCREMENT: u64 = 0xb;
const STATE_MASK: u64 = (1 << 48) - 1;
/// The low 16 bits of the state after `srand48`.
const SEED_SUFFIX: u64 = 0x330e;
const MAX: u64 = i32::MAX as u64;

pub(super) fn open(stack: &Stack<'_>, library: usize) {
    define::functions(stack, library, &[("random", random), ("randomseed", randomseed)]);
    define::numeric(stack, library, &["max", "min"]);
}

fn random(stack: &Stack<'_>) -> usize {
    let state = &stack.host().random;
    state.set(state.get().wrapping_mul(MULTIPLIER).wrapping_add(INCREMENT) & STATE_MASK);
    let fraction = ((state.get() >> 17) % MAX) as f64 / MAX as f64;
    let between = |least: i32, most: i32| {
        if least > most {
            stack.fail_argument(stack.top(), "interval is empty");
        }
        (fraction * (f64::from(most) - f64::from(least) + 1.0)).floor() + f64::from(least)
    };
    stack.push_number(match stack.top() {
        0 => fraction,
        1 => between(1, stack.expect_int(1)),
        2 => between(stack.expect_int(1), stack.expect_int(2)),
        _ => stack.fail("wrong number of arguments"),
    });
    1
}

fn randomseed(stack: &Stack<'_>) -> usize {
    stack.host().random.set(u64::from(stack.expect_int(1) as u32) << 16 | SEED_SUFFIX);
    0
}
