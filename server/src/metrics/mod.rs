//! Metrics for Prometheus. The data path only raises its own thread's counters, and a scrape sums them.

mod commands;
mod http;
mod series;

use std::fmt::{self, Write};
use std::sync::atomic::Ordering::Relaxed;

use metrics::{counter, describe_counter, describe_gauge, gauge, with_local_recorder};
use metrics_exporter_prometheus::PrometheusBuilder;

use crate::server::Shared;
use commands::BOUNDS_US;
pub(crate) use commands::{CommandCounts, WorkerCounts};
pub(crate) use http::serve;
pub(crate) use series::SERIES;

/// Series that have a better name now. `promtool check metrics` faults them.
const DEPRECATED: [&str; 1] = ["last_save_pause_microseconds"];

fn render(shared: &Shared, has_deprecated: bool) -> String {
    let recorder = PrometheusBuilder::new().build_recorder();
    let health = shared.membership.health();
    with_local_recorder(&recorder, || {
        record(
            "ready",
            "Whether this node can serve every key.",
            shared.readiness().is_ok().into(),
        );
        record("connected_clients", "Open client connections.", shared.clients.count() as u64);
        record(
            "client_memory_bytes",
            "Memory reserved for clients.",
            shared.client_memory.used() as u64,
        );
        record(
            "connections_total",
            "Client connections accepted.",
            shared.clients.accepted.load(Relaxed),
        );
        record(
            "rejected_connections_total",
            "Connections refused for limits.connections or limits.client_memory.",
            shared.clients.rejected.load(Relaxed),
        );
        record(
            "keyspace_hits_total",
            "Keys that a read found.",
            shared.commands.sum(|worker| &worker.hits),
        );
        record(
            "keyspace_misses_total",
            "Keys that a read did not find.",
            shared.commands.sum(|worker| &worker.misses),
        );
        record(
            "protocol_errors_total",
            "Connections closed for a malformed request.",
            shared.protocol_errors.load(Relaxed),
        );
        describe_counter!("locokv_commands_total", "Commands answered.");
        describe_counter!("locokv_command_errors_total", "Commands answered with an error.");
        for totals in shared.commands.totals_by_container() {
            counter!("locokv_commands_total", "command" => totals.name).absolute(totals.calls);
            counter!("locokv_command_errors_total", "command" => totals.name)
                .absolute(totals.errors);
        }
        for series in
            SERIES.iter().filter(|series| has_deprecated || !DEPRECATED.contains(&series.name))
        {
            record(series.name, series.help, (series.value)(&health));
        }
        let name = "locokv_last_save_pause_seconds";
        describe_gauge!(name, "How long the last save held this node's writes.");
        gauge!(name).set(health.save_pause_us as f64 / 1e6);
    });
    let mut text = recorder.handle().render();
    write_durations(&mut text, shared, health.store.tracker_lag_ns)
        .expect("a string takes any text");
    text
}

fn record(name: &str, help: &'static str, value: u64) {
    let name = format!("locokv_{name}");
    if name.ends_with("_total") {
        describe_counter!(name.clone(), help);
        counter!(name).absolute(value);
    } else {
        describe_gauge!(name.clone(), help);
        gauge!(name).set(value as f64);
    }
}

/// The exporter has no counter of fractions, and its histograms take samples one at a time.
fn write_durations(out: &mut String, shared: &Shared, tracker_lag_ns: u64) -> fmt::Result {
    let name = "locokv_tracker_lag_seconds_total";
    writeln!(
        out,
        "# HELP {name} Time that workers spent waiting for all trackers.\n# TYPE {name} counter"
    )?;
    writeln!(out, "{name} {}\n", tracker_lag_ns as f64 / 1e9)?;

    let name = "locokv_command_duration_seconds";
    writeln!(
        out,
        "# HELP {name} From the start of the commands that ran together to the end of the last.\n# TYPE {name} histogram"
    )?;
    for totals in
        shared.commands.totals_by_container().into_iter().filter(|totals| totals.calls > 0)
    {
        let (command, mut count) = (totals.name, 0);
        let bounds =
            BOUNDS_US.iter().map(|&bound| (bound as f64 / 1e6).to_string()).chain(["+Inf".into()]);
        for (bound, in_bucket) in bounds.zip(totals.buckets) {
            count += in_bucket;
            writeln!(out, "{name}_bucket{{command=\"{command}\",le=\"{bound}\"}} {count}")?;
        }
        writeln!(out, "{name}_sum{{command=\"{command}\"}} {}", totals.elapsed_ns as f64 / 1e9)?;
        writeln!(out, "{name}_count{{command=\"{command}\"}} {count}")?;
    }
    Ok(())
}
