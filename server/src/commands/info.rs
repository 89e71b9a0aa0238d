//! INFO.

use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;

use super::{Refusal, Sequel, saves};
use crate::membership::Outlook;
use crate::metrics::SERIES;
use crate::resp::{Arguments, Reply};
use crate::server::{Context, Shared};

/// The release of Redis whose replies these follow. Clients choose their behaviour by it.
const REDIS_VERSION: &str = "7.0.0";

type Section = (&'static str, fn(&mut Fields, &Shared, &Outlook));

const SECTIONS: [Section; 8] = [
    ("Server", server),
    ("Clients", |fields, shared, _| fields.add("connected_clients", shared.clients.load(Relaxed))),
    ("Memory", memory),
    ("Persistence", persistence),
    ("Stats", stats),
    ("Cluster", |fields, _, _| fields.add("cluster_enabled", 0)),
    ("LocoKV", locokv),
    ("Keyspace", keyspace),
];

#[derive(Default)]
struct Fields(String);

pub(super) fn info(
    arguments: Arguments<'_>,
    context: &Context,
    reply: &mut Reply<'_>,
) -> Result<Sequel, Refusal> {
    let asked_for = |name: &str| {
        arguments.from(1).any(|argument| argument.eq_ignore_ascii_case(name.as_bytes()))
    };
    let everything =
        arguments.len() == 1 || ["all", "default", "everything"].into_iter().any(asked_for);
    let outlook = context.shared.membership.outlook();
    let render = |&(name, fill): &Section| {
        let mut fields = Fields::default();
        fill(&mut fields, &context.shared, &outlook);
        format!("# {name}\r\n{}", fields.0)
    };
    let sections: Vec<_> =
        SECTIONS.iter().filter(|(name, _)| everything || asked_for(name)).map(render).collect();
    reply.bulk(sections.join("\r\n"));
    Ok(Sequel::None)
}

fn server(fields: &mut Fields, shared: &Shared, _: &Outlook) {
    fields.add("redis_version", REDIS_VERSION);
    fields.add("locokv_version", env!("CARGO_PKG_VERSION"));
    fields.add("redis_mode", "standalone");
    fields.add("process_id", std::process::id());
    fields.add("tcp_port", shared.port);
    fields.add("uptime_in_seconds", shared.started.elapsed().as_secs());
}

fn memory(fields: &mut Fields, _: &Shared, outlook: &Outlook) {
    fields.add("used_memory", outlook.store.arena_used_bytes + outlook.store.index_bytes);
    fields.add("used_memory_dataset", outlook.store.arena_used_bytes);
    fields.add("maxmemory", outlook.store.arena_bytes);
    fields.add("maxmemory_policy", "noeviction");
}

fn persistence(fields: &mut Fields, shared: &Shared, outlook: &Outlook) {
    fields.add("loading", u8::from(outlook.loading > 0));
    fields.add("rdb_changes_since_last_save", outlook.unsaved_changes);
    fields.add("rdb_bgsave_in_progress", u8::from(outlook.is_saving));
    fields.add("rdb_last_save_time", saves::last_save(shared, outlook));
    fields.add("rdb_last_bgsave_status", if outlook.has_save_failed { "err" } else { "ok" });
    fields.add("rdb_saves", outlook.saves);
    fields.add("aof_enabled", 0);
}

fn stats(fields: &mut Fields, shared: &Shared, _: &Outlook) {
    fields.add("total_connections_received", shared.connections.load(Relaxed));
    fields.add(
        "total_commands_processed",
        shared.commands.totals().map(|totals| totals.calls).sum::<u64>(),
    );
}

fn locokv(fields: &mut Fields, shared: &Shared, outlook: &Outlook) {
    let config = &shared.config;
    fields.add("cluster_name", config.cluster_name.escape_debug());
    fields.add("node_id", config.cluster.node);
    fields.add("fabric", config.cluster.fabric);
    fields.add("workers", config.store.workers);
    let members: Vec<_> = outlook.members.iter().map(|node| node.to_string()).collect();
    fields.add("member_ids", members.join(","));
    fields.add("leader_id", outlook.leader.map_or(String::new(), |node| node.to_string()));
    SERIES.iter().for_each(|series| {
        fields.add(series.name.trim_end_matches("_total"), (series.value)(outlook))
    });
}

fn keyspace(fields: &mut Fields, _: &Shared, outlook: &Outlook) {
    if outlook.store.keys > 0 {
        fields.add("db0", format_args!("keys={},expires=0,avg_ttl=0", outlook.store.keys));
    }
}

impl Fields {
    fn add(&mut self, name: &str, value: impl Display) {
        write!(self.0, "{name}:{value}\r\n").expect("a string takes any text");
    }
}
