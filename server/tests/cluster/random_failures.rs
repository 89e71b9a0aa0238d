//! Random failures of real processes under load, on arenas that are 70% full or more.
//!
//! No node may exit unasked, and no write may be lost unless all its copies were killed. The cluster
//! must then say so. `LOCO_EFFORT` multiplies the number of rounds.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{scope, sleep};
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use rustix::process::Signal;

use crate::client::{Client, Reply, bulk, ok};
use crate::harness::*;

const ARENA_BYTES: u64 = 2 << 20;
const LENGTHS: [usize; 12] = [16, 16, 60, 60, 100, 100, 400, 1000, 1000, 3000, 9000, 21_000];

/// The number of a write and its value's length. `None` for no value.
type Value = Option<(u32, usize)>;

#[derive(Clone)]
struct Key {
    name: String,
    /// The values that it may have.
    possible: Vec<Value>,
    /// And those that it has had since the last save that is known of.
    since_save: Vec<Value>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Failure {
    Stop,
    Kill,
    Freeze,
    KillInSave,
}

struct Run {
    cluster: Cluster,
    random: SmallRng,
    keys: Vec<Key>,
    evicts: bool,
    refusals: Refusals,
}

/// The codes with which a write may be refused for a while.
type Refusals = &'static [&'static str];

const UNAVAILABLE: Refusals = &["CLUSTERDOWN", "TRYAGAIN", "LOADING"];

fn bytes_of((number, len): (u32, usize)) -> Vec<u8> {
    number.to_le_bytes().into_iter().cycle().take(len).collect()
}

fn draw(random: &mut SmallRng) -> Value {
    Some((random.random(), *LENGTHS.choose(random).unwrap()))
}

/// Gives all `keys` one value. `None` if the connection has failed.
fn write(client: &mut Client, keys: &mut [Key], value: Value, refusals: Refusals) -> Option<Reply> {
    let arguments = keys
        .iter()
        .flat_map(|key| [key.name.clone().into_bytes()].into_iter().chain(value.map(bytes_of)));
    let name = if value.is_some() { "MSET" } else { "DEL" };
    let reply = client.try_call(&[name.into()].into_iter().chain(arguments).collect::<Vec<_>>());
    let code = reply.as_ref().map_or(Some("INDOUBT"), Reply::code);
    match code {
        None => keys.iter_mut().for_each(|key| key.possible.clear()),
        Some("INDOUBT") => {}
        Some("OOM") if value.is_some() => return reply,
        Some(code) if refusals.contains(&code) => return reply,
        Some(_) => panic!("{name} gave {reply:?}"),
    }
    for key in keys {
        key.possible.push(value);
        key.since_save.push(value);
    }
    reply
}

fn keep_writing(
    address: &str,
    keys: &mut [Key],
    mut random: SmallRng,
    refusals: Refusals,
    stop: &AtomicBool,
) {
    let mut client = None;
    while !stop.load(Relaxed) {
        client = client.or_else(|| Client::connect(address).ok());
        let count = *[1, 1, 1, 3].choose(&mut random).unwrap();
        let first = random.random_range(0..keys.len() - count);
        let value = if random.random_bool(0.1) { None } else { draw(&mut random) };
        let reply = client
            .as_mut()
            .and_then(|client| write(client, &mut keys[first..first + count], value, refusals));
        client.take_if(|_| reply.is_none());
        sleep(Duration::from_millis(if reply.is_some() { 1 } else { 20 }));
    }
}

impl Run {
    fn fill(&mut self, percent: u64) {
        let mut clients: Vec<_> =
            self.cluster.all().into_iter().map(|node| self.cluster.client(node)).collect();
        let is_full =
            |client: &mut Client| client.info("arena_used_bytes") * 100 >= ARENA_BYTES * percent;
        while !clients.iter_mut().any(is_full) {
            for _ in 0..20 {
                let name = format!("key{}", self.keys.len());
                let key =
                    self.keys.push_mut(Key { name, possible: vec![None], since_save: vec![None] });
                write(
                    &mut clients[0],
                    std::slice::from_mut(key),
                    draw(&mut self.random),
                    self.refusals,
                )
                .unwrap();
            }
        }
    }

