//! Random failures on arenas that are 70% full or more, with values of many sizes, snapshots and a small disk.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use loco_core::NodeId;
use locokv_store::{Condition, Entries, Error, Load, Partition, Priority, Worker};
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{Rng, SeedableRng};

use super::checker::seeds;
use super::cluster::{Liveness, Settings, SimCluster};
use crate::status::Intent;

const ARENA_BYTES: u64 = 32 << 10;
const LENGTHS: [u32; 8] = [8, 24, 60, 100, 200, 300, 700, 1500];

/// The number of a write and its value's length. `None` for no value.
type Value = Option<(u32, u32)>;

/// For each key that has been written, the values that it may have.
type Model = BTreeMap<u32, BTreeSet<Value>>;

struct Run {
    cluster: SimCluster,
    settings: Settings,
    nodes: Vec<NodeId>,
    model: Rc<RefCell<Model>>,
    /// As of each key's latest save.
    saved: Model,
    partitions: BTreeMap<u32, Partition>,
    next_number: u32,
}

fn bytes_of((number, len): (u32, u32)) -> Vec<u8> {
    number.to_le_bytes().into_iter().cycle().take(len as usize).collect()
}

/// Gives all `keys` one value, as the server would.
async fn write(
    worker: &Worker,
    model: &RefCell<Model>,
    keys: &[u32],
    value: Value,
) -> Result<(), Error> {
    let names: Vec<_> = keys.iter().map(|key| key.to_le_bytes()).collect();
    let hashed: Vec<_> = names.iter().map(|name| worker.key(name)).collect();
    let decide = |entries: &mut Entries<'_, '_>| {
        (0..keys.len()).for_each(|index| match value {
            Some(value) => entries[index].set(bytes_of(value)),
            None => entries[index].delete(),
        })
    };
    let before: Vec<_> = keys.iter().map(|key| model.borrow()[key].clone()).collect();
    keys.iter().for_each(|key| _ = model.borrow_mut().get_mut(key).unwrap().insert(value));
    let attempt = async || worker.write_many(&hashed, Load::Presence, decide).await;
    let outcome = worker.retry_with_room(attempt().await, attempt).await;
    for (&key, before) in keys.iter().zip(before).filter(|_| outcome != Err(Error::InDoubt)) {
        model.borrow_mut().insert(key, if outcome.is_ok() { [value].into() } else { before });
    }
    assert!(value.is_some() || !outcome.is_err_and(Error::lacks_room), "a delete needs no room");
    outcome
}

impl Run {
    fn start(seed: u64) -> Self {
        let mut random = rand::rngs::SmallRng::seed_from_u64(seed);
        let nodes: Vec<_> = (1..=*[3, 5].choose(&mut random).unwrap()).map(NodeId).collect();
        let settings = Settings {
            arena_bytes: ARENA_BYTES,
            evicts: random.random_bool(0.3),
            has_disks: true,
            maps_own_memory: random.random(),
            ..Settings::new(if random.random_bool(0.7) { 2 } else { 1 }, None)
        };
        let cluster = SimCluster::with(&nodes, seed, settings);
        let small_disk = random.random::<bool>().then_some(ARENA_BYTES as usize);
        cluster.disks[&NodeId(2)].files.lock().capacity_bytes = small_disk;
        let (model, saved, partitions) = Default::default();
        Self { cluster, settings, nodes, model, saved, partitions, next_number: 0 }
    }

    fn any_worker(&self) -> Worker {
        self.cluster.processes[&self.cluster.members()[0]].workers[0].clone()
    }

    fn key_count(&self) -> u64 {
        self.cluster.processes[&self.cluster.members()[0]].store.as_ref().unwrap().key_count()
    }

    fn new_key(&mut self) -> u32 {
        let key = self.partitions.len() as u32;
        self.partitions.insert(key, self.any_worker().key(&key.to_le_bytes()).partition());
        self.model.borrow_mut().insert(key, [None].into());
        key
    }

    fn new_value(&mut self) -> Value {
        self.next_number += 1;
        Some((self.next_number, *LENGTHS.choose(&mut self.cluster.random).unwrap()))
    }

    fn start_writes(&mut self, node: NodeId, writes: Vec<(Vec<u32>, Value)>) {
        let model = self.model.clone();
        self.cluster.start_task(node, async move |worker, _| {
            for (keys, value) in writes {
                let _refused = write(worker, &model, &keys, value).await;
            }
        });
    }

