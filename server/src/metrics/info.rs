//! The text of INFO.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;

use locokv_cluster::{Health, NodeHealth, Traffic};
use locokv_commands::REDIS_VERSION;
use locokv_store::Database;
use locokv_store::clock::unix_time;

use super::process::{Resident, cpu_seconds};
use super::series::CLUSTER_SERIES;
use crate::state::Shared;

/// A name, whether it is shown unasked, and what fills it.
type Section = (&'static str, bool, fn(&mut Fields<'_>, &Shared, &Health));

const SECTIONS: [Section; 13] = [
    ("Server", true, server),
    ("Clients", true, clients),
    ("Memory", true, memory),
    ("Persistence", true, persistence),
    ("Stats", true, stats),
    ("Replication", true, replication),
    ("CPU", true, cpu),
    ("Modules", true, |_, _, _| {}),
    ("Commandstats", false, commands),
    ("Errorstats", true, errors),
    ("Cluster", true, |fields, _, _| fields.add("cluster_enabled", 0)),
    ("LocoKV", true, locokv),
    ("Keyspace", true, keyspace),
];

struct Fields<'f> {
    text: String,
    /// What each count was at the last CONFIG RESETSTAT.
    reset_counts: &'f mut BTreeMap<String, u64>,
    is_resetting: bool,
}

/// `is_shown` is given each section's name, and whether it is shown unasked.
pub(crate) fn info(shared: &Shared, is_shown: &dyn Fn(&str, bool) -> bool) -> String {
    render(shared, is_shown, false)
}

/// Has INFO count from now. What Prometheus is shown goes on rising.
pub(crate) fn reset_statistics(shared: &Shared) {
    render(shared, &|_, _| true, true);
}

fn render(shared: &Shared, is_shown: &dyn Fn(&str, bool) -> bool, is_resetting: bool) -> String {
    // First, so that no count is read before a reset and shown after it.
    let reset_counts = &mut *shared.reset_counts.lock();
    let health = shared.membership.health();
    let render = |&(name, _, fill): &Section| {
        let mut fields = Fields { text: String::new(), reset_counts, is_resetting };
        fill(&mut fields, shared, &health);
        format!("# {name}\r\n{}", fields.text)
    };
    let shown = SECTIONS.iter().filter(|&&(name, is_usual, _)| is_shown(name, is_usual));
    shown.map(render).collect::<Vec<_>>().join("\r\n")
}

fn server(fields: &mut Fields<'_>, shared: &Shared, _: &Health) {
    let uptime = shared.started.elapsed().as_secs();
    fields.add("redis_version", REDIS_VERSION);
    fields.add("locokv_version", env!("CARGO_PKG_VERSION"));
    fields.add("redis_mode", "standalone");
    fields.add("os", format_args!("Linux {}", std::env::consts::ARCH));
    fields.add("arch_bits", usize::BITS);
    fields.add("process_id", std::process::id());
    fields.add("run_id", &shared.run_id);
    fields.add("tcp_port", shared.port);
    fields.add("server_time_usec", unix_time().as_micros());
    fields.add("uptime_in_seconds", uptime);
    fields.add("uptime_in_days", uptime / 86_400);
}

fn clients(fields: &mut Fields<'_>, shared: &Shared, _: &Health) {
    fields.add("connected_clients", shared.clients.count());
    fields.add("maxclients", shared.clients.most);
    let counts = &shared.commands.counts;
    fields.add("blocked_clients", counts.gauge(|worker| &worker.blocked_clients));
    fields.add("pubsub_clients", counts.gauge(|worker| &worker.subscribed_clients));
}

