//! Simulated nodes that go through epochs. The views come from the server's own planner. Raft
//! and the pings are left out: the test decides who is present, and renews their leases.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use loco_core::sim::{self, Simulation};
use loco_core::{Manager, NodeId};
use locokv_store::{
    Condition, Epoch, EpochConfig, EvictionPolicy, Fault, Forwarding, Geometry, Lease, NodeState,
    Options, Partition, Store, SyncPolicy, Worker,
};
use locokv_testing::history::Input;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::checker::{KEYS, Log, WORKERS};
use super::commands::HistoryExecutor;
use super::disks::NodeDisk;
use crate::epoch;
use crate::placement::{PlanInput, PresentNode, Sizes, next_view};
use crate::simulated_disk::{Power, SimDisk};
use crate::state::{ClusterState, Incarnation, PartitionSet};
use crate::status::{Intent, PartitionSizes, Report};

pub const NODES: [NodeId; 3] = [NodeId(1), NodeId(2), NodeId(3)];
/// How the three nodes write.
pub const ONE_SIDED: [Forwarding; 3] = [Forwarding::Never; 3];
pub const FORWARDED: [Forwarding; 3] = [Forwarding::Always; 3];
pub const MIXED: [Forwarding; 3] = [Forwarding::Always, Forwarding::Contended, Forwarding::Never];
const LEASE: Duration = Duration::from_millis(5);
const MAX_STEPS: usize = 5_000_000;
pub const CUT_EVERY: Duration = Duration::from_micros(400);
/// So little that a replay often takes several rounds.
const REPLAY_BYTES: usize = 300;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Liveness {
    Up,
    Crashed,
    /// Alive, but paused or cut off.
    Silent,
}

/// What all nodes of a cluster have in common.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub copies: usize,
    pub fault: Option<Fault>,
    pub arena_bytes: u64,
    pub evicts: bool,
    pub has_disks: bool,
    pub sync: SyncPolicy,
    pub forwarding: [Forwarding; 3],
    /// As on `tcp`, where a primary locks and overwrites its own keys without waiting. Otherwise all
    /// goes through the NIC, as on `verbs`.
    pub maps_own_memory: bool,
    pub timeout: Duration,
    /// How long after the start of an epoch a node begins to reclaim memory and to compact.
    pub compactor_delay: Duration,
}

pub struct Process {
    pub liveness: Liveness,
    pub intent: Intent,
    pub node_state: NodeState,
    incarnation: u64,
    lease: (Epoch, Arc<Lease>),
    pub store: Option<Store>,
    /// The last is the maintenance worker.
    pub workers: Vec<Worker>,
    /// Each task that is under way has a clone.
    clients: Rc<()>,
    filling: Rc<()>,
    report: Rc<std::cell::Cell<Report>>,
}

pub type Observer = Rc<dyn Fn(&SimCluster)>;

pub struct SimCluster {
    pub simulation: Simulation,
    pub random: SmallRng,
    pub log: Rc<Log>,
    pub cluster_state: ClusterState,
    pub processes: BTreeMap<NodeId, Process>,
    /// By node. They outlast its processes.
    pub disks: BTreeMap<NodeId, NodeDisk>,
    /// Once it has gone, nothing happens any more.
    pub power: Power,
    /// It is called before each step.
    pub on_step: Option<Observer>,
    pub settings: Settings,
    have_old_leases_expired: Arc<AtomicBool>,
}

fn workers_of(node: NodeId) -> usize {
    WORKERS[(node.index() - 1) % WORKERS.len()]
}

impl Settings {
    pub fn new(copies: usize, fault: Option<Fault>) -> Self {
        Self {
            copies,
            fault,
            arena_bytes: 1 << 20,
            evicts: false,
            has_disks: false,
            sync: SyncPolicy::Off,
            forwarding: ONE_SIDED,
            maps_own_memory: false,
            timeout: Duration::from_millis(100),
            compactor_delay: Duration::ZERO,
        }
    }

    fn options(self, node: NodeId) -> Options {
        let mut options = Options::new(self.arena_bytes);
        options.workers = workers_of(node);
        options.timeout = self.timeout;
        options.forwarding = self.forwarding[(node.index() - 1) % self.forwarding.len()];
        options.fault = self.fault;
        options.eviction.set(if self.evicts {
            EvictionPolicy::AllKeysLru
        } else {
            EvictionPolicy::NoEviction
        });
        options.geometry = Geometry::SMALL;
        options.cut_every = CUT_EVERY;
        options
    }
}

