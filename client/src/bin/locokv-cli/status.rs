//! The cluster at a glance, from one node's INFO.

use std::collections::BTreeMap;
use std::io::{self, Write};

use indicatif::{BinaryBytes, HumanCount};
use locokv_client::{Client, Command, Error};
use serde::Serialize;

use crate::exit::{ExitStatus, Fatal};
use crate::format::{Style, json_line, printable};
use crate::layout;

const BAR_WIDTH: u64 = 10;

/// Fields by name, as INFO gives them, or as one of them lists its own.
pub struct Info(pub BTreeMap<String, String>);

#[derive(Serialize)]
pub struct Status {
    cluster: String,
    /// The node whose view this is.
    seen_from: u64,
    /// Whether that node can serve every key.
    is_serving: bool,
    /// Empty if all is well.
    problems: Vec<String>,
    epoch: u64,
    fabric: String,
    copies: u64,
    keys: u64,
    /// `None` if there has been none.
    seconds_since_save: Option<u64>,
    /// The policy that the cluster follows.
    wal_sync: String,
    nodes: Vec<Node>,
}

#[derive(Serialize)]
struct Node {
    id: u64,
    peer_address: String,
    state: String,
    is_leader: bool,
    primaries: u64,
    backups: u64,
    /// `None` if the node is silent.
    #[serde(flatten)]
    load: Option<Load>,
}

#[derive(Serialize)]
struct Load {
    arena_used_bytes: u64,
    arena_bytes: u64,
    clients: u64,
    ops_per_second: u64,
}

pub async fn show(client: &mut Client, style: Style) -> Result<ExitStatus, Fatal> {
    let status = Status::fetch(client).await?;
    let text = if style == Style::Json {
        json_line(&status)
    } else {
        status.lines(layout::width()).join("\n") + "\n"
    };
    io::stdout().write_all(text.as_bytes())?;
    Ok(if status.problems.is_empty() { ExitStatus::Done } else { ExitStatus::Degraded })
}

impl Info {
    pub async fn fetch(client: &mut Client) -> Result<Self, Error> {
        Ok(Self::parse(&client.query::<Vec<u8>>(&Command::new("INFO")).await?))
    }

    pub fn parse(text: &[u8]) -> Self {
        Self::of(String::from_utf8_lossy(text).lines(), ':')
    }

    /// The fields whose names are `prefix` and a number, such as `db0:keys=1,expires=0`.
    pub fn numbered(&self, prefix: &str) -> BTreeMap<u32, Self> {
        let entry = |(name, list): (&String, &String)| {
            Some((name.strip_prefix(prefix)?.parse().ok()?, Self::of(list.split(','), '=')))
        };
        self.0.iter().filter_map(entry).collect()
    }

    pub fn number(&self, name: &str) -> u64 {
        self.0.get(name).and_then(|text| text.parse().ok()).unwrap_or(0)
    }

    fn text(&self, name: &str) -> String {
        self.0.get(name).cloned().unwrap_or_default()
    }

    fn of<'a>(fields: impl Iterator<Item = &'a str>, separator: char) -> Self {
        Self(
            fields
                .filter_map(|field| field.split_once(separator))
                .map(|(name, value)| (name.into(), printable(value)))
                .collect(),
        )
    }
}

impl Status {
    pub async fn fetch(client: &mut Client) -> Result<Self, Fatal> {
        let info = Info::fetch(client).await?;
        let node = |(id, fields): (u32, Info)| Node {
            id: id.into(),
            peer_address: fields.text("address"),
            state: fields.text("state"),
            is_leader: info.text("leader_id") == id.to_string(),
            primaries: fields.number("primaries"),
            backups: fields.number("backups"),
            load: fields.0.contains_key("arena_bytes").then(|| Load {
                arena_used_bytes: fields.number("arena_used_bytes"),
                arena_bytes: fields.number("arena_bytes"),
                clients: fields.number("clients"),
                ops_per_second: fields.number("ops_per_sec"),
            }),
        };
        let nodes: Vec<_> = info.numbered("node").into_iter().map(node).collect();
        if nodes.is_empty() {
            return Err(
                format!("{} does not list its nodes. Is it LocoKV?", client.address()).into()
            );
        }
        let (now, saved) = (
            info.number("server_time_usec") / 1_000_000,
            info.number("last_save_timestamp_seconds"),
        );
        Ok(Self {
            cluster: info.text("cluster_name"),
            seen_from: info.number("node_id"),
            is_serving: info.number("lease_valid") == 1
                && ["partitions_down", "partitions_loading", "partitions_no_room"]
                    .iter()
                    .all(|field| info.number(field) == 0),
            problems: problems(&info, &nodes),
            epoch: info.number("epoch"),
            fabric: info.text("fabric"),
            copies: info.number("copies"),
            keys: info.number("keys"),
            seconds_since_save: (saved > 0).then(|| now.saturating_sub(saved)),
            // A node of an earlier release has no log.
            wal_sync: Some(info.text("wal_sync"))
                .filter(|sync| !sync.is_empty())
                .map_or("off".into(), |sync| sync.to_owned()),
            nodes,
        })
    }

