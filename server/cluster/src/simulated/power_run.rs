//! A simulated cluster with clients and disks, and what a test of power cuts may do to it.
//!
//! Once the power has gone, every action does nothing. So a test is a plain sequence of them, and may be cut anywhere.

use std::rc::Rc;

use loco_core::NodeId;
use locokv_store::{Condition, Fault, SyncPolicy};
use rand::Rng;
use rand::seq::IndexedRandom;

use super::checker::Verdict;
use super::cluster::{FORWARDED, Liveness, MIXED, NODES, ONE_SIDED, Settings, SimCluster};
use super::durability::{History, Workload};

/// What goes with a power cut.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Loss {
    Nothing,
    /// This node stays away until the others serve.
    Node(NodeId),
    Disk(NodeId),
}

pub struct Run<W: Workload> {
    pub cluster: SimCluster,
    pub history: Rc<History<W>>,
    workload: W,
    last_id: u32,
}

pub fn settings(seed: u64, copies: usize, sync: SyncPolicy, fault: Option<Fault>) -> Settings {
    let (forwarding, maps_own_memory) =
        ([ONE_SIDED, FORWARDED, MIXED][seed as usize % 3], seed / 3 % 2 == 1);
    Settings { has_disks: true, sync, forwarding, maps_own_memory, ..Settings::new(copies, fault) }
}

impl<W: Workload> Run<W> {
    pub fn start(seed: u64, workload: W, settings: Settings) -> Self {
        let (mut cluster, history) =
            (SimCluster::with(&NODES, seed, settings), Rc::new(History::new(settings.sync)));
        let observed = history.clone();
        cluster.on_step = Some(Rc::new(move |cluster: &SimCluster| {
            observed.settle(|node| cluster.processes[&node].liveness != Liveness::Crashed)
        }));
        Self { cluster, history, workload, last_id: 0 }
    }

    pub fn start_client(&mut self, node: NodeId, inputs: Vec<W::Input>) {
        let Some(store) =
            self.cluster.processes[&node].store.clone().filter(|_| self.cluster.power.is_on())
        else {
            return;
        };
        let (history, workload) = (self.history.clone(), self.workload);
        self.cluster.start_task(node, async move |worker, _| {
            for input in inputs {
                history.record(workload, (&store, worker), input, false).await;
                worker.thread().yield_now().await;
            }
        });
    }

    /// A client on each member, with so many operations.
    pub fn start_clients(&mut self, operations: u32) {
        for node in self.cluster.members() {
            let ids = self.last_id + 1..=self.last_id + operations;
            self.last_id += operations;
            let inputs = ids.map(|id| self.workload.draw(&mut self.cluster.random, id)).collect();
            self.start_client(node, inputs);
            self.cluster.start_compaction(node);
        }
    }

    pub fn run_a_while(&mut self, most: usize) {
        let steps = self.cluster.random.random_range(0..most);
        self.cluster.run_for(steps);
    }

    /// Until all that the clients have done is durable.
    pub fn await_log(&mut self) {
        let history = self.history.clone();
        self.cluster.run_until("the log catches up", |cluster| {
            cluster.are_clients_done() && history.is_settled()
        });
    }

    pub fn save(&mut self) -> bool {
        let began = self.history.tick();
        let is_saved = self.cluster.power.is_on() && self.cluster.save();
        if is_saved && self.cluster.cluster_state.view.worst_condition() == Condition::Serving {
            self.history.note_save(began);
        }
        is_saved
    }

    pub fn crash(&mut self, node: NodeId) {
        if self.cluster.power.is_on() {
            self.cluster.crash(node);
        }
    }

    pub fn revive(&mut self, node: NodeId) {
        if self.cluster.power.is_on() {
            self.without_cut(|run| run.cluster.revive(node));
        }
    }

    /// Gives whether there is a new view.
    pub fn change_view(&mut self, is_orderly: bool) -> bool {
        let is_new = self.cluster.plan(false);
        if is_new {
            self.cluster.close(is_orderly);
        }
        is_new && self.cluster.power.is_on() && self.cluster.recover(None)
    }