impl Process {
    fn new(options: &Options, incarnation: u64) -> Self {
        Self {
            liveness: Liveness::Up,
            intent: Intent::Stay,
            node_state: NodeState::new(options),
            incarnation,
            lease: (Epoch(0), Arc::new(Lease::simulated())),
            store: None,
            workers: Vec::new(),
            clients: Rc::default(),
            filling: Rc::default(),
            report: Rc::default(),
        }
    }
}

impl SimCluster {
    pub fn start(seed: u64, copies: usize, fault: Option<Fault>) -> Self {
        Self::of(&NODES, seed, copies, fault)
    }

    pub fn of(nodes: &[NodeId], seed: u64, copies: usize, fault: Option<Fault>) -> Self {
        Self::with(nodes, seed, Settings::new(copies, fault))
    }

    pub fn with(nodes: &[NodeId], seed: u64, settings: Settings) -> Self {
        let mut configs = sim::configs(&nodes.iter().copied().map(workers_of).collect::<Vec<_>>());
        for config in &mut configs {
            Store::configure(config, &settings.options(config.node));
        }
        let mut cluster = Self {
            simulation: Simulation::start(seed, configs, drop).0,
            random: SmallRng::seed_from_u64(seed),
            log: Rc::default(),
            cluster_state: ClusterState::default(),
            processes: nodes
                .iter()
                .map(|&node| (node, Process::new(&settings.options(node), 0)))
                .collect(),
            disks: BTreeMap::new(),
            power: Power::default(),
            on_step: None,
            settings,
            have_old_leases_expired: Arc::default(),
        };
        nodes.iter().for_each(|&node| cluster.replace_disk(node));
        if settings.maps_own_memory {
            cluster.simulation.map_own_memory();
        } else {
            cluster.simulation.relax_put_order();
        }
        assert!(cluster.plan(false) && cluster.recover(None));
        cluster
    }

    pub fn process(&mut self, node: NodeId) -> &mut Process {
        self.processes.get_mut(&node).unwrap()
    }

    pub fn members(&self) -> Vec<NodeId> {
        self.cluster_state.view.members().collect()
    }

    fn up(&self) -> impl Iterator<Item = (NodeId, &Process)> {
        self.processes
            .iter()
            .filter(|(_, process)| process.liveness == Liveness::Up)
            .map(|(&node, process)| (node, process))
    }

    /// The primary of a key, then its backups.
    pub fn holders(&self, key: usize) -> Vec<NodeId> {
        let (_, process) = self.up().find(|(_, process)| process.store.is_some()).unwrap();
        process.workers[0].key(KEYS[key]).nodes().to_vec()
    }

    /// Whether a key's primary has reported its backups as filled, with an index unlike theirs.
    pub fn has_misreported(&self, key: usize) -> bool {
        let holders: Vec<_> = self.holders(key).iter().map(|node| &self.processes[node]).collect();
        let partition = holders[0].workers[0].key(KEYS[key]).partition();
        let digest = |process: &Process| process.node_state.index_digest(partition);
        holders[0].report.get().done.contains(partition) && digest(holders[0]) != digest(holders[1])
    }

    pub fn step(&mut self) -> bool {
        self.on_step.iter().for_each(|observe| observe(self));
        if !self.power.step() {
            return false;
        }
        let now = self.simulation.now();
        let mut have_old_leases_expired = true;
        for (node, Process { liveness, lease: (admitted, lease), incarnation, .. }) in
            &self.processes
        {
            if *liveness == Liveness::Up
                && self.cluster_state.view.admitted(*node, Incarnation(*incarnation))
                    == Some(*admitted)
            {
                lease.extend(now + LEASE);
            } else {
                have_old_leases_expired &=
                    *liveness != Liveness::Silent || lease.remaining(now).is_zero();
            }
        }
        self.have_old_leases_expired.store(have_old_leases_expired, Relaxed);
        self.write_logs(now) || self.simulation.step() || self.write_logs(Duration::MAX)
    }