fn memory(fields: &mut Fields<'_>, shared: &Shared, health: &Health) {
    let (store, resident) = (&health.store, Resident::now());
    let used_bytes = store.arena_used_bytes + store.index_bytes;
    fields.add_size("used_memory", used_bytes);
    fields.add_size("used_memory_rss", resident.bytes);
    fields.add_size("used_memory_peak", store.peak_used_bytes);
    fields.add_size("used_memory_rss_peak", resident.peak_bytes);
    fields.add("used_memory_overhead", store.index_bytes);
    fields.add("used_memory_dataset", store.arena_used_bytes);
    let ratio = resident.fragmentation_ratio(used_bytes);
    fields.add("mem_fragmentation_ratio", format_args!("{ratio:.2}"));
    fields.add(
        "mem_fragmentation_bytes",
        resident.bytes.checked_signed_diff(used_bytes).unwrap_or(0),
    );
    fields.add("mem_clients_normal", shared.commands.client_bytes());
    fields.add("number_of_cached_scripts", shared.commands.scripts.count());
    fields.add_size("maxmemory", store.arena_bytes);
    fields.add("maxmemory_policy", shared.config.eviction());
}

fn persistence(fields: &mut Fields<'_>, shared: &Shared, health: &Health) {
    fields.add("loading", u8::from(health.loading > 0));
    if health.loading > 0 {
        fields.add("loading_loaded_perc", health.loaded_percent);
    }
    fields.add("rdb_changes_since_last_save", health.unsaved_changes);
    fields.add("rdb_bgsave_in_progress", u8::from(health.is_saving));
    fields.add("rdb_last_save_time", shared.last_save_unix_seconds(health));
    fields.add("rdb_last_bgsave_status", if health.has_save_failed { "err" } else { "ok" });
    fields.add("rdb_saves", health.saves);
    fields.add("aof_enabled", u8::from(health.sync.is_on()));
    fields.add("aof_rewrite_in_progress", 0);
    fields.add("aof_last_write_status", if health.wal_failing.is_empty() { "ok" } else { "err" });
    fields.add("aof_current_size", health.wal_bytes);
    fields.add("wal_sync", health.sync.name());
    fields.add("wal_bytes", health.wal_bytes);
    fields.add("wal_lag_ms", health.wal_lag.as_millis());
    fields.add("wal_errors", health.wal_errors);
    let failing: Vec<_> = health.wal_failing.iter().map(|node| node.to_string()).collect();
    fields.add("wal_failing_ids", failing.join(","));
}

fn stats(fields: &mut Fields<'_>, shared: &Shared, health: &Health) {
    let counts = &shared.commands.counts;
    fields.add_count("total_connections_received", shared.clients.accepted.load(Relaxed));
    fields.add_count("total_commands_processed", counts.calls());
    fields.add("instantaneous_ops_per_sec", counts.rate());
    fields.add_count("total_net_input_bytes", counts.sum(|worker| &worker.input_bytes));
    fields.add_count("total_net_output_bytes", counts.sum(|worker| &worker.output_bytes));
    fields.add_count("rejected_connections", shared.clients.rejected.load(Relaxed));
    fields.add_count("expired_keys", health.store.expired_keys);
    fields.add_count("evicted_keys", health.store.evicted_keys);
    fields.add_count("keyspace_hits", counts.sum(|worker| &worker.hits));
    fields.add_count("keyspace_misses", counts.sum(|worker| &worker.misses));
    fields.add_count("total_error_replies", counts.errors().values().sum::<u64>());
    let disconnected = counts.sum(|worker| &worker.disconnected_subscribers);
    fields.add_count("client_output_buffer_limit_disconnections", disconnected);
    for (kind, name) in
        ["pubsub_channels", "pubsub_patterns", "pubsubshard_channels"].into_iter().enumerate()
    {
        fields.add(name, counts.gauge(|worker| &worker.subscribed_names[kind]));
    }
}

/// Every node takes writes, and none follows another as a Redis replica does.
fn replication(fields: &mut Fields<'_>, _: &Shared, _: &Health) {
    fields.add("role", "master");
    fields.add("connected_slaves", 0);
}

fn cpu(fields: &mut Fields<'_>, _: &Shared, _: &Health) {
    let [user, system] = cpu_seconds();
    fields.add("used_cpu_sys", format_args!("{system:.6}"));
    fields.add("used_cpu_user", format_args!("{user:.6}"));
}