    /// Writes new keys until a node is `percent` full, or enough have been tried to fill all.
    fn fill(&mut self, percent: u64) {
        for _ in 0..ARENA_BYTES * self.nodes.len() as u64 / 1200 {
            let used =
                self.cluster.processes.values().map(|each| each.node_state.arena_used_bytes());
            if used.max().unwrap() * 100 >= ARENA_BYTES * percent {
                break;
            }
            let writes = (0..4).map(|_| (vec![self.new_key()], self.new_value())).collect();
            self.start_writes(self.nodes[0], writes);
            self.cluster.await_clients();
        }
    }

    /// Each member writes keys that no other does. Some deletes are too long for a redo log.
    fn start_clients(&mut self) {
        let members = self.cluster.members();
        for (share, &node) in members.iter().enumerate() {
            let own = (0..self.partitions.len() as u32).skip(share).step_by(members.len());
            let mut writes = Vec::new();
            for _ in 0..5 {
                let (count, is_set) = *[(1, true), (1, true), (3, true), (1, false)]
                    .choose(&mut self.cluster.random)
                    .unwrap();
                let is_long = self.cluster.random.random_bool(0.03);
                let keys = own
                    .clone()
                    .choose_multiple(&mut self.cluster.random, if is_long { 20 } else { count });
                writes.push((keys, if is_set && !is_long { self.new_value() } else { None }));
            }
            self.start_writes(node, writes);
        }
    }

    /// If a node waits for a save that fails, the disks are freed for the next attempt.
    fn save(&mut self) {
        self.cluster.await_clients();
        self.cluster.await_maintenance();
        while self.cluster.step() {}
        if !self.cluster.save() {
            let is_awaited = self.cluster.cluster_state.view.halt.is_some();
            let disks = self.cluster.disks.values().filter(|_| is_awaited);
            return disks.for_each(|disk| disk.files.lock().capacity_bytes = None);
        }
        for (key, partition) in &self.partitions {
            if self.cluster.cluster_state.view.placements[partition.index()].is_serving() {
                self.saved.insert(*key, self.model.borrow()[key].clone());
            }
        }
    }

    /// A key that loses all its whole copies goes back to its last save, and no other does.
    fn crash(&mut self, victims: &[NodeId]) {
        victims.iter().for_each(|&victim| self.cluster.crash(victim));
        let placements = self.cluster.cluster_state.view.placements.clone();
        self.change_view(false);
        self.cluster.await_clients();
        for (key, partition) in &self.partitions {
            let mut whole =
                placements[partition.index()].replicas.iter().filter(|each| each.is_whole);
            if whole.all(|replica| victims.contains(&replica.node)) {
                let saved = self.saved.get(key).cloned().unwrap_or([None].into());
                self.model.borrow_mut().get_mut(key).unwrap().extend(saved);
            }
        }
    }

    /// With no majority, the nodes that are up only stop.
    fn change_view(&mut self, is_orderly: bool) -> bool {
        let is_new = self.cluster.plan(false);
        let is_up = |node: &NodeId| self.cluster.processes[node].liveness == Liveness::Up;
        if is_new || !self.cluster.members().iter().all(is_up) {
            self.cluster.close(is_orderly || self.settings.copies == 1);
        }
        is_new && self.cluster.recover(None)
    }

    /// Goes through views until the planner is content, and makes the saves that it waits for.
    fn settle(&mut self) {
        for _ in 0..100 {
            self.cluster.await_clients();
            self.cluster.await_maintenance();
            if self.cluster.cluster_state.view.halt.is_some()
                && !self.cluster.cluster_state.is_quiesced()
            {
                self.save();
            } else if !self.change_view(true) {
                return;
            }
        }
        panic!("the views do not end");
    }

    fn revive(&mut self, victims: &[NodeId]) {
        for &victim in victims {
            self.cluster.revive(victim);
            if self.cluster.random.random() && self.change_view(true) {
                self.cluster.await_maintenance();
            }
        }
        self.change_view(true);
        self.settle();
    }

