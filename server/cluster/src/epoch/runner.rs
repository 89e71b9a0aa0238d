//! The thread that follows the views: it ends each epoch's store, and starts the next.

use std::cell::Cell;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use loco_core::{Error, Host, NodeId};
use locokv_store::{
    Condition, EpochConfig, FreezeGuard, NodeState, Store, SyncPolicy, lease_clock,
};

use super::event::{EpochEvent, EpochEventSender};
use crate::config::Config;
use crate::data_dir::{DataDir, START_OVER_FILE};
use crate::disk::Disk;
use crate::fatal::FatalSender;
use crate::local::SharedState;
use crate::state::{ClusterState, MemberState, View};
use crate::status::Report;

const POLL: Duration = Duration::from_millis(1);
const RETRIES: u32 = 2;

pub(crate) struct EpochRunner {
    config: Arc<Config>,
    shared: Arc<SharedState>,
    host: Arc<Host>,
    node_state: NodeState,
    directory: Option<Arc<DataDir>>,
    failures: FatalSender,
    workers: Vec<EpochEventSender>,
    /// How many epochs in a row have failed to start through this node's own fault.
    failed_starts: Cell<u32>,
}

struct Running {
    cluster_state: Arc<ClusterState>,
    store: Store,
    _halt: Option<FreezeGuard>,
}

impl EpochRunner {
    pub fn new(
        config: Arc<Config>,
        shared: Arc<SharedState>,
        host: Arc<Host>,
        node_state: NodeState,
        directory: Option<Arc<DataDir>>,
        failures: FatalSender,
        workers: Vec<EpochEventSender>,
    ) -> Self {
        Self {
            config,
            shared,
            host,
            node_state,
            directory,
            failures,
            workers,
            failed_starts: Cell::new(0),
        }
    }

    pub fn run(self) {
        let (mut running, mut last) = (None, Arc::<ClusterState>::default());
        loop {
            let mut local = self.shared.lock();
            self.shared
                .wait_while(&mut local, |local| local.cluster_state.view.epoch <= last.view.epoch);
            drop(local);
            running.take().into_iter().for_each(|running| self.end(running));

            let mut local = self.shared.lock();
            let (cluster_state, group) = (local.cluster_state.clone(), local.group.clone());
            let (view, epoch, placements) = (
                &cluster_state.view,
                cluster_state.view.epoch,
                cluster_state.view.placements.clone(),
            );
            (local.own.closed_before, local.own.report, local.own.loaded_percent) =
                (epoch, None, None);
            local.forming = local.own.admitted.map(|_| epoch);
            let epoch_config = local.own.admitted.zip(group).map(|(admitted, group)| {
                let (shared, cluster_state) = (self.shared.clone(), cluster_state.clone());
                let have_old_leases_expired = Arc::new(move || {
                    shared.lock().have_old_leases_expired(&cluster_state.view, lease_clock())
                });
                EpochConfig {
                    epoch,
                    admitted,
                    hash_seed: group.hash_seed,
                    placements,
                    sync: view.sync,
                    stored_copies: view.stored_copies(),
                    lease: local.lease.clone(),
                    have_old_leases_expired,
                }
            });
            let has_served = local.has_served;
            self.shared.announce(&mut local);
            drop(local);
            if has_served || epoch_config.is_some() {
                log_change(self.config.cluster.node, &last.view, view, self.config.sync);
            }
            running =
                epoch_config.and_then(|epoch_config| self.begin(&cluster_state, epoch_config));
            last = cluster_state;
        }
    }

    fn begin(
        &self,
        cluster_state: &Arc<ClusterState>,
        epoch_config: EpochConfig,
    ) -> Option<Running> {
        let view = &cluster_state.view;
        let is_current = || self.shared.lock().cluster_state.view.epoch == view.epoch;
        while !self.shared.lock().have_leavers_closed(view) {
            is_current().then(|| std::thread::sleep(POLL))?;
        }
        let formed =
            self.host.form(view.epoch.0, &view.members().collect::<Vec<_>>()).and_then(|manager| {
                Store::recover(&self.node_state, manager, self.config.store.clone(), epoch_config)
            });
        let mut local = self.shared.lock();
        local.forming = None;
        local.own.report =
            Some(Report { epoch: view.epoch, is_broken: formed.is_err(), ..Report::default() });
        local.running = formed.as_ref().ok().map(|store| (view.epoch, store.clone()));
        local.has_served |= formed.is_ok();
        let has_served = local.has_served;
        drop(local);
        // An operator's consent that was not needed now must not apply to a later loss.
        self.directory
            .iter()
            .filter(|_| formed.is_ok())
            .for_each(|directory| directory.remove(START_OVER_FILE));
        let store = match formed {
            Ok(store) => store,
            Err(error) => {
                // The others must not wait for us.
                self.host.give_up(view.epoch.0);
                match is_current() && is_local_fault(&error) {
                    // Once this process has gone, the others can go on without it.
                    true if !has_served
                        || self.failed_starts.replace(self.failed_starts.get() + 1) >= RETRIES =>
                    {
                        self.failures.send(error.into())
                    }
                    true => tracing::warn!(
                        epoch = view.epoch.0,
                        "cannot start epoch {}: {error}",
                        view.epoch
                    ),
                    false => tracing::info!(
                        epoch = view.epoch.0,
                        "epoch {} did not start: {error}",
                        view.epoch
                    ),
                }
                self.shared.announce(&mut self.shared.lock());
                return None;
            }
        };
        self.failed_starts.set(0);
        if view.halt.is_some() {
            store.manager().expect_losses();
        }
        let halt = view.halt.map(|_| store.freeze());
        let _all_done = self.broadcast(|| EpochEvent::Begin(store.clone())).recv();
        self.shared.announce(&mut self.shared.lock());
        Some(Running { cluster_state: cluster_state.clone(), store, _halt: halt })
    }

