//! Clients on every node, who write and check their own keys for as long as a test does its worst.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{JoinHandle, sleep, spawn};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::client::{Client, Reply, bulk, ok};
use crate::harness::*;

const CLIENTS: usize = 6;
/// Enough that nearly every MSET has keys on all nodes.
const GROUP: usize = 6;

pub struct Load {
    shared: Arc<Shared>,
    clients: Vec<JoinHandle<Writer>>,
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    /// By node: how many rounds its clients have completed, their errors, and their longest wait for a write.
    rounds: [AtomicU64; 3],
    errors: [Mutex<Vec<String>>; 3],
    longest_gap: [Mutex<Duration>; 3],
}

/// What one client knows of its keys. Each round writes a higher number.
#[derive(Default)]
struct Writer {
    id: usize,
    acknowledged: u64,
    attempted: u64,
    /// The rounds whose key is known to exist, and those whose key is known to be deleted.
    inserted: Vec<u64>,
    deleted: Vec<u64>,
}

pub fn prefill(cluster: &Cluster, count: usize) {
    let mut client = cluster.client(1);
    for first in (0..count).step_by(1000) {
        let set = |key| ["SET".into(), format!("prefilled:{key:06}"), format!("{key:016}")];
        assert!(
            client
                .pipeline((first..count.min(first + 1000)).map(set))
                .iter()
                .all(|reply| *reply == ok())
        );
    }
}

pub fn check_prefilled(cluster: &Cluster, node: usize, count: usize) {
    let mut client = cluster.client(node);
    for first in (0..count).step_by(1000) {
        let keys = first..count.min(first + 1000);
        let replies =
            client.pipeline(keys.clone().map(|key| ["GET".into(), format!("prefilled:{key:06}")]));
        keys.zip(replies).for_each(|(key, reply)| assert_eq!(reply, bulk(format!("{key:016}"))));
    }
}

impl Load {
    pub fn start(cluster: &Cluster) -> Self {
        let shared = Arc::new(Shared::default());
        let start = |id| {
            let (shared, address) = (shared.clone(), cluster.address(1 + id % 3));
            spawn(move || Writer { id, ..Writer::default() }.run(&address, &shared))
        };
        Self { clients: (0..CLIENTS).map(start).collect(), shared }
    }

    /// Waits until the clients of each of `nodes` have written some more.
    pub fn await_progress(&self, nodes: &[usize]) {
        for rounds in nodes.iter().map(|node| &self.shared.rounds[node - 1]) {
            let goal = rounds.load(Relaxed) + 6;
            eventually("writes go on", || {
                assert!(
                    !self.clients.iter().any(JoinHandle::is_finished),
                    "a client has had a wrong answer"
                );
                (rounds.load(Relaxed) >= goal).then_some(())
            });
        }
    }

    /// The errors that a node's clients have had since the last call, and their longest wait for a write.
    pub fn take_errors(&self, node: usize) -> (Vec<String>, Duration) {
        (
            std::mem::take(&mut self.shared.errors[node - 1].lock()),
            std::mem::take(&mut self.shared.longest_gap[node - 1].lock()),
        )
    }

    /// Stops, and gives a check that all acknowledged writes can be read through a node.
    pub fn stop(mut self) -> impl Fn(&Cluster, usize) {
        self.shared.stop.store(true, Relaxed);
        let writers: Vec<_> = self.clients.drain(..).map(|client| client.join().unwrap()).collect();
        move |cluster, node| {
            writers.iter().for_each(|writer| writer.check(&mut cluster.client(node)))
        }
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
    }
}

impl Writer {
    fn run(mut self, address: &str, shared: &Shared) -> Self {
        while !shared.stop.load(Relaxed) {
            let (mut client, mut last_write) = (Client::connect(address).ok(), Instant::now());
            while let Some(open) = client.as_mut().filter(|_| !shared.stop.load(Relaxed)) {
                if self.round(open, shared, &mut last_write).is_none() {
                    client = None;
                }
            }
            sleep(Duration::from_millis(10));
        }
        self
    }

