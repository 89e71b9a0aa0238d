//! Calls, errors and latency, by command. Each worker counts its own.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use loco_core::Counter;
use parking_lot::Mutex;

/// The upper bounds of the latency buckets. One more bucket takes all that is slower.
pub const LATENCY_BOUNDS_US: [u64; 15] = [
    5, 10, 25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 50_000, 250_000, 1_000_000,
    3_000_000,
];
const BUCKETS: usize = LATENCY_BOUNDS_US.len() + 1;
/// Scripts can make codes up. Further ones count as `ERR`.
const MAX_ERROR_CODES: usize = 128;

pub struct CommandCounts {
    /// In the order of the command table.
    names: Vec<&'static str>,
    workers: Vec<WorkerCounts>,
}

#[repr(align(128))]
pub struct WorkerCounts {
    pub hits: Counter,
    pub misses: Counter,
    pub input_bytes: Counter,
    pub output_bytes: Counter,
    pub disconnected_subscribers: Counter,
    pub blocked_clients: AtomicU64,
    pub subscribed_clients: AtomicU64,
    /// How many channels, patterns and shard channels have a subscriber here.
    pub subscribed_names: [AtomicU64; 3],
    started: Instant,
    /// The last second in which there was a call, its calls, and those of the second before it.
    recent: [AtomicU64; 3],
    errors: Mutex<BTreeMap<String, u64>>,
    commands: Box<[Counts]>,
}

#[derive(Default)]
struct Counts {
    errors: Counter,
    elapsed_ns: Counter,
    buckets: [Counter; BUCKETS],
}

/// One command's counts, over all workers.
pub struct Totals {
    pub name: &'static str,
    pub calls: u64,
    pub errors: u64,
    pub elapsed_ns: u64,
    pub buckets: [u64; BUCKETS],
}

/// A duration and its bucket, worked out once for all commands that ran together.
#[derive(Clone, Copy)]
pub(crate) struct Latency {
    ns: u64,
    bucket: usize,
}

impl From<Duration> for Latency {
    #[inline]
    fn from(elapsed: Duration) -> Self {
        let ns = elapsed.as_nanos() as u64;
        Self { ns, bucket: LATENCY_BOUNDS_US.partition_point(|bound| bound * 1000 < ns) }
    }
}

impl CommandCounts {
    pub(crate) fn new(names: Vec<&'static str>, workers: usize) -> Self {
        let fresh = |_| WorkerCounts {
            hits: Counter::default(),
            misses: Counter::default(),
            input_bytes: Counter::default(),
            output_bytes: Counter::default(),
            disconnected_subscribers: Counter::default(),
            blocked_clients: AtomicU64::new(0),
            subscribed_clients: AtomicU64::new(0),
            subscribed_names: Default::default(),
            started: Instant::now(),
            recent: Default::default(),
            errors: Mutex::default(),
            commands: names.iter().map(|_| Counts::default()).collect(),
        };
        Self { workers: (0..workers).map(fresh).collect(), names }
    }

    pub fn sum(&self, pick: impl Fn(&WorkerCounts) -> &Counter) -> u64 {
        self.workers.iter().map(|worker| pick(worker).get()).sum()
    }

    pub fn gauge(&self, pick: impl Fn(&WorkerCounts) -> &AtomicU64) -> u64 {
        self.workers.iter().map(|worker| pick(worker).load(Relaxed)).sum()
    }

    pub fn calls(&self) -> u64 {
        self.totals().map(|totals| totals.calls).sum()
    }

    /// The calls of the last whole second.
    pub fn rate(&self) -> u64 {
        self.workers
            .iter()
            .map(|worker| worker.calls_before(worker.started.elapsed().as_secs()))
            .sum()
    }

    /// Error replies, by their first word.
    pub fn errors(&self) -> BTreeMap<String, u64> {
        let mut all = BTreeMap::new();
        for worker in &self.workers {
            worker
                .errors
                .lock()
                .iter()
                .for_each(|(code, count)| *all.entry(code.clone()).or_default() += count);
        }
        all
    }

    /// As [`CommandCounts::totals`], with subcommands counted under their container.
    pub fn totals_by_container(&self) -> Vec<Totals> {
        let mut all = Vec::<Totals>::new();
        for totals in self.totals() {
            let Some(container) = all.last_mut().filter(|_| totals.name.contains('|')) else {
                all.push(totals);
                continue;
            };
            container.calls += totals.calls;
            container.errors += totals.errors;
            container.elapsed_ns += totals.elapsed_ns;
            container.buckets.iter_mut().zip(totals.buckets).for_each(|(sum, more)| *sum += more);
        }
        all
    }

    #[inline]
    pub(crate) fn of_worker(&self, worker: usize) -> &WorkerCounts {
        &self.workers[worker]
    }

    pub fn totals(&self) -> impl Iterator<Item = Totals> {
        self.names.iter().enumerate().map(|(index, &name)| {
            let sum = |pick: &dyn Fn(&Counts) -> &Counter| {
                self.workers.iter().map(|worker| pick(&worker.commands[index]).get()).sum()
            };
            let buckets = std::array::from_fn(|bucket| sum(&|counts| &counts.buckets[bucket]));
            let (errors, elapsed_ns) =
                (sum(&|counts| &counts.errors), sum(&|counts| &counts.elapsed_ns));
            Totals { name, calls: buckets.iter().sum(), errors, elapsed_ns, buckets }
        })
    }
}

impl WorkerCounts {
    #[inline]
    pub(crate) fn record_lookups(&self, hits: usize, misses: usize) {
        self.hits.add(hits as u64);
        self.misses.add(misses as u64);
    }

    /// Counts calls by the second, so that the rate needs no timer.
    #[inline]
    pub(crate) fn record_calls(&self, count: usize, now: Instant) {
        let ([second, calls, before], current) = (&self.recent, (now - self.started).as_secs());
        if second.load(Relaxed) != current {
            before.store(self.calls_before(current), Relaxed);
            calls.store(0, Relaxed);
            second.store(current, Relaxed);
        }
        calls.store(calls.load(Relaxed) + count as u64, Relaxed);
    }

    #[cold]
    pub(crate) fn record_error(&self, reply: &[u8]) {
        let (code, mut errors) = (
            reply[1..].split(u8::is_ascii_whitespace).next().unwrap_or_default(),
            self.errors.lock(),
        );
        let is_plain = |code: &&str| {
            (1..32).contains(&code.len())
                && code.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        };
        let code = str::from_utf8(code)
            .ok()
            .filter(is_plain)
            .filter(|&code| errors.len() < MAX_ERROR_CODES || errors.contains_key(code));
        *errors.entry(code.unwrap_or("ERR").into()).or_default() += 1;
    }

    /// For a command that has been counted, and has failed since.
    pub(crate) fn record_late_failure(&self, command_index: usize) {
        self.commands[command_index].errors.add(1);
    }

    fn calls_before(&self, current: u64) -> u64 {
        let [second, calls, before] = self.recent.each_ref().map(|figure| figure.load(Relaxed));
        match current.wrapping_sub(second) {
            0 => before,
            1 => calls,
            _ => 0,
        }
    }

    #[inline]
    pub(crate) fn record(&self, command_index: usize, latency: Latency, failed: bool) {
        let counts = &self.commands[command_index];
        counts.buckets[latency.bucket].add(1);
        counts.elapsed_ns.add(latency.ns);
        if failed {
            counts.errors.add(1);
        }
    }
}
