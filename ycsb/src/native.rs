//! The paper's experiment: threads that are nodes of the store load it, with no protocol between.
//!
//! Each operation starts as soon as the window has room, and finishes by itself. The threads of all
//! nodes wait for each other between the phases, by counting in a key.

use std::io;
use std::net::{Ipv4Addr, TcpListener};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use loco_core::{Config, NodeId, Peer, Secret, Thread, Window};
use locokv_store::{self as store, Entry, Error, Load, Store, Worker};

use crate::fatal::Fatal;
use crate::options::Options;
use crate::record::key_name;
use crate::report::{Counts, Report};
use crate::routing::Routing;
use crate::workload::{Kind, Operation, Share, Source};

/// Twice the slot of an 8-byte key and value, since keys are not spread exactly evenly.
const BYTES_A_KEY: u64 = 80;
/// For workload D. Memory that is not touched costs nothing, except on verbs.
const SPARE_BYTES: u64 = 64 << 20;
const BARRIER_POLL: Duration = Duration::from_millis(1);

/// How long the prefill took, what the measurement counted, and how long that took.
type Outcome = (Duration, Counts, Duration);

struct Loader<'a> {
    options: &'a Options,
    worker: Worker,
    thread: Thread,
    share: Share,
}

pub fn run(options: &Options) -> Result<Report, Fatal> {
    let (configs, seed) = (configs(options)?, options.seed.unwrap_or_else(rand::random));
    let (sender, outcomes) = mpsc::channel();
    // Not scoped: after a failure the others may wait for ever, and the process ends anyway.
    for (config, sender) in configs.iter().cloned().zip(std::iter::repeat_n(sender, configs.len()))
    {
        let options = options.clone();
        std::thread::spawn(move || {
            if let Err(failure) = run_node(config, &options, seed, &sender) {
                drop(sender.send(Err(failure)));
            }
        });
    }
    let (mut prefill, mut total, mut longest) = (Duration::ZERO, Counts::default(), Duration::ZERO);
    for _ in 0..configs.len() * usize::from(options.threads) {
        let (filled, counts, elapsed) = outcomes.recv()??;
        (prefill, total, longest) =
            (prefill.max(filled), total.merge(counts), longest.max(elapsed));
    }
    Ok(Report::new(options, seed, Some(prefill), total, longest))
}

/// Of the nodes that this process runs.
fn configs(options: &Options) -> Result<Vec<Config>, Fatal> {
    let (addresses, secret, own) = if let Some(id) = options.node_id {
        let secret = std::env::var("LOCOKV_SECRET").ok().filter(|secret| !secret.is_empty());
        (
            options.nodes.clone(),
            secret.ok_or("give all nodes the same long, random LOCOKV_SECRET")?,
            id..=id,
        )
    } else {
        let ports = (0..options.local_nodes)
            .map(|_| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)))
            .collect::<io::Result<Vec<_>>>()?;
        let addresses = ports
            .iter()
            .map(|port| Ok(port.local_addr()?.to_string()))
            .collect::<io::Result<_>>()?;
        (addresses, rand::random::<u128>().to_string(), 1..=options.local_nodes)
    };
    let peers: Vec<_> = addresses
        .into_iter()
        .zip(1..=u8::MAX)
        .map(|(address, id)| Peer { id: NodeId(id), address })
        .collect();
    let config = |id| {
        let mut config = Config::new(NodeId(id), peers.clone(), Secret::new(&secret));
        config.fabric = options.fabric;
        config.settings.extend(
            [("--keys", options.keys), ("--threads", options.threads.into())]
                .map(|(name, value)| (name.into(), value.to_string())),
        );
        config
    };
    Ok(own.map(config).collect())
}

fn run_node(
    config: Config,
    options: &Options,
    seed: u32,
    outcomes: &mpsc::Sender<Result<Outcome, Fatal>>,
) -> Result<(), Fatal> {
    let (node, nodes, threads) =
        (u32::from(config.node.0), config.peers.len() as u32, u32::from(options.threads));
    let mut settings =
        store::Options::new(u64::from(options.keys) * BYTES_A_KEY / u64::from(nodes) + SPARE_BYTES);
    (settings.workers, settings.timeout) = (threads as usize, Duration::from_secs(60));
    let store = Store::open(config, settings, |_| {})?;
    let load = |index: u32| -> Result<Outcome, Fatal> {
        let (mut driver, worker) = store.worker(index as usize)?;
        let share = Share { index: (node - 1) * threads + index, of: nodes * threads };
        let loader = Loader { options, worker, thread: driver.thread().clone(), share };
        driver.block_on(loader.run(seed))
    };
    std::thread::scope(|scope| {
        (0..threads).for_each(|index| drop(scope.spawn(move || drop(outcomes.send(load(index))))))
    });
    Ok(())
}