    /// Has a node write its log, if that is due by `time`, and gives whether one has.
    fn write_logs(&mut self, time: Duration) -> bool {
        for (node, disk) in self.disks.iter_mut().filter(|_| self.settings.has_disks) {
            let Process { liveness, node_state, workers, .. } = &self.processes[node];
            if *liveness == Liveness::Crashed {
                continue;
            } else if disk.due.is_none() && (disk.is_failing || node_state.wal.is_writer_woken()) {
                let latency = disk.latency.mul_f64(self.random.random::<f64>().powi(3));
                disk.due = Some(self.simulation.now() + latency);
                // Or the simulation would skip past that time.
                if let Some(worker) = workers.last() {
                    let thread = worker.thread().clone();
                    worker.thread().spawn(async move { thread.sleep(latency).await });
                }
            }
            if disk.due.is_some_and(|due| due <= time) {
                disk.write_log(node_state, self.random.random_bool(0.3));
                return true;
            }
        }
        false
    }

    /// Gives a node an empty disk.
    pub fn replace_disk(&mut self, node: NodeId) {
        let id = self.disks.get(&node).map_or(node.0.into(), |old| old.id + 256);
        let (files, node_state) = (
            SimDisk::new(self.random.random(), self.power.clone()),
            &self.processes[&node].node_state,
        );
        self.disks
            .insert(node, NodeDisk::open(id, files, ClusterState::default(), node_state).unwrap());
    }

    /// Has Raft agree on a state, unless the power goes first.
    pub fn commit(&mut self, cluster_state: ClusterState) -> bool {
        if !self.power.step() {
            return false;
        }
        self.cluster_state = cluster_state;
        for (node, disk) in self.disks.iter_mut().filter(|_| self.settings.has_disks) {
            if self.processes[node].liveness == Liveness::Up {
                disk.store(&self.cluster_state);
            }
        }
        true
    }

    pub fn run_for(&mut self, steps: usize) {
        (0..steps).take_while(|_| self.step()).for_each(drop);
    }

    pub fn run_until(&mut self, what: &str, is_done: impl Fn(&Self) -> bool) {
        for _ in 0..MAX_STEPS {
            if is_done(self) || !self.power.is_on() {
                return;
            }
            let is_stuck = !self.step() && self.power.is_on() && !is_done(self);
            assert!(!is_stuck, "nothing is left to happen before {what}");
        }
        panic!("too many steps before {what}");
    }

    pub fn are_clients_done(&self) -> bool {
        self.up().all(|(_, process)| Rc::strong_count(&process.clients) == 1)
    }

    pub fn await_clients(&mut self) {
        self.run_until("the clients finish", Self::are_clients_done);
    }

    pub fn await_maintenance(&mut self) {
        self.run_until("maintenance finishes", |cluster| {
            cluster.up().all(|(_, process)| Rc::strong_count(&process.filling) == 1)
        });
    }

    pub fn start_client(&mut self, node: NodeId, inputs: Vec<Input>) {
        self.start_task(node, async |worker, log| {
            for input in inputs {
                log.record(worker, input).await;
                worker.thread().yield_now().await;
            }
        });
    }

    /// Runs `task` as a client, on one of the node's workers.
    pub fn start_task(&mut self, node: NodeId, task: impl AsyncFnOnce(&Worker, &Log) + 'static) {
        let index = self.random.random_range(0..workers_of(node));
        self.start_task_on(node, index, task);
    }

    pub fn start_task_on(
        &mut self,
        node: NodeId,
        index: usize,
        task: impl AsyncFnOnce(&Worker, &Log) + 'static,
    ) {
        let process = &self.processes[&node];
        let Some(worker) = process.workers.get(index).cloned() else { return };
        let (log, is_running) = (self.log.clone(), process.clients.clone());
        self.simulation.spawn(&worker.thread().clone(), async move |_| {
            task(&worker, &log).await;
            drop(is_running);
        });
    }

    /// Cuts a node off from all others, and has the planner take it for silent.
    pub fn isolate(&mut self, node: NodeId) {
        let others = self.processes.keys().filter(|&&other| other != node);
        others.for_each(|&other| self.simulation.set_cut(node, other, true));
        self.process(node).liveness = Liveness::Silent;
    }

    pub fn crash(&mut self, node: NodeId) {
        self.simulation.crash(node);
        self.process(node).liveness = Liveness::Crashed;
    }