    fn save(&mut self) {
        let mut client = self.cluster.client(1);
        eventually("a save completes", || {
            let reply = client.run("SAVE");
            assert_ne!(reply.code(), Some("ERR"), "{reply:?}");
            (reply == ok()).then_some(())
        });
        self.keys.iter_mut().for_each(|key| key.since_save = key.possible.clone());
    }

    fn losses(&self) -> [u64; 2] {
        let mut client = self.cluster.client(1);
        let torn =
            self.cluster.all().into_iter().map(|node| self.cluster.client(node).info("torn_slots"));
        [client.info("partitions_rolled_back") + client.info("partitions_emptied"), torn.sum()]
    }

    fn round(&mut self) {
        let (random, mut victims) = (&mut self.random, self.cluster.all());
        let failure = *[
            Failure::Stop,
            Failure::Stop,
            Failure::Kill,
            Failure::Kill,
            Failure::Freeze,
            Failure::KillInSave,
        ]
        .choose(random)
        .unwrap();
        victims.shuffle(random);
        let is_single = random.random() || failure == Failure::Freeze;
        victims.truncate(if is_single { 1 } else { random.random_range(2..=victims.len()) });
        let is_short = self.cluster.client(1).info("partitions_short") > 0;
        let may_lose = matches!(failure, Failure::Kill | Failure::KillInSave)
            && (is_short || victims.len() as u64 >= self.cluster.copies);
        println!("{failure:?} of {victims:?}, short of copies: {is_short}");

        let (losses, stop) = (self.losses(), AtomicBool::new(false));
        let Self { cluster, random, keys, refusals, .. } = self;
        let refusals = *refusals;
        scope(|scope| {
            let share = keys.len().div_ceil(cluster.size);
            for (node, keys) in (1..).zip(keys.chunks_mut(share)) {
                let (address, random, stop) =
                    (cluster.address(node), SmallRng::from_rng(random), &stop);
                scope.spawn(move || keep_writing(&address, keys, random, refusals, stop));
            }
            let injecting =
                std::panic::AssertUnwindSafe(|| inject_failure(cluster, random, failure, &victims));
            let outcome = std::panic::catch_unwind(injecting);
            stop.store(true, Relaxed);
            if let Err(panic) = outcome {
                // They show their logs only if they end during a panic.
                let _nodes = std::mem::take(&mut cluster.nodes);
                std::panic::resume_unwind(panic);
            }
        });
        self.serve_everything();
        let [lost, torn] = self.losses();
        assert!(may_lose || lost == losses[0], "writes are said to be lost");
        self.check(lost > losses[0], self.evicts || (torn > 0 && self.cluster.copies == 1));
        let mut client = self.cluster.client(1);
        eventually("writes are taken", || {
            write(&mut client, &mut self.keys[..1], None, self.refusals)
                .filter(|reply| reply.code().is_none())
        });
    }

    /// Deletes keys for as long as a partition waits for room, as its message asks.
    fn serve_everything(&mut self) {
        let mut client = self.cluster.client(1);
        eventually("every node serves", || {
            self.cluster.assert_none_has_exited();
            let readiness: Vec<_> = self
                .cluster
                .all()
                .into_iter()
                .map(|node| self.cluster.http(node, "/readyz"))
                .collect();
            if readiness[0].contains("no node has room") {
                let key = self.random.random_range(0..self.keys.len());
                write(&mut client, &mut self.keys[key..=key], None, self.refusals);
            }
            readiness.iter().all(|answer| answer.starts_with("HTTP/1.1 200")).then_some(())
        });
        self.cluster.await_settled(&self.cluster.all());
        self.cluster.assert_none_has_exited();
    }

