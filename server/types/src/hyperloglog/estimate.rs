//! From registers to a count, by Otmar Ertl's improved estimator, which Redis uses. It needs only
//! how many registers have each rank. The series `sigma` corrects for the registers that are still
//! 0, and `tau` for those at the highest rank.
//!
//! The order of the floating-point operations decides the last digit, and so must not change.

use std::f64::consts::LOG2_E;

use super::register::{MAX_RANK, REGISTERS};

/// How many registers have each rank. Six bits can hold ranks that no element has.
pub(super) struct Histogram([u32; 64]);

impl Histogram {
    pub fn new() -> Self {
        Self([0; 64])
    }

    pub fn of(ranks: impl Iterator<Item = u8>) -> Self {
        let mut histogram = Self::new();
        ranks.for_each(|rank| histogram.add(rank, 1));
        histogram
    }

    pub fn add(&mut self, rank: u8, registers: usize) {
        self.0[usize::from(rank)] += registers as u32;
    }

    /// Only forged registers give a count beyond `i64`. It is then `i64::MIN`, as in Redis.
    pub fn estimate(&self) -> i64 {
        let all = REGISTERS as f64;
        let with_rank = |rank: u8| f64::from(self.0[usize::from(rank)]);
        let highest = all * tau((all - with_rank(MAX_RANK)) / all);
        let ranked = (1..MAX_RANK).rev().fold(highest, |sum, rank| (sum + with_rank(rank)) / 2.0);
        let sum = ranked + all * sigma(with_rank(0) / all);
        i64::try_from((LOG2_E / 2.0 * all * all / sum).round() as i128).unwrap_or(i64::MIN)
    }
}

/// x + Σ x^(2^k) · 2^(k-1), for k from 1.
fn sigma(x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight) = (x, 0.5);
    converged(x, || {
        (power, weight) = (power * power, weight * 2.0);
        power * weight
    })
}

/// (1 - x - Σ (1 - x^(2^-k))² · 2^-k) / 3, for k from 1.
fn tau(x: f64) -> f64 {
    if x == 0.0 {
        return 0.0;
    }
    let (mut root, mut weight) = (x, 1.0);
    let sum = converged(1.0 - x, || {
        (root, weight) = (root.sqrt(), weight / 2.0);
        -((1.0 - root) * (1.0 - root) * weight)
    });
    sum / 3.0
}

/// Adds terms until one is too small to change the sum.
fn converged(mut sum: f64, mut next_term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + next_term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}
