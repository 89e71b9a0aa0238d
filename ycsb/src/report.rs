//! What a run counted.

use std::fmt;
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

use crate::fatal::Fatal;
use crate::options::{DataType, Distribution, Options, Workload};
use crate::workload::Kind;

pub struct Counts {
    reads: u64,
    writes: u64,
    errors: u64,
    missing: u64,
    wrong: u64,
    unsent: u64,
    pub first_problem: Option<String>,
    latency_ns: Histogram<u64>,
}

#[derive(Serialize)]
pub struct Report {
    workload: Workload,
    /// `None` for `incr`.
    distribution: Option<Distribution>,
    keys: u32,
    /// `None` unless `--value-size` applies.
    value_size: Option<u32>,
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    data_type: Option<DataType>,
    /// Only for a collection.
    #[serde(skip_serializing_if = "Option::is_none")]
    members: Option<u32>,
    window: u16,
    /// With `--native`, the threads of the nodes in this process.
    connections: u16,
    /// `None` without `--native`.
    fabric: Option<String>,
    /// `None` without `--rate`.
    offered_ops_per_second: Option<u32>,
    unsent: u64,
    seed: u32,
    /// `None` if there was no prefill.
    prefill_ops_per_second: Option<f64>,
    seconds: f64,
    operations: u64,
    ops_per_second: f64,
    reads: u64,
    writes: u64,
    errors: u64,
    missing: u64,
    wrong: u64,
    latency_us: Percentiles,
    #[serde(skip)]
    first_problem: Option<String>,
}

#[derive(Serialize)]
struct Percentiles {
    p50: f64,
    p90: f64,
    p99: f64,
    p999: f64,
    max: f64,
}

impl Default for Counts {
    fn default() -> Self {
        let latency_ns = Histogram::new(3).expect("three digits are allowed");
        Self {
            reads: 0,
            writes: 0,
            errors: 0,
            missing: 0,
            wrong: 0,
            unsent: 0,
            first_problem: None,
            latency_ns,
        }
    }
}

impl Counts {
    /// Counts operations that have taken equally long. A read that an update will follow counts with that.
    #[inline]
    pub fn count(&mut self, kinds: impl Iterator<Item = Kind>, latency: Duration) {
        let before = self.reads + self.writes;
        for kind in kinds {
            self.reads += u64::from(kind == Kind::Read);
            self.writes += u64::from(matches!(kind, Kind::Update | Kind::Insert | Kind::Increment));
        }
        self.record(latency, self.reads + self.writes - before);
    }

    /// Counts an operation that was due, and had waited for so long when the run ended.
    pub fn unsent(&mut self, waited: Duration) {
        self.unsent += 1;
        self.record(waited, 1);
    }

    #[inline]
    fn record(&mut self, latency: Duration, count: u64) {
        if count > 0 {
            self.latency_ns
                .record_n(latency.as_nanos() as u64, count)
                .expect("the histogram grows");
        }
    }

    pub fn refused(&mut self, reply: &str) {
        self.errors += 1;
        self.first_problem.get_or_insert_with(|| format!("a server answered {reply:?}"));
    }

    pub fn missing(&mut self, key_name: [u8; 16]) {
        self.missing += 1;
        self.first_problem.get_or_insert_with(|| format!("{} is missing", key_name.escape_ascii()));
    }

    pub fn wrong(&mut self, key_name: [u8; 16]) {
        self.wrong += 1;
        self.first_problem
            .get_or_insert_with(|| format!("the reply for {} is wrong", key_name.escape_ascii()));
    }

    pub fn miscounted(&mut self) {
        self.wrong += 1;
        self.first_problem.get_or_insert_with(|| "an INCR has not raised the counter".into());
    }

