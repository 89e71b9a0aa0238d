//! `--local-cluster`: one process a node, on this host, for as long as this process lives.
//!
//! A node reads its configuration from its standard input, which keeps the secret off the disk and
//! the command line. It answers on its standard output with `ready`, or with why it cannot be.

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use futures_util::future::{select_all, try_join_all};
use loco_core::FabricKind;
use locokv_store::MAX_WORKERS;
use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStderr, Command};
use tokio::task::JoinSet;

use crate::config::{Config, MemoryLimits, NodeLayout, Size, cores, default_copies};
use crate::fatal::Fatal;
use crate::logging::Logging;
use crate::node;
use crate::runtime::{Signals, runtime};

const READY: &str = "ready";
const FIRST_METRICS_PORT: u16 = 9101;
/// How long a node has to save and stop before it is killed.
const STOP_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The first node's port. The others take the next ones
    #[arg(long, default_value_t = 6379, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,
    /// shm, tcp, or verbs in a build with the rdma feature
    #[arg(long, default_value_t)]
    fabric: FabricKind,
    /// Copies of each key, 1 or 2 [default: 2 from three nodes up]
    #[arg(long, value_name = "N")]
    copies: Option<usize>,
    /// Each node's memory for keys and values [default: 256MiB, or what fits]
    #[arg(long, value_name = "SIZE")]
    memory: Option<Size>,
    /// Each node's worker threads [default: an equal share of the cores]
    #[arg(long, value_name = "N")]
    threads: Option<usize>,
    /// Log and save the keys under this directory, and load them at the next start
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// When the log is synced: always, everysec or off [default: everysec]
    #[arg(long, value_name = "WHEN", requires = "data_dir")]
    wal_sync: Option<String>,
}

struct Node {
    id: u8,
    resp: SocketAddr,
    metrics: SocketAddr,
    peer: SocketAddr,
}

pub(crate) fn run(count: u8, options: &Options, logging: Logging) -> Result<(), Fatal> {
    if let Some(name) = Config::any_in_environment()? {
        return Err(
            format!("{name} has no effect on --local-cluster. Unset it, or use --config").into()
        );
    }
    let nodes = choose_ports(count, options.port)?;
    let secret = format!("{:032x}", rand::random::<u128>());
    let files: Vec<_> =
        nodes.iter().map(|node| configuration(node, &nodes, &secret, options)).collect();
    Config::parse(&files[0])?;
    runtime()?.block_on(async {
        let mut signals = Signals::new()?;
        let (mut children, mut logs) = (Vec::new(), JoinSet::new());
        let outcome = tokio::select! {
            outcome = supervise(&nodes, &files, options, logging, &mut children, &mut logs) => outcome,
            () = signals.received() => Ok(()),
        };
        let stopped = tokio::select! {
            stopped = stop(&mut children) => stopped,
            () = signals.received() => Err("the nodes were killed before they had stopped".into()),
        };
        for child in &mut children {
            let _ = child.kill().await;
        }
        logs.join_all().await;
        outcome.and(stopped)
    })
}

/// The other side: one of the nodes.
pub(crate) fn run_node() -> Result<(), Fatal> {
    set_parent_process_death_signal(Some(Signal::TERM))?;
    let config = Config::parse(&io::read_to_string(io::stdin())?)?;
    // Should the parent have died before the signal was set, this is where we learn of it.
    let report =
        |line: &str| writeln!(io::stdout(), "{line}").unwrap_or_else(|_| std::process::exit(1));
    let mut is_ready = false;
    let outcome = node::run(config, || {
        report(READY);
        is_ready = true;
    });
    if let (Err(failure), false) = (&outcome, is_ready) {
        report(&failure.to_string());
        std::process::exit(1);
    }
    outcome
}

fn choose_ports(count: u8, first_port: u16) -> Result<Vec<Node>, Fatal> {
    // Each port is held until all are chosen, so that none is chosen twice.
    let mut held = Vec::new();
    let mut hold = |port| -> io::Result<SocketAddr> {
        held.push_mut(TcpListener::bind((Ipv4Addr::LOCALHOST, port))?).local_addr()
    };
    let mut resp = Vec::new();
    for offset in 0..u16::from(count) {
        let port = first_port
            .checked_add(offset)
            .ok_or("the nodes' ports would pass 65535. Choose a lower --port")?;
        resp.push(hold(port).map_err(|cause| {
            format!("cannot listen on port {port}: {cause}. Choose other ports with --port")
        })?);
    }
    let node = |(resp, id): (SocketAddr, u8)| {
        let metrics = hold(FIRST_METRICS_PORT + u16::from(id) - 1).or_else(|_| hold(0))?;
        Ok(Node { id, resp, metrics, peer: hold(0)? })
    };
    resp.into_iter().zip(1..).map(node).collect()
}

