//! What this node knows of the cluster. It is one structure under one lock, and does no I/O.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use loco_core::NodeId;

use super::ledger::{DiskId, Group, Incarnation, Ledger, majority_of};
use super::status::{Gossip, Status};
use locokv_store::{Epoch, Lease, Store};

/// A lease lasts this many ticks, and a peer that has not answered for as many is not heard.
/// Ticks count only while this process runs, so its own stalls are not blamed on others.
pub(super) const TICKS_A_LEASE: u32 = 8;

pub(super) struct State {
    pub me: NodeId,
    /// Up to date but for what [`Membership::gossip_for`](super::Membership) fills in.
    pub own: Status,
    pub peers: BTreeMap<NodeId, Peer>,
    pub group: Option<Arc<Group>>,
    /// A peer's group that this node may have to adopt.
    pub offered: Option<Arc<Group>>,
    pub ledger: Arc<Ledger>,
    pub lease: Arc<Lease>,
    pub lease_time: Duration,
    /// Whether a member that lives cannot be removed, as on shared memory.
    pub is_irrevocable: bool,
    pub forming: Option<Epoch>,
    pub running: Option<(Epoch, Store)>,
    pub has_served: bool,
    pub resignation: Option<Resignation>,
}

/// The last time that this node gave up leading, so that a better connected one could.
#[derive(Clone, Copy)]
pub(super) struct Resignation {
    pub epoch: Epoch,
    /// It is no candidate until then, by the lease clock.
    pub until: Duration,
}

#[derive(Default)]
pub(super) struct Peer {
    pub status: Option<Status>,
    /// The newest ledger that the processes before this one have said that they had stored, and where.
    pub stored_before: Option<(DiskId, u64)>,
    pub silent_ticks: u32,
    /// Whether nothing listens on its port.
    pub is_gone: bool,
    /// Why it cannot be in one cluster with this node, and for how many ticks that has been so.
    pub disagreement: Option<(String, u32)>,
    /// The last revision of our status that it has confirmed.
    pub told: u64,
    /// When we asked for the last lease that it granted.
    pub granted_to_us: Option<Duration>,
    /// When the last lease that we may have granted to it ends.
    pub granted_until: Duration,
}

impl Peer {
    /// The process before this one may have granted it a lease just now.
    pub fn new(lease_ends: Duration) -> Self {
        Self { granted_until: lease_ends, ..Self::default() }
    }

    /// Drops the status of a process that another has followed.
    pub fn forget_unless(&mut self, incarnation: Incarnation) {
        if let Some(old) = self.status.take_if(|known| known.incarnation != incarnation) {
            let same_disk = self.stored_before.filter(|&(disk, _)| disk == old.disk);
            self.stored_before = same_disk.max(Some((old.disk, old.stored_version)));
        }
    }

    pub fn heard(&self) -> Option<&Status> {
        let is_heard =
            self.silent_ticks < TICKS_A_LEASE && !self.is_gone && self.disagreement.is_none();
        self.status.as_ref().filter(|_| is_heard)
    }
}

impl State {
    pub fn majority(&self) -> usize {
        majority_of(self.peers.len() + 1)
    }

    /// This node and all that it hears.
    pub fn heard(&self) -> impl Iterator<Item = (NodeId, &Status)> + Clone {
        let others = self.peers.iter().filter_map(|(&node, peer)| Some((node, peer.heard()?)));
        [(self.me, &self.own)].into_iter().chain(others)
    }

    /// Those of [`State::heard`] that are in this node's Raft group.
    pub fn fellows(&self) -> impl Iterator<Item = (NodeId, &Status)> + Clone {
        self.heard().filter(|(_, status)| status.group == self.own.group)
    }

    pub fn last_status(&self, node: NodeId) -> Option<&Status> {
        if node == self.me { Some(&self.own) } else { self.peers[&node].status.as_ref() }
    }

    pub fn leader(&self) -> Option<NodeId> {
        let term = self.fellows().map(|(_, status)| status.raft.term).max()?;
        self.fellows()
            .find(|(_, status)| status.raft.leads && status.raft.term == term)
            .map(|(node, _)| node)
    }

    pub fn gossip_for(&self, peer: NodeId) -> Gossip {
        let theirs = self.peers[&peer].status.as_ref();
        Gossip {
            status: self.own.clone(),
            group: self
                .group
                .clone()
                .filter(|_| theirs.is_none_or(|theirs| theirs.group != self.own.group)),
            ledger: theirs
                .is_some_and(|theirs| theirs.version < self.own.version)
                .then(|| self.ledger.clone()),
            stored_before: self.peers[&peer].stored_before,
        }
    }

    /// Whether `status` is of a node that belongs to another cluster.
    pub fn is_foreign(&self, status: &Status) -> bool {
        self.own
            .group
            .zip(status.group)
            .is_some_and(|(ours, theirs)| ours.cluster != theirs.cluster)
    }

    /// Gives whether the ledger is new here.
    pub fn learn(&mut self, ledger: Arc<Ledger>) -> bool {
        if ledger.version <= self.ledger.version {
            return false;
        }
        let admitted = ledger.view.admitted(self.me, self.own.incarnation);
        if admitted != std::mem::replace(&mut self.own.admitted, admitted) {
            self.lease = Arc::new(Lease::new(self.is_irrevocable));
            self.peers.values_mut().for_each(|peer| peer.granted_to_us = None);
        }
        // Whoever has led it.
        if ledger.last_save_number() > self.ledger.last_save_number() {
            self.own.failed_save = None;
        }
        (self.own.version, self.ledger) = (ledger.version, ledger);
        self.extend_lease();
        true
    }
}