    pub fn merge(mut self, other: Self) -> Self {
        self.reads += other.reads;
        self.writes += other.writes;
        self.errors += other.errors;
        self.missing += other.missing;
        self.wrong += other.wrong;
        self.unsent += other.unsent;
        self.first_problem = self.first_problem.or(other.first_problem);
        self.latency_ns += other.latency_ns;
        self
    }
}

impl Report {
    pub fn new(
        options: &Options,
        seed: u32,
        prefill: Option<Duration>,
        counts: Counts,
        elapsed: Duration,
    ) -> Self {
        let Options { workload, distribution, keys, value_size, window, connections, .. } =
            *options;
        let Counts { reads, writes, errors, missing, wrong, unsent, first_problem, latency_ns } =
            counts;
        let threads = u16::from(options.threads)
            * if options.node_id.is_some() { 1 } else { options.local_nodes.into() };
        let (value_size, connections) =
            if options.native { (8, threads) } else { (value_size, connections) };
        let at = |quantile| latency_ns.value_at_quantile(quantile) as f64 / 1e3;
        let (seconds, operations) = (elapsed.as_secs_f64(), reads + writes);
        let has_values = workload != Workload::Incr;
        Self {
            workload,
            distribution: has_values.then_some(distribution),
            keys: if has_values { keys } else { 1 },
            value_size: (has_values && options.has_sized_values()).then_some(value_size),
            data_type: options.data_type(),
            members: options.has_members().then_some(options.members),
            window,
            connections,
            fabric: options.native.then(|| options.fabric.to_string()),
            offered_ops_per_second: options.rate,
            unsent,
            seed,
            prefill_ops_per_second: prefill
                .map(|elapsed| (f64::from(keys) / elapsed.as_secs_f64()).round()),
            seconds,
            operations,
            ops_per_second: (operations as f64 / seconds).round(),
            reads,
            writes,
            errors,
            missing,
            wrong,
            latency_us: Percentiles {
                p50: at(0.5),
                p90: at(0.9),
                p99: at(0.99),
                p999: at(0.999),
                max: at(1.0),
            },
            first_problem,
        }
    }

    pub fn verdict(&self) -> Result<(), Fatal> {
        let Some(first) = &self.first_problem else { return Ok(()) };
        Err(format!(
            "{} operations went wrong. First: {first}",
            self.errors + self.missing + self.wrong
        )
        .into())
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            keys,
            value_size,
            window,
            connections,
            seed,
            reads,
            writes,
            errors,
            missing,
            wrong,
            ..
        } = self;
        let Percentiles { p50, p90, p99, p999, max } = self.latency_us;
        let members = self.members.map_or(String::new(), |count| format!(" of {count} members"));
        let values = value_size.map_or(String::new(), |size| format!(", {size}-byte values"));
        let data = self.distribution.map_or("one key".into(), |choice| {
            format!("{choice:?}, {keys} keys{members}{values}, seed {seed}")
        });
        writeln!(out, "workload    {}", format!("{:?}, {data}", self.workload).to_lowercase())?;
        let what = self
            .fabric
            .as_ref()
            .map_or("connections".into(), |fabric| format!("threads on {fabric}"));
        writeln!(out, "clients     {connections} {what}, window {window}")?;
        if let Some(rate) = self.offered_ops_per_second {
            writeln!(
                out,
                "offered     {rate} ops/s, with {} operations still waiting at the end",
                self.unsent
            )?;
        }
        if let Some(rate) = self.prefill_ops_per_second {
            writeln!(out, "prefill     {rate} ops/s")?;
        }
        writeln!(
            out,
            "throughput  {} ops/s ({reads} reads and {writes} writes in {:.1} s)",
            self.ops_per_second, self.seconds
        )?;
        writeln!(
            out,
            "latency µs  p50 {p50:.0}, p90 {p90:.0}, p99 {p99:.0}, p99.9 {p999:.0}, max {max:.0}"
        )?;
        writeln!(out, "checks      {errors} errors, {missing} missing, {wrong} wrong")
    }
}
