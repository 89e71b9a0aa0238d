//! The wall clock. Expiry times and saves are dated by it, and no timeout is measured by it.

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