    /// `None` if the connection has failed.
    fn round(
        &mut self,
        client: &mut Client,
        shared: &Shared,
        last_write: &mut Instant,
    ) -> Option<()> {
        let (id, node) = (self.id, self.id % 3);
        let mut run = |line: String| {
            let reply = client.try_run(&line)?;
            if let Reply::Error(error) = &reply {
                assert!(
                    matches!(
                        reply.code(),
                        Some("CLUSTERDOWN" | "TRYAGAIN" | "INDOUBT" | "LOADING")
                    ),
                    "{error}"
                );
                shared.errors[node].lock().push(error.clone());
                sleep(Duration::from_millis(2));
                return Some(None);
            }
            if !line.starts_with("MGET") {
                let mut longest = shared.longest_gap[node].lock();
                *longest = std::mem::replace(last_write, Instant::now()).elapsed().max(*longest);
            }
            Some(Some(reply))
        };
        self.attempted += 1;
        let number = self.attempted;
        // The padding makes some values move.
        let pairs = (0..GROUP).map(|key| {
            format!(" group:{id}:{key} {number:0width$}", width = (number as usize % 4) * key * 40)
        });
        if run(format!("MSET{}", pairs.collect::<String>()))?.is_some() {
            self.acknowledged = number;
            shared.rounds[node].fetch_add(1, Relaxed);
        }
        run(group_read(id))?.into_iter().for_each(|reply| self.check_group(reply));
        // Any MSET is whole to everyone, and here all clients share the locks.
        run(group_read((id + 1) % CLIENTS))?.into_iter().for_each(|reply| _ = number_in(reply));
        run(format!("INCR contended:{}", number % 3))?;
        if run(format!("SET single:{id}:{number} {number}"))?.is_some() {
            self.inserted.push(number);
        }
        if let Some(old) = self.inserted.pop_if(|_| number.is_multiple_of(3))
            && let Some(reply) = run(format!("DEL single:{id}:{old}"))?
        {
            assert_eq!(reply, Reply::Integer(1), "an acknowledged key was lost");
            self.deleted.push(old);
        }
        Some(())
    }

    fn check_group(&self, reply: Reply) {
        let (number, allowed) = (number_in(reply), self.acknowledged..=self.attempted);
        assert!(allowed.contains(&number), "client {} read {number}, outside {allowed:?}", self.id);
    }

    fn check(&self, client: &mut Client) {
        self.check_group(client.run(&group_read(self.id)));
        let get = |number: &u64| ["GET".into(), format!("single:{}:{number}", self.id)];
        let expected: Vec<_> =
            self.inserted.iter().map(|number| bulk(number.to_string())).collect();
        assert!(
            client.pipeline(self.inserted.iter().map(get)) == expected,
            "an acknowledged key was lost"
        );
        assert!(
            client.pipeline(self.deleted.iter().map(get)).iter().all(|reply| *reply == Reply::Nil),
            "a deleted key is back"
        );
    }
}

fn group_read(id: usize) -> String {
    format!("MGET{}", (0..GROUP).map(|key| format!(" group:{id}:{key}")).collect::<String>())
}

/// The one number that all keys of a group hold, or zero if none exists.
pub fn number_in(reply: Reply) -> u64 {
    let number = |reply| {
        if let Reply::Bulk(bytes) = reply {
            String::from_utf8(bytes).unwrap().parse().unwrap()
        } else {
            0
        }
    };
    let Reply::Array(replies) = reply else { panic!("MGET gave {reply:?}") };
    let numbers: Vec<u64> = replies.into_iter().map(number).collect();
    assert!(numbers.iter().all(|&number| number == numbers[0]), "an MSET is torn: {numbers:?}");
    numbers[0]
}
