//! Seeded tests.

use proptest::strategy::Strategy;
use proptest::test_runner::{Config, RngSeed, TestRunner};

/// A random seed, or the one in `LOCO_SEED`.
pub fn seed() -> u64 {
    let seed = std::env::var("LOCO_SEED")
        .map_or_else(|_| rand::random_range(0..1 << 48), |seed| seed.parse().unwrap());
    println!("LOCO_SEED={seed}");
    seed
}

/// How many random cases to try: `count`, times `LOCO_EFFORT`. A fraction does not take it below a
/// dozen, since a few tests need that many in order to meet what they look for.
pub fn with_effort(count: usize) -> usize {
    let effort: f64 = std::env::var("LOCO_EFFORT").map_or(1.0, |times| times.parse().unwrap());
    ((count as f64 * effort) as usize).max(count.min(12))
}

/// Tries `property` on values from `strategy`.
pub fn check<S: Strategy>(strategy: S, property: impl Fn(S::Value)) {
    let config =
        Config { rng_seed: RngSeed::Fixed(seed()), failure_persistence: None, ..Config::default() };
    let outcome = TestRunner::new(config).run(&strategy, |value| {
        property(value);
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}