    fn check(&mut self, has_fallen_back: bool, may_be_absent: bool) {
        let mut client = self.cluster.client(self.random.random_range(1..=self.cluster.size));
        for keys in self.keys.chunks_mut(100) {
            let replies = client.pipeline(keys.iter().map(|key| ["GET", &key.name]));
            for (key, reply) in keys.iter_mut().zip(replies) {
                let allowed = if has_fallen_back { &key.since_save } else { &key.possible };
                let mut allowed = allowed.iter().copied().chain(may_be_absent.then_some(None));
                let found =
                    allowed.find(|value| value.map(bytes_of).map_or(Reply::Nil, bulk) == reply);
                key.possible = vec![found.unwrap_or_else(|| {
                    panic!("{} is {reply:.40?}, not one of {:?}", key.name, key.possible)
                })];
                key.since_save.extend(&key.possible);
            }
        }
    }
}

fn inject_failure(
    cluster: &mut Cluster,
    random: &mut SmallRng,
    failure: Failure,
    victims: &[usize],
) {
    let mut pause = |most: u64| sleep(Duration::from_millis(random.random_range(0..most)));
    pause(300);
    if failure == Failure::KillInSave {
        cluster.client(victims[0]).run("BGSAVE");
        pause(30);
    }
    for &victim in victims {
        match failure {
            Failure::Stop => cluster.stop(&[victim]),
            Failure::Kill | Failure::KillInSave => cluster.kill(victim),
            Failure::Freeze => cluster.nodes[victim - 1].freeze(),
        }
    }
    pause(2000);
    for &victim in victims {
        match failure {
            Failure::Freeze => cluster.nodes[victim - 1].signal(Signal::CONT),
            _ => cluster.nodes[victim - 1] = cluster.spawn_as(victim),
        }
        pause(1000);
    }
}

fn run(plan: Cluster, evicts: bool, refusals: Refusals) {
    let settings = if evicts { "eviction = 'allkeys-lru'" } else { "" };
    let cluster = plan.with_memory("2MiB").with_data_dirs().with_settings(settings).launch();
    let mut run = Run { cluster, random: seeded(), keys: Vec::new(), evicts, refusals };
    for percent in [70, 85, 98].into_iter().cycle().take(locokv_testing::with_effort(3)) {
        run.fill(percent);
        if run.random.random() {
            run.save();
        }
        run.round();
    }
}

/// An emulated CPU would take hours.
mod not_in_guest {
    use super::*;

    #[test]
    fn three_nodes() {
        run(Cluster::plan(), false, UNAVAILABLE);
    }

    #[test]
    fn five_nodes() {
        run(Cluster::plan().with_size(5), false, UNAVAILABLE);
    }

    #[test]
    fn one_copy() {
        run(Cluster::plan().with_copies(1), false, UNAVAILABLE);
    }

    #[test]
    fn a_cache() {
        run(Cluster::plan(), true, UNAVAILABLE);
    }
}

mod namespaces_only {
    use super::*;

    fn run_on_small_disks(plan: Cluster, bytes: u64, refusals: Refusals) {
        let mount = |node| SmallDisk::mount(plan.data_dir(node), bytes);
        let _disks: Vec<_> = plan.all().into_iter().map(mount).collect();
        run(plan, false, refusals);
    }

    #[test]
    #[ignore = "needs a mount namespace"]
    fn five_nodes_with_no_log_and_disks_for_two_and_a_half_snapshots() {
        let plan = Cluster::plan().with_size(5).with_sync("off");
        run_on_small_disks(plan, ARENA_BYTES * 5 / 2, UNAVAILABLE);
    }

    /// A disk fills for a while if a save is held up.
    #[test]
    #[ignore = "needs a mount namespace"]
    fn five_nodes_with_the_disks_that_the_docs_ask_for() {
        let (snapshots, log, written_during_save) = (3 * ARENA_BYTES, ARENA_BYTES, 4 << 20);
        let bytes = snapshots + log + written_during_save + (512 << 10);
        let refusals = &["CLUSTERDOWN", "TRYAGAIN", "LOADING", "MISCONF"];
        run_on_small_disks(Cluster::plan().with_size(5), bytes, refusals);
    }
}
