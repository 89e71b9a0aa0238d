//! As many fault histories as there is time for. `scripts/simulate` runs this.

use std::time::{Duration, Instant};

use super::checker::Verdict;
use super::{failover, power_cuts};

#[test]
#[ignore = "runs for as long as it is told"]
fn fault_histories() {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let time = Duration::from_secs(number("LOCO_SECONDS").expect("LOCO_SECONDS is set"));
    let (started, mut counts) = (Instant::now(), [0; 2]);
    for seed in (locokv_testing::seed()..).take_while(|_| started.elapsed() < time) {
        // By its high bits, since the low ones choose each kind's settings.
        let kind = (seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 63) as usize;
        let verdict = std::panic::catch_unwind(|| {
            [power_cuts::any_history, failover::any_history][kind](seed)
        });
        assert_eq!(
            verdict.ok(),
            Some(Verdict::Linearizable),
            "LOCO_SEED={seed} replays it, after {counts:?}"
        );
        counts[kind] += 1;
    }
    println!(
        "{} histories have passed: {} with power cuts, {} with failures of nodes",
        counts[0] + counts[1],
        counts[0],
        counts[1]
    );
}
