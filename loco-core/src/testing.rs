//! Seeded tests.

/// From a random seed, or the one in `LOCO_SEED`.
pub fn seeded() -> fastrand::Rng {
    let seed =
        std::env::var("LOCO_SEED").map_or_else(|_| fastrand::u64(..), |seed| seed.parse().unwrap());
    println!("LOCO_SEED={seed}");
    fastrand::Rng::with_seed(seed)
}
