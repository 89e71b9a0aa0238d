//! The text of `/metrics`.

use std::fmt::{self, Write};

use locokv_cluster::Health;
use locokv_commands::LATENCY_BOUNDS_US;
use metrics::{counter, describe_counter, describe_gauge, gauge, with_local_recorder};
use metrics_exporter_prometheus::PrometheusBuilder;

use super::process::Resident;
use super::series::{CLIENT_SERIES, CLUSTER_SERIES};
use crate::state::Shared;

/// Series that have a better name now. `promtool check metrics` faults them.
const DEPRECATED: [&str; 1] = ["last_save_pause_microseconds"];

pub(super) fn render(shared: &Shared, has_deprecated: bool) -> String {
    let recorder = PrometheusBuilder::new().build_recorder();
    let health = shared.membership.health();
    with_local_recorder(&recorder, || {
        for series in CLIENT_SERIES {
            record(series.name, series.help, (series.value)(shared));
        }
        describe_counter!("locokv_commands_total", "Commands answered.");
        describe_counter!("locokv_command_errors_total", "Commands answered with an error.");
        for totals in shared.commands.counts.totals_by_container() {
            counter!("locokv_commands_total", "command" => totals.name).absolute(totals.calls);
            counter!("locokv_command_errors_total", "command" => totals.name)
                .absolute(totals.errors);
        }
        for series in CLUSTER_SERIES
            .iter()
            .filter(|series| has_deprecated || !DEPRECATED.contains(&series.name))
        {
            record(series.name, series.help, (series.value)(&health));
        }
        record_memory(&health);
        let name = "locokv_last_save_pause_seconds";
        describe_gauge!(name, "How long the last save held this node's writes.");
        gauge!(name).set(health.save_pause_us as f64 / 1e6);
        let name = "locokv_wal_lag_seconds";
        describe_gauge!(
            name,
            "For how long the oldest write that is not on every member's disk has been waiting."
        );
        gauge!(name).set(health.wal_lag.as_secs_f64());
        let name = "locokv_loading_progress_ratio";
        describe_gauge!(
            name,
            "How much of its files the slowest loading node has read. 1 if none is loading."
        );
        gauge!(name).set(f64::from(health.loaded_percent) / 100.0);
    });
    let mut text = recorder.handle().render();
    write_durations(&mut text, shared, health.store.tracker_lag_ns)
        .expect("a string takes any text");
    text
}

fn record_memory(health: &Health) {
    let (store, resident) = (&health.store, Resident::now());
    record("resident_memory_bytes", "This process's resident memory.", resident.bytes);
    record(
        "resident_memory_peak_bytes",
        "The most resident memory that this process has had.",
        resident.peak_bytes,
    );
    let name = "locokv_memory_fragmentation_ratio";
    describe_gauge!(name, "Resident memory over what the arena and the index have in use.");
    gauge!(name).set(resident.fragmentation_ratio(store.arena_used_bytes + store.index_bytes));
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
        shared.commands.counts.totals_by_container().into_iter().filter(|totals| totals.calls > 0)
    {
        let (command, mut count) = (totals.name, 0);
        let bounds = LATENCY_BOUNDS_US
            .iter()
            .map(|&bound| (bound as f64 / 1e6).to_string())
            .chain(["+Inf".into()]);
        for (bound, in_bucket) in bounds.zip(totals.buckets) {
            count += in_bucket;
            writeln!(out, "{name}_bucket{{command=\"{command}\",le=\"{bound}\"}} {count}")?;
        }
        writeln!(out, "{name}_sum{{command=\"{command}\"}} {}", totals.elapsed_ns as f64 / 1e9)?;
        writeln!(out, "{name}_count{{command=\"{command}\"}} {count}")?;
    }
    Ok(())
}
