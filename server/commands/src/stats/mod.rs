//! What is recorded about the commands that have run: `counts` and `slow_log`. Neither imports
//! the other.

mod counts;
mod slow_log;

pub use counts::{CommandCounts, LATENCY_BOUNDS_US, WorkerCounts};
pub(crate) use slow_log::SlowLog;