    fn inject_failure(&mut self) {
        let random = &mut self.cluster.random;
        let (kind, steps) = (random.random_range(0..4), random.random_range(0..6000));
        let count = if random.random() { 1 } else { random.random_range(1..=self.nodes.len()) };
        let victims: Vec<_> = self.nodes.choose_multiple(random, count).copied().collect();
        if random.random() {
            self.save();
        }
        self.start_clients();
        self.cluster.run_for(steps);
        match kind {
            0 => {
                let losses = self.losses();
                for &victim in &victims {
                    self.cluster.process(victim).intent = Intent::HandOver;
                    self.settle();
                    if !self.cluster.members().contains(&victim) {
                        self.cluster.crash(victim);
                    }
                }
                victims.iter().for_each(|&victim| self.cluster.crash(victim));
                self.cluster.close(true);
                self.revive(&victims);
                assert_eq!(self.losses(), losses, "a clean stop is no loss");
            }
            1 => {
                self.cluster.isolate(victims[0]);
                self.change_view(false);
                self.settle();
                self.revive(&victims[..1]);
            }
            _ => {
                self.crash(&victims);
                if 2 * count < self.nodes.len() {
                    self.start_clients();
                    self.settle();
                }
                self.revive(&victims);
            }
        }
    }

    fn losses(&self) -> u64 {
        self.cluster.cluster_state.view.rolled_back + self.cluster.cluster_state.view.emptied
    }

    fn check(&mut self) {
        // With one copy, a key whose writer is cut off in mid-put is lost, and counted.
        let is_torn =
            self.cluster.processes.values().any(|each| each.node_state.stats().torn_slots > 0);
        let may_be_absent = self.settings.evicts || (is_torn && self.settings.copies == 1);
        let (model, node) =
            (self.model.clone(), *self.nodes.choose(&mut self.cluster.random).unwrap());
        self.cluster.start_task(node, async move |worker, _| {
            for (key, allowed) in model.take() {
                let found = match worker.read(&worker.key(&key.to_le_bytes()), Load::Value).await {
                    Err(Error::NotLoaded) => allowed,
                    entry => {
                        let found = entry.unwrap().value().map(<[u8]>::to_vec);
                        let same =
                            allowed.iter().copied().find(|value| value.map(bytes_of) == found);
                        let same = same.or((may_be_absent && found.is_none()).then_some(None));
                        [same.unwrap_or_else(|| panic!("key {key} is not one of {allowed:?}"))]
                            .into()
                    }
                };
                model.borrow_mut().insert(key, found);
            }
        });
        self.cluster.await_clients();
        self.cluster.check_at_rest().unwrap();
    }
}

fn simulate(seed: u64) -> u64 {
    let mut run = Run::start(seed);
    let percent = *[70, 85, 100].choose(&mut run.cluster.random).unwrap();
    for _ in 0..3 {
        run.fill(percent);
        run.inject_failure();
        run.check();
    }
    // Whatever the cluster holds now fits after a clean stop, with nothing evicted.
    let is_waiting =
        |run: &Run| run.cluster.cluster_state.view.worst_condition() == Condition::NoRoom;
    let (was_waiting, nodes) = (is_waiting(&run), run.nodes.clone());
    let moved =
        run.cluster.processes.values().map(|each| each.node_state.stats().compacted_bytes).sum();
    let keys = run.key_count();
    nodes.iter().for_each(|&node| run.cluster.process(node).intent = Intent::HandOver);
    run.settle();
    for &node in &nodes {
        run.cluster.crash(node);
        run.cluster.revive(node);
    }
    run.cluster.next_epoch(true);
    run.cluster.await_maintenance();
    assert!(was_waiting || run.key_count() == keys);
    run.settle();
    run.check();
    moved
}

#[test]
fn a_full_cluster_loses_only_what_had_no_other_copy() {
    let moved = seeds(12).map(|seed| {
        std::panic::catch_unwind(|| simulate(seed)).unwrap_or_else(|_| panic!("LOCO_SEED={seed}"))
    });
    assert!(moved.sum::<u64>() > 0, "nothing was compacted");
}

/// The delete's slots are freed in the background, and the write needs nearly all of the arena.
#[test]
fn a_write_gets_the_room_of_a_delete_that_was_answered_just_before() {
    for seed in seeds(20) {
        let settings = Settings { arena_bytes: ARENA_BYTES, ..Settings::new(2, None) };
        let mut cluster = SimCluster::with(&[1, 2].map(NodeId), seed, settings);
        while cluster.step() {}
        cluster.start_task(NodeId(1), async move |worker, _| {
            let model = RefCell::new([0, 1].map(|key| (key, [None].into())).into());
            let all = Priority::Growth.usable_bytes(ARENA_BYTES) as u32;
            for (key, value) in [(0, Some((0, 700))), (0, None), (1, Some((1, all - 300)))] {
                assert_eq!(write(worker, &model, &[key], value).await, Ok(()), "LOCO_SEED={seed}");
            }
        });
        cluster.await_clients();
    }
}