    /// Goes through views until the planner is content, and makes the saves that the log needs.
    pub fn settle(&mut self) {
        for _ in 0..100 {
            self.cluster.await_maintenance();
            let is_unlogged = self.cluster.cluster_state.view.unlogged().next().is_some();
            if !(self.change_view(true) || (is_unlogged && self.save())) {
                return;
            }
        }
        panic!("the views do not end");
    }

    pub fn draw_loss(&mut self) -> Loss {
        let node = *NODES.choose(&mut self.cluster.random).unwrap();
        *[Loss::Nothing, Loss::Node(node), Loss::Disk(node)]
            .choose(&mut self.cluster.random)
            .unwrap()
    }

    /// Cuts the power now, if it is still on. Then starts the nodes again, which will lose it after so many steps. A disk is
    /// lost only if every partition is on two.
    pub fn restart(&mut self, loss: Loss, steps: u64) {
        let view = &self.cluster.cluster_state.view;
        let has_two_disks = locokv_store::Partition::all().all(|partition| {
            let latest = view.sources.of(partition).iter().filter(|source| !source.is_behind);
            latest.count() >= 2 && view.members().count() == NODES.len()
        });
        self.cluster.power.cut_after(0);
        self.history.note_power_cut();
        NODES.into_iter().for_each(|node| self.cluster.crash(node));
        self.cluster.power.cut_after(u64::MAX);
        for node in NODES {
            let files = self.cluster.disks[&node].files.clone();
            files.lock().failure_chance = 0.0;
            files.lock().capacity_bytes = None;
            files.lose_unsynced();
            if loss == Loss::Disk(node) && has_two_disks {
                self.cluster.replace_disk(node);
            }
            if loss != Loss::Node(node) {
                self.cluster.revive(node);
            }
        }
        self.cluster.power.cut_after(steps);
        self.change_view(true);
        if let Loss::Node(node) = loss {
            self.settle();
            if has_two_disks && self.cluster.settings.sync.is_on() && self.cluster.power.is_on() {
                assert_eq!(
                    self.cluster.cluster_state.view.worst_condition(),
                    Condition::Serving,
                    "two nodes serve all"
                );
            }
            self.revive(node);
            self.change_view(true);
        }
        self.settle();
    }

    /// Reads every key, and gives whether that has been answered.
    pub fn read_all(&mut self) -> bool {
        let node = *self.cluster.members().choose(&mut self.cluster.random).unwrap();
        let (store, history, workload) = (
            self.cluster.processes[&node].store.clone().unwrap(),
            self.history.clone(),
            self.workload,
        );
        let is_read = Rc::new(std::cell::Cell::new(false));
        let outcome = is_read.clone();
        self.cluster.start_task(node, async move |worker, _| {
            outcome.set(history.record(workload, (&store, worker), W::read_all(), true).await);
        });
        self.cluster.await_clients();
        is_read.get()
    }

    /// Cuts the power, and checks what comes back.
    pub fn check_after_cut(mut self, loss: Loss) -> Verdict {
        self.restart(loss, u64::MAX);
        self.check()
    }

    pub fn check(mut self) -> Verdict {
        let at_rest = self.cluster.check_at_rest();
        let is_read = self.read_all();
        self.await_log();
        let errors = self.history.errors.take();
        if errors.iter().any(|error| matches!(error, locokv_store::Error::Damaged(_)))
            || !self.history.is_linearizable()
        {
            if self.cluster.settings.fault.is_none_or(|fault| fault == Fault::TinyPages) {
                println!("{}", self.history.describe());
            }
            return Verdict::NotLinearizable;
        } else if !is_read {
            return Verdict::Other(format!("the cluster does not serve: {:?}", errors.last()));
        }
        at_rest.err().map_or(Verdict::Linearizable, Verdict::Other)
    }

    /// A process that starts takes no steps of its own.
    fn without_cut(&mut self, action: impl FnOnce(&mut Self)) {
        let steps = self.cluster.power.steps_left();
        self.cluster.power.cut_after(u64::MAX);
        action(self);
        self.cluster.power.cut_after(steps);
    }
}