    /// Restarts a node that has crashed, or brings a silent one back in touch.
    pub fn revive(&mut self, node: NodeId) {
        let (options, process) = (self.settings.options(node), self.process(node));
        if std::mem::replace(&mut process.liveness, Liveness::Up) == Liveness::Crashed {
            *process = Process::new(&options, process.incarnation + 1);
            let NodeDisk { id, files, stored, .. } = self.disks.remove(&node).unwrap();
            self.disks.insert(
                node,
                NodeDisk::open(id, files, stored, &self.processes[&node].node_state).unwrap(),
            );
        }
        self.simulation.set_paused(node, false);
    }

    /// Goes on to the next view, which there must be, and recovers in it.
    pub fn next_epoch(&mut self, is_orderly: bool) {
        assert!(self.plan(false));
        self.close(is_orderly);
        assert!(self.recover(None));
    }

    /// Gives whether there is a new view.
    pub fn plan(&mut self, is_broken: bool) -> bool {
        let present_node = |(node, process): (NodeId, &Process)| {
            let Process { incarnation, intent, .. } = *process;
            let (incarnation, NodeDisk { id: disk, wal, .. }) =
                (Incarnation(incarnation), &self.disks[&node]);
            let Settings { arena_bytes, has_disks: has_data_dir, sync, .. } = self.settings;
            let (disk, wal) = (*disk, wal.status(&self.cluster_state, 0, arena_bytes));
            (node, PresentNode { incarnation, disk, arena_bytes, has_data_dir, intent, sync, wal })
        };
        let sizes = |(node, process): (NodeId, &Process)| {
            let in_memory =
                Partition::all().map(|each| process.node_state.partition_bytes(each)).collect();
            let saved = self.disks[&node]
                .wal
                .stored_sizes(&self.cluster_state.view, &self.disks[&node].sizes);
            (node, Arc::new(PartitionSizes { in_memory, saved }))
        };
        let reports = self.processes.values().map(|process| process.report.get());
        let input = PlanInput {
            nodes: self.processes.len(),
            copies: self.settings.copies,
            evicts: self.settings.evicts,
            is_state_latest: true,
            present: self.up().map(present_node).collect(),
            reports: reports
                .filter(|report| report.epoch == self.cluster_state.view.epoch)
                .collect(),
            is_broken,
            may_rebalance: true,
            has_own_cuts: self.settings.fault == Some(Fault::ReplaysEachLogToItsEnd),
        };
        next_view(&self.cluster_state, &input, &Sizes(self.up().map(sizes).collect()))
            .is_some_and(|view| self.commit(self.cluster_state.with_view(view)))
    }

    /// Ends the epoch on every node that is up, in good order or in the middle of whatever it is
    /// doing.
    pub fn close(&mut self, is_orderly: bool) {
        let running =
            |(_, process): (_, &Process)| Some((process.store.clone()?, process.workers.clone()));
        let running: Vec<_> = self.up().filter_map(running).collect();
        let finishing = Rc::new(());
        for (store, workers) in running.iter().filter(|_| is_orderly) {
            let is_out = |node: &&NodeId| {
                self.processes[node].liveness != Liveness::Up
                    || self.processes[node].store.is_none()
            };
            store
                .manager()
                .nodes()
                .iter()
                .filter(is_out)
                .for_each(|&node| store.manager().expel(node));
            for worker in workers.iter() {
                let (worker, is_running) = (worker.clone(), finishing.clone());
                self.simulation.spawn(&worker.thread().clone(), async move |_| {
                    worker.finish().await;
                    drop(is_running);
                });
            }
        }
        // As in the server, this is not awaited for ever.
        (0..20_000).take_while(|_| Rc::strong_count(&finishing) > 1 && self.step()).for_each(drop);
        for (store, workers) in &running {
            store.manager().close();
            // No doorbell is simulated.
            workers.iter().for_each(|worker| worker.thread().spawn(async {}));
            let steps = self.random.random_range(0..100);
            self.run_for(steps);
        }
        self.await_clients();
        for process in
            self.processes.values_mut().filter(|process| process.liveness == Liveness::Up)
        {
            (process.store, process.workers, process.filling) = Default::default();
        }
    }