fn configuration(node: &Node, nodes: &[Node], secret: &str, options: &Options) -> String {
    let Node { id, resp, metrics, .. } = node;
    let fabric = options.fabric;
    let copies = options.copies.unwrap_or(default_copies(nodes.len()));
    let threads = options.threads.unwrap_or_else(|| (cores() / nodes.len()).clamp(1, MAX_WORKERS));
    let memory_limits =
        MemoryLimits::find(NodeLayout { fabric, nodes: nodes.len(), threads }, nodes.len() as u64);
    let memory = options.memory.unwrap_or(Size(memory_limits.arena_bytes()));
    let client_memory = Size(memory_limits.client_bytes(memory.0));
    let data_dir = options.data_dir.as_ref().map_or_else(String::new, |parent| {
        format!(
            "data_dir = {}",
            toml::Value::from(&*parent.join(format!("node{id}")).to_string_lossy())
        )
    });
    let wal = options
        .wal_sync
        .as_deref()
        .map_or_else(String::new, |sync| format!("[wal]\nsync = {}\n", toml::Value::from(sync)));
    let peers: Vec<_> = nodes
        .iter()
        .map(|node| format!("{{ id = {}, addr = '{}' }}", node.id, node.peer))
        .collect();
    format!(
        "[node]\nid = {id}\nresp = '{resp}'\nmetrics = '{metrics}'\nthreads = {threads}\nmemory = '{memory}'\n{data_dir}\n\
         [limits]\nclient_memory = '{client_memory}'\n{wal}\
         [cluster]\nname = 'local'\nfabric = '{fabric}'\ncopies = {copies}\nsecret = '{secret}'\npeers = [{}]\n",
        peers.join(", ")
    )
}

/// Starts the nodes, and returns only if they fail to start or all have ended.
async fn supervise(
    nodes: &[Node],
    files: &[String],
    options: &Options,
    logging: Logging,
    children: &mut Vec<Child>,
    logs: &mut JoinSet<io::Result<()>>,
) -> Result<(), Fatal> {
    let program = std::env::current_exe()?;
    for file in files {
        let mut command = Command::new(&program);
        // In a group of its own, a node hears of Ctrl-C only from us.
        command
            .arg("--supervised")
            .envs(logging.as_environment())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .process_group(0);
        let child = children
            .push_mut(command.spawn().map_err(|cause| format!("cannot start a node: {cause}"))?);
        logs.spawn(relay(child.stderr.take().expect("it is piped")));
        child.stdin.take().expect("it is piped").write_all(file.as_bytes()).await?;
    }
    try_join_all(nodes.iter().zip(&mut *children).map(|(node, child)| await_ready(node, child)))
        .await?;
    print_directions(nodes, children, options)?;

    let mut running: Vec<_> = nodes
        .iter()
        .zip(children)
        .map(|(node, child)| Box::pin(async { (node.id, child.wait().await) }))
        .collect();
    while !running.is_empty() {
        let ((id, status), _, rest) = select_all(running).await;
        tracing::warn!(
            node = id,
            "node {id} has ended ({}). To get it back, restart the whole local cluster",
            status?
        );
        running = rest;
    }
    Err("all nodes have ended".into())
}

async fn relay(log: ChildStderr) -> io::Result<()> {
    let mut lines = BufReader::new(log).lines();
    while let Some(line) = lines.next_line().await? {
        writeln!(io::stderr(), "{line}")?;
    }
    Ok(())
}

async fn await_ready(node: &Node, child: &mut Child) -> Result<(), Fatal> {
    match BufReader::new(child.stdout.as_mut().expect("it is piped")).lines().next_line().await? {
        Some(line) if line == READY => Ok(()),
        Some(failure) => Err(format!("node {}: {failure}", node.id).into()),
        None => Err(format!("node {} ended while it was starting", node.id).into()),
    }
}

fn print_directions(nodes: &[Node], children: &[Child], options: &Options) -> io::Result<()> {
    let mut out = io::stdout().lock();
    writeln!(out, "\nLocoKV is ready on {}. Any node serves any key.\n", options.fabric)?;
    for (Node { id, resp, metrics, .. }, child) in nodes.iter().zip(children) {
        let (port, process) = (resp.port(), child.id().unwrap_or_default());
        writeln!(
            out,
            "  node {id}   redis-cli -p {port}   http://{metrics}/metrics   pid {process}"
        )?;
    }
    let addresses: Vec<_> = nodes.iter().map(|node| node.resp.to_string()).collect();
    writeln!(out, "\n  status   locokv-cli -p {} status", options.port)?;
    writeln!(out, "  load     locokv-ycsb --nodes {}", addresses.join(","))?;
    match &options.data_dir {
        Some(path) => {
            writeln!(out, "\nCtrl-C saves the keys in {} and stops the cluster.", path.display())
        }
        None => writeln!(
            out,
            "\nCtrl-C stops the cluster. Without --data-dir, keys are in memory only."
        ),
    }
}

async fn stop(children: &mut [Child]) -> Result<(), Fatal> {
    // A child that has been waited for has no id, so no other process can be hit.
    let mut running: Vec<_> = children.iter_mut().filter(|child| child.id().is_some()).collect();
    for process in running.iter().filter_map(|child| Pid::from_raw(child.id()? as i32)) {
        let _ = kill_process(process, Signal::TERM).and(kill_process(process, Signal::CONT));
    }
    let exits = try_join_all(running.iter_mut().map(|child| child.wait()));
    let statuses =
        tokio::time::timeout(STOP_TIMEOUT, exits).await.map_err(|_| "the nodes did not stop")??;
    let has_failed = statuses.iter().any(|status| status.code().is_some_and(|code| code != 0));
    if has_failed { Err("a node did not stop cleanly".into()) } else { Ok(()) }
}
