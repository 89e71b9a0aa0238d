//! What clients may ask of a node.

use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use locokv_store::MAX_KEY_BYTES;

use super::file;
use super::memory::MIN_CLIENT_BYTES;
use super::size::Size;

/// The most that Linux takes.
const MAX_KEEPALIVE_SECONDS: u64 = 32_767;

#[derive(Clone)]
pub(crate) struct Limits {
    pub key_bytes: usize,
    pub arguments: usize,
    /// For one request, and for all that a client has sent and we have not run.
    pub request_bytes: usize,
    pub transaction_bytes: usize,
    pub connections: usize,
    /// No further command starts while a connection has this much output.
    pub output_bytes: usize,
    /// A subscriber that has this much unsent is disconnected.
    pub subscriber_bytes: usize,
    /// For all that the node holds on behalf of all its clients.
    pub client_bytes: usize,
    pub script_time: Duration,
    pub script_bytes: usize,
    /// A command that takes this long goes into the slow log.
    pub slow: Duration,
    /// The kernel probes a client that has been silent for this long. Zero for never.
    pub keepalive: Duration,
    /// A connection that has moved no byte for this long is closed. Zero for never.
    pub idle: Duration,
}

impl Limits {
    pub(super) fn new(given: &file::Limits, client_bytes: u64) -> Result<Self, String> {
        const LARGE: RangeInclusive<u64> = 64 << 10..=64 << 30;
        Ok(Self {
            key_bytes: size("key", given.key, MAX_KEY_BYTES as u64, 1..=MAX_KEY_BYTES as u64)?,
            arguments: number("arguments", given.arguments, 1 << 20, 10..=1 << 24)? as usize,
            request_bytes: size("request", given.request, 1 << 30, LARGE)?,
            transaction_bytes: size("transaction", given.transaction, 256 << 20, LARGE)?,
            connections: number("connections", given.connections, 1 << 16, 1..=1 << 24)? as usize,
            output_bytes: size("output", given.output, 8 << 20, LARGE)?,
            subscriber_bytes: size("subscriber_output", given.subscriber_output, 32 << 20, LARGE)?,
            client_bytes: size(
                "client_memory",
                given.client_memory,
                client_bytes,
                MIN_CLIENT_BYTES..=1 << 50,
            )?,
            script_time: Duration::from_millis(number(
                "script_ms",
                given.script_ms,
                1000,
                1..=60_000,
            )?),
            script_bytes: size("script_memory", given.script_memory, 64 << 20, 1 << 20..=1 << 30)?,
            slow: Duration::from_micros(number(
                "slowlog_us",
                given.slowlog_us,
                10_000,
                0..=3_600_000_000,
            )?),
            keepalive: seconds(
                "keepalive_seconds",
                given.keepalive_seconds,
                300,
                MAX_KEEPALIVE_SECONDS,
            )?,
            idle: seconds("idle_seconds", given.idle_seconds, 0, i32::MAX as u64)?,
        })
    }
}

fn size(
    key: &str,
    given: Option<Size>,
    default: u64,
    range: RangeInclusive<u64>,
) -> Result<usize, String> {
    let bytes = given.map_or(default, |size| size.0);
    let problem = || {
        format!(
            "`{key}` under [limits] is {} to {}, not {}",
            Size(*range.start()),
            Size(*range.end()),
            Size(bytes)
        )
    };
    range.contains(&bytes).then_some(bytes as usize).ok_or_else(problem)
}

fn seconds(key: &str, given: Option<u64>, default: u64, most: u64) -> Result<Duration, String> {
    number(key, given, default, 0..=most).map(Duration::from_secs)
}

fn number(
    key: &str,
    given: Option<u64>,
    default: u64,
    range: RangeInclusive<u64>,
) -> Result<u64, String> {
    let number = given.unwrap_or(default);
    let problem =
        || format!("`{key}` under [limits] is {} to {}, not {number}", range.start(), range.end());
    range.contains(&number).then_some(number).ok_or_else(problem)
}

impl fmt::Display for Limits {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (key, bytes) in [
            ("key", self.key_bytes),
            ("request", self.request_bytes),
            ("transaction", self.transaction_bytes),
            ("output", self.output_bytes),
            ("subscriber_output", self.subscriber_bytes),
            ("client_memory", self.client_bytes),
            ("script_memory", self.script_bytes),
        ] {
            writeln!(out, "{key} = \"{}\"", Size(bytes as u64))?;
        }
        writeln!(out, "arguments = {}\nconnections = {}", self.arguments, self.connections)?;
        writeln!(out, "keepalive_seconds = {}", self.keepalive.as_secs())?;
        writeln!(out, "idle_seconds = {}", self.idle.as_secs())?;
        writeln!(
            out,
            "script_ms = {}\nslowlog_us = {}",
            self.script_time.as_millis(),
            self.slow.as_micros()
        )
    }
}