fn commands(fields: &mut Fields<'_>, shared: &Shared, _: &Health) {
    for totals in shared.commands.counts.totals().filter(|totals| totals.calls > 0) {
        let counts = [
            ("calls", totals.calls),
            ("usec", totals.elapsed_ns / 1000),
            ("failed", totals.errors),
        ];
        let [calls @ (1..), micros, failed] = counts
            .map(|(name, count)| fields.since_reset(&format!("{} {name}", totals.name), count))
        else {
            continue;
        };
        let mean = micros as f64 / calls as f64;
        let figures = format_args!(
            "calls={calls},usec={micros},usec_per_call={mean:.2},rejected_calls=0,failed_calls={failed}"
        );
        fields.add(&format!("cmdstat_{}", totals.name), figures);
    }
}

fn errors(fields: &mut Fields<'_>, shared: &Shared, _: &Health) {
    for (code, count) in shared.commands.counts.errors() {
        let name = format!("errorstat_{code}");
        if let count @ 1.. = fields.since_reset(&name, count) {
            fields.add(&name, format_args!("count={count}"));
        }
    }
}

fn locokv(fields: &mut Fields<'_>, shared: &Shared, health: &Health) {
    let config = &shared.config;
    fields.add("cluster_name", config.cluster_name.escape_debug());
    fields.add("node_id", config.cluster.node);
    fields.add("fabric", config.cluster.fabric);
    fields.add("forwarding", config.forwarding());
    fields.add("workers", config.store.workers);
    let members: Vec<_> = health.members.iter().map(|node| node.to_string()).collect();
    fields.add("member_ids", members.join(","));
    fields.add("leader_id", health.leader.map_or(String::new(), |node| node.to_string()));
    shared
        .membership
        .nodes_health()
        .iter()
        .for_each(|node_health| node_line(fields, shared, node_health));
    let own = CLUSTER_SERIES.iter().filter(|series| {
        !["expired_keys_total", "evicted_keys_total", "wal_bytes", "wal_errors_total"]
            .contains(&series.name)
    });
    own.for_each(|series| {
        fields.add(series.name.trim_end_matches("_total"), (series.value)(health))
    });
}

fn node_line(
    fields: &mut Fields<'_>,
    shared: &Shared,
    &NodeHealth { id, state, primaries, backups, load }: &NodeHealth,
) {
    let peer = shared.config.cluster.peers.iter().find(|peer| peer.id == id);
    let address = peer.map_or("", |peer| &peer.address);
    let load = load.map_or(String::new(), |(used, arena, Traffic { clients, ops_per_second })| {
        format!(",arena_used_bytes={used},arena_bytes={arena},clients={clients},ops_per_sec={ops_per_second}")
    });
    fields.add(
        &format!("node{id}"),
        format_args!(
            "address={address},state={state},primaries={primaries},backups={backups}{load}"
        ),
    );
}

fn keyspace(fields: &mut Fields<'_>, shared: &Shared, _: &Health) {
    for database in Database::all() {
        if let (keys @ 1.., expires, ttl) = shared.membership.keyspace_size(database) {
            fields.add(
                &format!("db{}", database.index()),
                format_args!("keys={keys},expires={expires},avg_ttl={ttl}"),
            );
        }
    }
}

impl Fields<'_> {
    fn add(&mut self, name: &str, value: impl Display) {
        write!(self.text, "{name}:{value}\r\n").expect("a string takes any text");
    }

    fn add_count(&mut self, name: &str, count: u64) {
        let count = self.since_reset(name, count);
        self.add(name, count);
    }

    fn since_reset(&mut self, name: &str, count: u64) -> u64 {
        if self.is_resetting {
            self.reset_counts.insert(name.into(), count);
        }
        count.saturating_sub(self.reset_counts.get(name).copied().unwrap_or(0))
    }

    fn add_size(&mut self, name: &str, bytes: u64) {
        let power = (bytes.max(1).ilog2() / 10).min(4) as usize;
        let (scaled, unit) =
            (bytes as f64 / (1u64 << (10 * power)) as f64, ["B", "K", "M", "G", "T"][power]);
        self.add(name, bytes);
        self.add(
            &format!("{name}_human"),
            format_args!("{scaled:.*}{unit}", if power == 0 { 0 } else { 2 }),
        );
    }
}