    /// Forms the latest view. Gives false if it has not recovered after `steps`.
    pub fn recover(&mut self, steps: Option<usize>) -> bool {
        let (view, settings) = (self.cluster_state.view.clone(), self.settings);
        let mut inputs = BTreeMap::new();
        for node in view.members() {
            let have_old_leases_expired = self.have_old_leases_expired.clone();
            let process = self.process(node);
            let admitted = view.admitted(node, Incarnation(process.incarnation)).unwrap();
            if process.lease.0 != admitted {
                process.lease = (admitted, Arc::new(Lease::simulated()));
            }
            let epoch_config = EpochConfig {
                epoch: view.epoch,
                admitted,
                hash_seed: 1,
                placements: view.placements.clone(),
                sync: view.sync,
                stored_copies: view.stored_copies(),
                lease: process.lease.1.clone(),
                have_old_leases_expired: Arc::new(move || have_old_leases_expired.load(Relaxed)),
            };
            inputs.insert(node, (process.node_state.clone(), epoch_config));
        }
        let stores = self.simulation.form(&self.members(), |manager: Manager| {
            let (node_state, epoch_config) = inputs[&manager.node()].clone();
            let options = settings.options(manager.node());
            Store::without_tracker(&node_state, manager, options, Some(epoch_config))
        });
        let recovering = Rc::new(());
        for store in &stores {
            let thread = self.simulation.add(store.tracker_driver());
            let (store, is_running) = (store.clone(), recovering.clone());
            self.simulation.spawn(&thread, async move |thread| {
                if store.recover_and_track(&thread).await.is_ok() {
                    drop(is_running);
                } else {
                    std::future::pending().await
                }
            });
        }
        match steps {
            Some(steps) => (0..steps)
                .take_while(|_| Rc::strong_count(&recovering) > 1 && self.step())
                .for_each(drop),
            None => self.run_until("recovery ends", |_| Rc::strong_count(&recovering) == 1),
        }
        if Rc::strong_count(&recovering) > 1 {
            return false;
        }
        stores.into_iter().for_each(|store| self.begin(store));
        true
    }

    fn begin(&mut self, store: Store) {
        let (view, delay) = (self.cluster_state.view.clone(), self.settings.compactor_delay);
        let (me, count) = (store.manager().node(), store.options().workers);
        let add = |(driver, worker)| {
            self.simulation.add(driver);
            worker
        };
        let workers: Vec<Worker> = (0..count)
            .map(|index| store.worker(index))
            .chain([store.maintenance_worker()])
            .flatten()
            .map(add)
            .collect();
        for worker in workers[..count].iter().filter(|_| self.settings.forwarding != ONE_SIDED) {
            worker.start_forwarding(Box::new(HistoryExecutor));
        }
        let process = self.process(me);
        (process.store, process.workers) = (Some(store), workers);
        process.report = Rc::new(Report { epoch: view.epoch, ..Report::default() }.into());
        let (maintenance, report, is_running) =
            (process.workers[count].clone(), process.report.clone(), process.filling.clone());
        let placed =
            || Partition::all().zip(view.placements.iter()).filter(|_| view.halt.is_none());
        let loading = placed().filter(|(_, each)| each.condition == Condition::Loading(me));
        let (loading, wal): (PartitionSet, _) =
            (loading.map(|(each, _)| each).collect(), self.disks[&me].wal.clone());
        let filling = placed().filter(|(_, each)| each.primary() == Some(me) && each.is_filling());
        let (filling, compactor) = (filling.map(|(each, _)| each).collect(), maintenance.clone());
        self.simulation.spawn(&maintenance.thread().clone(), async move |thread| {
            if !delay.is_zero() {
                thread.sleep(delay).await;
            }
            compactor.compact().await
        });
        let collector = maintenance.clone();
        self.simulation
            .spawn(&maintenance.thread().clone(), async move |_| collector.collect_pages().await);
        self.simulation.spawn(&maintenance.thread().clone(), async move |_| {
            let change = |change: &dyn Fn(&mut Report)| {
                let mut changed = report.get();
                change(&mut changed);
                report.set(changed);
            };
            if maintenance.send_index().await.is_err() {
                return;
            }
            if !loading.is_empty() {
                change(
                    &epoch::load(&maintenance, &wal, &view, (loading, REPLAY_BYTES), |_| {})
                        .await
                        .unwrap()
                        .1,
                );
            }
            let note = |filled, is_durable| change(&|report| report.note_done(filled, is_durable));
            let out_of_room = epoch::fill(&maintenance, filling, note).await;
            change(&|report| report.out_of_room.extend(out_of_room.iter()));
            drop(is_running);
        });
    }

    /// Has a node join all the holes in its arena.
    pub fn start_compaction(&mut self, node: NodeId) {
        let bytes = self.settings.arena_bytes;
        self.process(node).store.iter().for_each(|store| store.request_hole(bytes));
    }
}
