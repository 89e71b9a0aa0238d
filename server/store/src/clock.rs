//! The wall clock. Deadlines and saves are dated by it, and nothing is timed by it.

use std::time::{Duration, SystemTime};

pub fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub fn unix_seconds() -> u64 {
    unix_time().as_secs()
}

pub fn unix_ms() -> u64 {
    unix_time().as_millis() as u64
}