    /// No line is longer than `width`.
    pub fn lines(&self, width: usize) -> Vec<String> {
        let Self { cluster, seen_from, epoch, fabric, copies, wal_sync, .. } = self;
        let health = match (self.is_serving, self.problems.is_empty()) {
            (false, _) => "DOWN",
            (true, false) => "DEGRADED",
            (true, true) => "healthy",
        };
        let saved = self
            .seconds_since_save
            .map_or("never saved".into(), |seconds| format!("saved {seconds} s ago"));
        let rate: u64 =
            self.nodes.iter().flat_map(|node| &node.load).map(|load| load.ops_per_second).sum();
        let mut lines = vec![
            format!("cluster {cluster} is {health}, as node {seen_from} sees it"),
            format!(
                "epoch {epoch}, fabric {fabric}, copies {copies}, keys {}, ops/s {}, log {wal_sync}, {saved}",
                HumanCount(self.keys),
                HumanCount(rate)
            ),
        ];
        lines.extend(self.problems.iter().map(|problem| format!("! {problem}")));
        lines.push(String::new());
        lines.extend(self.tables(width));
        lines.iter().flat_map(|line| layout::wrap(line, width)).collect()
    }

    /// One table of the nodes if it fits, and otherwise a second for their addresses.
    fn tables(&self, width: usize) -> Vec<String> {
        let head = [
            "node",
            "state",
            "primary",
            "backup",
            "clients",
            "ops/s",
            "memory",
            "of",
            "peer address",
        ]
        .map(String::from);
        let rows: Vec<_> = [head].into_iter().chain(self.nodes.iter().map(Node::cells)).collect();
        let whole = layout::table(&rows.iter().map(|row| &row[..]).collect::<Vec<_>>(), 2);
        if layout::fits(&whole, width) {
            return whole;
        }
        let figures: Vec<_> = rows.iter().map(|[figures @ .., _]| &figures[..]).collect();
        let gap = if layout::fits(&layout::table(&figures, 2), width) { 2 } else { 1 };
        let figures = layout::table(&figures, gap);
        // A node on its own has no peer address.
        if self.nodes.iter().all(|node| node.peer_address.is_empty()) {
            return figures;
        }
        let addresses = rows.iter().map(|[id, .., address]| format!("{id:4}  {address}"));
        figures.into_iter().chain([String::new()]).chain(addresses).collect()
    }
}

impl Node {
    fn cells(&self) -> [String; 9] {
        let [clients, rate, memory, arena] = self.load.as_ref().map_or_else(
            || ["-"; 4].map(String::from),
            |load| {
                let percent =
                    (load.arena_used_bytes.saturating_mul(100) / load.arena_bytes.max(1)).min(100);
                let bar = "#".repeat((percent * BAR_WIDTH).div_ceil(100) as usize);
                [
                    load.clients.to_string(),
                    HumanCount(load.ops_per_second).to_string(),
                    format!("{bar:.<0$} {percent:>3}%", BAR_WIDTH as usize),
                    BinaryBytes(load.arena_bytes).to_string().replace(".00 ", " "),
                ]
            },
        );
        let state = if self.is_leader { "leader".into() } else { self.state.clone() };
        [
            self.id.to_string(),
            state,
            self.primaries.to_string(),
            self.backups.to_string(),
            clients,
            rate,
            memory,
            arena,
            self.peer_address.clone(),
        ]
    }
}

fn problems(info: &Info, nodes: &[Node]) -> Vec<String> {
    let absent = nodes
        .iter()
        .filter(|node| node.state != "member")
        .map(|node| format!("node {} is {}", node.id, node.state));
    // The leader starts a copy as soon as there is room for one.
    let is_full = nodes.iter().all(|node| node.state == "member")
        && ["partitions_copying", "partitions_loading", "partitions_down"]
            .iter()
            .all(|field| info.number(field) == 0);
    let short = if is_full {
        "lack a copy. If that lasts, the nodes need more `memory`"
    } else {
        "lack a copy"
    };
    let loading = format!("are being read from disk: {}% done", info.number("loading_loaded_perc"));
    let partitions = [
        ("partitions_down", "wait for an absent node"),
        ("partitions_loading", &*loading),
        (
            "partitions_no_room",
            "stay in a snapshot, since no node has room for them. Nothing is lost. Restart the nodes with more `memory`",
        ),
        ("partitions_short", short),
        ("partitions_copying", "are being copied"),
        ("partitions_unlogged", "are not covered by the log until the next save"),
    ];
    let partitions = partitions
        .into_iter()
        .filter(|(field, _)| info.number(field) > 0)
        .map(|(field, what)| format!("{} partitions {what}", info.number(field)));
    let others = [
        (info.number("lease_valid") == 0, "this node holds no lease from a majority"),
        (info.number("last_save_failed") == 1, "the last save failed"),
    ];
    let failing = info.text("wal_failing_ids");
    let failing = failing
        .split_terminator(',')
        .map(|id| format!("node {id} cannot write its log, so writes are refused"));
    absent
        .chain(failing)
        .chain(partitions)
        .chain(others.into_iter().filter(|(holds, _)| *holds).map(|(_, what)| what.into()))
        .collect()
}