impl Loader<'_> {
    async fn run(&self, seed: u32) -> Result<Outcome, Fatal> {
        let (options, routing) = (self.options, Routing::anywhere(Vec::new()));
        self.barrier(b"start").await?;
        let started = Instant::now();
        let filled = self
            .load(Source::prefill(options, &routing, self.share, seed), Window::SIZE, None)
            .await;
        if let Some(problem) = filled.first_problem {
            return Err(format!("the prefill failed: {problem}").into());
        }
        self.barrier(b"filled").await?;
        let (prefill, started) = (started.elapsed(), Instant::now());
        let end = started + Duration::from_secs(options.seconds.into());
        let counts = self
            .load(
                Source::measured(options, &routing, self.share, seed),
                options.window.into(),
                Some(end),
            )
            .await;
        let elapsed = started.elapsed();
        // A node that is gone by now has seen that all were done.
        match self.barrier(b"done").await {
            Ok(()) | Err(Error::Unreachable(_) | Error::InDoubt) => Ok((prefill, counts, elapsed)),
            Err(error) => Err(error.into()),
        }
    }

    async fn load(&self, mut source: Source<'_>, size: usize, end: Option<Instant>) -> Counts {
        let (mut window, mut counts, mut now) =
            (Window::default(), Counts::default(), Instant::now());
        for turn in 1usize.. {
            let is_open = window.len() < size && end.is_none_or(|end| now < end);
            let finished = match is_open.then(|| source.next(0)).flatten() {
                Some(operation) => {
                    window.start(self.perform(operation, source.nonce() as u32, now))
                }
                None if window.is_empty() => break,
                None => window.finish_one().await,
            };
            // Operations that never wait must still let the thread's other tasks run.
            if turn.is_multiple_of(Window::SIZE) {
                self.thread.yield_now().await;
            }
            now = Instant::now();
            let Some((Operation { kind, key }, since, outcome)) = finished else { continue };
            counts.count(
                [if kind == Kind::Modify { Kind::Update } else { kind }].into_iter(),
                now - since,
            );
            match outcome {
                Ok(Some(true)) if kind == Kind::Insert => source.note_inserted(key),
                Ok(Some(true)) => {}
                Ok(Some(false)) => counts.wrong(key_name(key)),
                Ok(None) => counts.missing(key_name(key)),
                Err(error) => counts.refused(&error.to_string()),
            }
        }
        counts
    }

    /// Gives back the operation and its start, with whether what it read is valid. `None` if it is absent.
    async fn perform(
        &self,
        operation: Operation,
        nonce: u32,
        since: Instant,
    ) -> (Operation, Instant, Result<Option<bool>, Error>) {
        let name = u64::from(operation.key).to_le_bytes();
        let (key, value) = (self.worker.key(&name), value_of(operation.key, nonce));
        let judge = |entry: &Entry<'_>| entry.value().map(|value| is_valid(operation.key, value));
        let outcome = if operation.kind == Kind::Read {
            self.worker.read(&key, Load::Value).await.map(|entry| judge(&entry))
        } else {
            let writing = self.worker.write(&key, Load::Value, |entry| {
                let verdict =
                    if operation.kind == Kind::Modify { judge(entry) } else { Some(true) };
                entry.set(&value);
                verdict
            });
            writing.await
        };
        (operation, since, outcome)
    }

    /// Waits until every thread of every node has come here.
    async fn barrier(&self, place: &[u8]) -> Result<(), Error> {
        let key = self.worker.key(place);
        let count = |entry: &Entry<'_>| entry.value().map_or(0, <[u8]>::len);
        self.worker.write(&key, Load::Value, |entry| entry.set(vec![0; count(entry) + 1])).await?;
        while count(&self.worker.read(&key, Load::Value).await?) < self.share.of as usize {
            self.thread.sleep(BARRIER_POLL).await;
        }
        Ok(())
    }
}

/// A random half, and a half that depends on it and on the key.
fn value_of(key: u32, nonce: u32) -> [u8; 8] {
    let check = (nonce ^ key.wrapping_mul(0x9e37_79b9)).rotate_left(13).wrapping_mul(0x85eb_ca6b);
    (u64::from(check) << 32 | u64::from(nonce)).to_le_bytes()
}

fn is_valid(key: u32, value: &[u8]) -> bool {
    value.first_chunk().is_some_and(|&nonce| value == value_of(key, u32::from_le_bytes(nonce)))
}

#[test]
fn a_torn_or_misplaced_value_is_not_valid() {
    let (old, new) = (value_of(7, 1), value_of(7, 2));
    assert!(is_valid(7, &old) && !is_valid(8, &old) && !is_valid(7, &old[..7]));
    assert!(!is_valid(7, &[&old[..4], &new[4..]].concat()));
}