    fn end(&self, Running { cluster_state, store, _halt }: Running) {
        let deadline = Instant::now() + self.config.store.timeout;
        let wait_until = |is_done: &mut dyn FnMut() -> bool| {
            while !is_done() && Instant::now() < deadline {
                self.expel_removed_nodes(&cluster_state.view, &store);
                std::thread::sleep(POLL);
            }
        };
        store.manager().expect_losses();
        let finished = self.broadcast(|| EpochEvent::Finish);
        wait_until(&mut || finished.try_recv() == Err(mpsc::TryRecvError::Disconnected));
        wait_until(&mut store.announce_finished());
        self.shared.lock().running = None;
        store.close();
        let _all_done = self.broadcast(|| EpochEvent::End).recv();
    }

    /// Stops waiting for those who will not answer, which is everyone if this node is removed itself.
    fn expel_removed_nodes(&self, old: &View, store: &Store) {
        let (me, cluster_state) =
            (store.manager().node(), self.shared.lock().cluster_state.clone());
        let is_removed = |node| {
            let (was, now) = (old.nodes[&node], cluster_state.view.nodes[&node]);
            now.incarnation != was.incarnation
                || (now.state != was.state && !matches!(now.state, MemberState::Left(_)))
        };
        let others = old.members().filter(|&node| node != me);
        others
            .filter(|&node| is_removed(node) || is_removed(me))
            .for_each(|node| store.manager().expel(node));
    }

    /// The receiver is disconnected once all threads have acknowledged the event.
    fn broadcast(&self, event: impl Fn() -> EpochEvent) -> mpsc::Receiver<()> {
        let (ack, all_done) = mpsc::channel();
        // A thread that has ended has no driver left.
        self.workers.iter().for_each(|thread| drop(thread.send((event(), ack.clone()))));
        all_done
    }
}

/// Whether the error is of this node's own making, and trying again would not help.
fn is_local_fault(error: &Error) -> bool {
    use std::io::ErrorKind::{
        BrokenPipe, ConnectionAborted, ConnectionRefused, ConnectionReset, TimedOut, UnexpectedEof,
        WouldBlock,
    };
    let of_a_peer = [
        BrokenPipe,
        ConnectionAborted,
        ConnectionRefused,
        ConnectionReset,
        TimedOut,
        UnexpectedEof,
        WouldBlock,
        // A peer that has gone on refuses our queues.
        std::io::ErrorKind::PermissionDenied,
    ];
    match error {
        Error::System { cause, .. } => !of_a_peer.contains(&cause.kind()),
        Error::Config(_) => true,
        _ => false,
    }
}

fn log_change(me: NodeId, old: &View, new: &View, own_sync: SyncPolicy) {
    if new.sync < own_sync {
        let (own, weakest) = (own_sync.name(), new.sync.name());
        tracing::warn!(
            node = me.0,
            "this node's `wal.sync` is {own}, but another's is {weakest}, and the cluster follows the weakest"
        );
    }
    for node in
        old.members().filter(|node| matches!(new.nodes[node].state, MemberState::Removed(_)))
    {
        tracing::warn!(
            node = me.0,
            peer = node.0,
            "node {node} was removed from the cluster, since it did not answer"
        );
    }
    let since_old = |count: fn(&View) -> u64| count(new).saturating_sub(count(old));
    let (rolled_back, emptied) =
        (since_old(|view| view.rolled_back), since_old(|view| view.emptied));
    let reloaded = since_old(|view| view.reloaded);
    if rolled_back > 0 && !old.nodes.is_empty() {
        tracing::warn!(
            node = me.0,
            reloaded = rolled_back,
            "{rolled_back} partitions were in no node's memory, and come back as they were last {}. Later writes to them, if any, are lost",
            if old.sync.is_on() { "logged" } else { "saved" }
        );
    } else if reloaded > 0 && !old.nodes.is_empty() {
        tracing::info!(
            node = me.0,
            reloaded,
            "{reloaded} partitions come back from files that have all their writes"
        );
    }
    let waiting = new.placements.iter().filter(|each| each.condition == Condition::NoRoom).count();
    if waiting > 0 {
        tracing::error!(
            node = me.0,
            waiting,
            "{waiting} partitions stay in their snapshot, since no node has room for them. Nothing is lost. Restart the nodes with more `memory`, or delete other keys by name"
        );
    }
    if emptied > 0 && !old.nodes.is_empty() {
        tracing::warn!(
            node = me.0,
            emptied,
            "{emptied} partitions were in no node's memory and on no disk, and come back empty"
        );
    }
    let members: Vec<_> = new.members().map(|node| node.to_string()).collect();
    let filling = new.placements.iter().filter(|placement| placement.is_filling());
    let doing = match (new.halt, filling.count()) {
        (Some(_), _) => "; writes have stopped for a node to leave".into(),
        (None, 0) => String::new(),
        (None, count) => format!("; copying {count} partitions"),
    };
    tracing::info!(
        node = me.0,
        epoch = new.epoch.0,
        "epoch {}: the members are {}{doing}",
        new.epoch,
        members.join(", ")
    );
}
