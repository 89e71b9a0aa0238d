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
    Options, Partition, Store, Worker,
};
use locokv_testing::history::{self, Input, Output};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::checker::{KEYS, Log, Verdict, WORKERS};
use super::commands::HistoryExecutor;
use super::disks::Disk;
use crate::epoch;
use crate::placement::{PlanInput, PresentNode, Sizes, next_view};
use crate::rpc::{SaveError, StepOutput};
use crate::save::{files_to_record, write_copies};
use crate::snapshot::{Header, Reader};
use crate::state::{ClusterId, ClusterState, Incarnation, Save, SaveId};
use crate::status::{Intent, PartitionSizes, Report};

pub const NODES: [NodeId; 3] = [NodeId(1), NodeId(2), NodeId(3)];
/// How the three nodes write.
pub const ONE_SIDED: [Forwarding; 3] = [Forwarding::Never; 3];
pub const FORWARDED: [Forwarding; 3] = [Forwarding::Always; 3];
pub const MIXED: [Forwarding; 3] = [Forwarding::Always, Forwarding::Contended, Forwarding::Never];
const LEASE: Duration = Duration::from_millis(5);
const MAX_STEPS: usize = 5_000_000;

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

pub struct SimCluster {
    pub simulation: Simulation,
    pub random: SmallRng,
    pub log: Rc<Log>,
    pub cluster_state: ClusterState,
    pub processes: BTreeMap<NodeId, Process>,
    /// By node. They outlast its processes.
    pub disks: BTreeMap<NodeId, Disk>,
    settings: Settings,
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
            disks: nodes.iter().map(|&node| (node, Disk::default())).collect(),
            settings,
            have_old_leases_expired: Arc::default(),
        };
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
        self.simulation.step()
    }

    pub fn run_for(&mut self, steps: usize) {
        (0..steps).take_while(|_| self.step()).for_each(drop);
    }

    fn run_until(&mut self, what: &str, is_done: impl Fn(&Self) -> bool) {
        for _ in 0..MAX_STEPS {
            if is_done(self) {
                return;
            }
            assert!(self.step(), "nothing is left to happen before {what}");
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
        match process.liveness {
            Liveness::Crashed => *process = Process::new(&options, process.incarnation + 1),
            _ => process.liveness = Liveness::Up,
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
            let (incarnation, disk) = (Incarnation(incarnation), node.0.into());
            let Settings { arena_bytes, has_disks: has_data_dir, .. } = self.settings;
            (node, PresentNode { incarnation, disk, arena_bytes, has_data_dir, intent })
        };
        let sizes = |(node, process): (NodeId, &Process)| {
            let in_memory =
                Partition::all().map(|each| process.node_state.partition_bytes(each)).collect();
            let saved = self.disks[&node].sizes.latest(&self.cluster_state, node.0.into());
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
        };
        next_view(&self.cluster_state, &input, &Sizes(self.up().map(sizes).collect()))
            .map(|view| self.cluster_state = self.cluster_state.with_view(view))
            .is_some()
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
        let files = self.disks[&me].files_with(
            &self.cluster_state,
            me,
            loading.map(|(each, _)| each).collect(),
        );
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
            for (bytes, wanted) in files {
                let reader = Reader::new(&bytes[..]).unwrap();
                let loaded = epoch::load(&maintenance, reader, wanted).await.unwrap();
                change(&|report| report.note_load(wanted, loaded.out_of_room));
            }
            let note = |partition| change(&|report| report.done.insert(partition));
            let out_of_room = epoch::fill(&maintenance, filling, note).await;
            change(&|report| report.out_of_room.extend(out_of_room.iter()));
            drop(is_running);
        });
    }

    /// Saves what serves, and gives whether that counts. All members must be up, and no client at
    /// work.
    pub fn save(&mut self) -> bool {
        self.await_maintenance();
        while self.step() {}
        let id = SaveId {
            number: self.cluster_state.last_save_number() + 1,
            nonce: self.random.random(),
        };
        let mut synced = Vec::new();
        for node in self.members() {
            let (guard, mut bytes) =
                (self.process(node).store.as_ref().unwrap().freeze(), Vec::new());
            let header = Header { cluster: ClusterId(1), save: id, node };
            let (partitions, sizes) =
                write_copies(&mut bytes, header, &guard, &self.cluster_state.view).unwrap();
            let (disk, name) = (self.disks.get_mut(&node).unwrap(), u64::from(node.0));
            disk.files.retain(|&(kept, _)| {
                self.cluster_state.files().any(|(on, id, _)| (on, id) == (name, kept))
            });
            let used = disk.files.iter().map(|(_, bytes)| bytes.len()).sum::<usize>() + bytes.len();
            if disk.capacity_bytes.is_some_and(|capacity| used > capacity) {
                synced.push(Err(SaveError::Failed("the disk is full".into())));
                continue;
            }
            disk.files.push((id, bytes.into()));
            disk.sizes.insert(id, sizes, &self.cluster_state);
            synced.push(Ok(StepOutput { file: Some((name, partitions)), ..StepOutput::default() }));
        }
        let Ok(files) = files_to_record(&self.cluster_state.view, synced) else { return false };
        let epoch = self.cluster_state.view.epoch;
        self.cluster_state =
            self.cluster_state.with_save(Save { id, epoch, unix_seconds: 0, files });
        true
    }

    /// Has a node join all the holes in its arena.
    pub fn start_compaction(&mut self, node: NodeId) {
        let bytes = self.settings.arena_bytes;
        self.process(node).store.iter().for_each(|store| store.request_hole(bytes));
    }

    /// Reads every key, and checks all that has happened.
    pub fn check_history(&mut self) -> Verdict {
        let at_rest = self.check_at_rest();
        for node in self.members() {
            self.start_client(node, vec![Input::Get((0..history::KEYS).collect())]);
            self.await_clients();
            if !matches!(self.log.operations.borrow().last().unwrap().op.1, Output::Values(_)) {
                return Verdict::Other(format!(
                    "node {node} does not serve: {:?}",
                    self.log.errors.borrow().last()
                ));
            }
        }
        // With one copy, a key whose writer is cut off in mid-put is lost, and counted.
        let is_torn =
            self.processes.values().any(|process| process.node_state.stats().torn_slots > 0);
        let may_tear = self.cluster_state.view.placements[0].replicas.len() == 1;
        if !((is_torn && may_tear) || self.log.is_linearizable()) {
            return Verdict::NotLinearizable;
        }
        at_rest.err().map_or(Verdict::Linearizable, Verdict::Other)
    }

    /// Once all is quiet: whether the members' indexes and copies are alike, and nothing has leaked.
    pub fn check_at_rest(&mut self) -> Result<(), String> {
        self.await_clients();
        self.await_maintenance();
        while self.step() {}
        let stores: Vec<_> =
            self.members().iter().map(|node| self.processes[node].store.clone().unwrap()).collect();
        if stores.iter().any(|store| !store.has_whole_index() || store.state().has_leaks()) {
            return Err(
                "a node still lacks a part of its index, or has not reclaimed its memory".into()
            );
        }
        let (mut indexed_bytes, mut owned_pages) = (0, 0);
        let is_held = |&partition: &Partition| {
            stores.iter().any(|store| store.state().partition_bytes(partition) > 0)
        };
        for partition in Partition::all().filter(is_held) {
            let copy_on = |store: &Store| {
                let mut keys = BTreeMap::new();
                let outcome = store.freeze().for_each(
                    partition,
                    |locokv_store::Item { key, value, part, .. }| {
                        let pages = part.root_head().map_or(0, |head| head.pages);
                        assert!(keys.insert(key.to_vec(), (value.to_vec(), pages)).is_none());
                        Ok(())
                    },
                );
                outcome.map(|()| keys).map_err(|error| error.to_string())
            };
            let holders = stores[0].nodes_of(partition);
            let holders = stores.iter().filter(|store| holders.contains(&store.manager().node()));
            let copies = holders.map(copy_on).collect::<Result<Vec<_>, _>>()?;
            let digests: Vec<_> =
                stores.iter().map(|store| store.state().index_digest(partition)).collect();
            if copies.iter().any(|copy| *copy != copies[0])
                || digests.iter().any(|&digest| digest != digests[0])
            {
                return Err(format!("the copies or indexes of {partition:?} differ"));
            }
            owned_pages += copies[0].values().map(|(_, pages)| pages).sum::<u64>();
        }
        let pages = stores[0].state().stats().pages;
        if pages != owned_pages {
            return Err(format!("there are {pages} pages, and the roots own {owned_pages}"));
        }
        for partition in Partition::all() {
            let copies = self.cluster_state.view.placements[partition.index()].in_use().len();
            indexed_bytes += copies * stores[0].state().indexed_bytes(partition);
        }
        let used_bytes: u64 = stores.iter().map(|store| store.state().arena_used_bytes()).sum();
        if used_bytes == indexed_bytes as u64 {
            Ok(())
        } else {
            Err(format!("{used_bytes} bytes are in use, for {indexed_bytes} of slots"))
        }
    }
}
