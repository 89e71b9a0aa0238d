//! What is recorded about the commands that have run: `counts`, `last_use` and `slow_log`. None
//! imports another.

mod counts;
mod last_use;
mod slow_log;

pub use counts::{CommandCounts, LATENCY_BOUNDS_US, WorkerCounts};
pub(crate) use last_use::LastUse;
pub(crate) use slow_log::SlowLog;
