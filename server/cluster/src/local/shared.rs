//! The lock on the local state, and the two ways to wait for a change to it.
//!
//! Threads wait on a condition variable. The election is a task, so it waits on a `Notify`.

use std::sync::Arc;
use std::time::Duration;

use loco_core::Host;
use locokv_store::Lease;
use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::Notify;
use tokio::sync::futures::Notified;

use super::local_state::LocalState;
use crate::state::ClusterState;
use crate::status::Status;

pub(crate) struct SharedState {
    local: Mutex<LocalState>,
    /// This node's status or its cluster state has changed.
    changed: Condvar,
    /// The election may have something to decide.
    wake: Notify,
    /// Told to stop forming an epoch that a later view has replaced.
    host: Arc<Host>,
}

impl SharedState {
    pub fn new(local: LocalState, host: Arc<Host>) -> Self {
        Self { local: Mutex::new(local), changed: Condvar::new(), wake: Notify::new(), host }
    }

    pub fn lock(&self) -> MutexGuard<'_, LocalState> {
        self.local.lock()
    }

    /// Waits for a change, for no longer than `timeout`.
    pub fn wait_for(&self, local: &mut MutexGuard<'_, LocalState>, timeout: Duration) {
        self.changed.wait_for(local, timeout);
    }

    pub fn wait_while(
        &self,
        local: &mut MutexGuard<'_, LocalState>,
        condition: impl FnMut(&mut LocalState) -> bool,
    ) {
        self.changed.wait_while(local, condition);
    }

    /// Wakes the threads that wait for a change, so that each peer is pinged at once.
    pub fn wake_threads(&self) {
        self.changed.notify_all();
    }

    pub fn wake_election(&self) {
        self.wake.notify_one();
    }

    /// Completes after [`SharedState::wake_election`].
    pub fn election_woken(&self) -> Notified<'_> {
        self.wake.notified()
    }

    /// Has the peers told of this node's status at once, and the election look at it.
    pub fn announce(&self, local: &mut LocalState) {
        local.own.revision += 1;
        self.wake_threads();
        self.wake_election();
    }

    /// Gives the cluster state as of the change.
    pub fn change_status(&self, change: impl FnOnce(&mut Status)) -> Arc<ClusterState> {
        let mut local = self.lock();
        change(&mut local.own);
        self.announce(&mut local);
        local.cluster_state.clone()
    }

    /// Takes on a committed cluster state, if it is newer than the one here.
    pub fn learn(&self, cluster_state: Arc<ClusterState>) {
        self.learn_locked(&mut self.lock(), cluster_state);
    }

    pub fn learn_locked(&self, local: &mut LocalState, cluster_state: Arc<ClusterState>) {
        if replace_cluster_state(local, cluster_state) {
            if let Some(epoch) =
                local.forming.filter(|&epoch| epoch < local.cluster_state.view.epoch)
            {
                self.host.give_up(epoch.0);
            }
            self.announce(local);
        }
    }
}

/// Gives whether the cluster state is new here.
fn replace_cluster_state(local: &mut LocalState, cluster_state: Arc<ClusterState>) -> bool {
    if cluster_state.version <= local.cluster_state.version {
        return false;
    }
    let admitted = cluster_state.view.admitted(local.me, local.own.incarnation);
    if admitted != std::mem::replace(&mut local.own.admitted, admitted) {
        local.lease = Arc::new(Lease::new(local.is_irrevocable));
        local.peers.values_mut().for_each(|peer| peer.granted_to_us = None);
    }
    // Whoever has led it.
    if cluster_state.last_save_number() > local.cluster_state.last_save_number() {
        local.own.failed_save = None;
    }
    (local.own.version, local.cluster_state) = (cluster_state.version, cluster_state);
    local.extend_lease();
    true
}
