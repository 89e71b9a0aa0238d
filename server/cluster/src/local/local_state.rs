//! What this node knows of the cluster. It is one structure under one lock, and does no I/O.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use loco_core::{FabricKind, NodeId};
use locokv_store::{Epoch, Lease, Store, lease_clock};

use crate::config::{Config, TICKS_PER_LEASE};
use crate::journal::Journal;
use crate::state::{ClusterState, DiskId, Group, Incarnation, majority_of};
use crate::status::{Gossip, Intent, RaftStatus, Status, Traffic};

pub(crate) struct LocalState {
    pub me: NodeId,
    /// Up to date but for the figures that `Gauges::refresh` fills in.
    pub own: Status,
    pub peers: BTreeMap<NodeId, Peer>,
    pub group: Option<Arc<Group>>,
    /// A peer's group that this node may have to adopt.
    pub offered: Option<Arc<Group>>,
    pub cluster_state: Arc<ClusterState>,
    pub lease: Arc<Lease>,
    pub lease_time: Duration,
    /// Whether a member that lives cannot be removed, as on shared memory.
    pub is_irrevocable: bool,
    pub forming: Option<Epoch>,
    pub running: Option<(Epoch, Store)>,
    pub has_served: bool,
    pub step_down: Option<StepDown>,
}

/// The last time that this node gave up leading, so that a better connected one could.
#[derive(Clone, Copy)]
pub(crate) struct StepDown {
    pub epoch: Epoch,
    /// It is no candidate until then, by the lease clock.
    pub until: Duration,
}

#[derive(Default)]
pub(crate) struct Peer {
    pub status: Option<Status>,
    /// The newest cluster state that the processes before this one have said that they had stored,
    /// and where.
    pub stored_before: Option<(DiskId, u64)>,
    pub silent_ticks: u32,
    /// Whether nothing listens on its port.
    pub is_gone: bool,
    /// Why it cannot be in one cluster with this node, and for how many ticks that has been so.
    pub disagreement: Option<(String, u32)>,
    /// The last revision of our status that it has confirmed.
    pub acked_revision: u64,
    /// When we asked for the last lease that it granted.
    pub granted_to_us: Option<Duration>,
    /// When the last lease that we may have granted to it ends.
    pub granted_until: Duration,
}

impl Peer {
    /// The process before this one may have granted it a lease just now.
    fn new(lease_ends: Duration) -> Self {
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
            self.silent_ticks < TICKS_PER_LEASE && !self.is_gone && self.disagreement.is_none();
        self.status.as_ref().filter(|_| is_heard)
    }
}

impl LocalState {
    pub fn new(config: &Config, journal: &Journal) -> Self {
        let (me, is_irrevocable) = (config.cluster.node, config.cluster.fabric == FabricKind::Shm);
        let (disk, group, cluster_state) = journal
            .read(|stored| (stored.disk, stored.group.clone(), stored.cluster_state.clone()));
        let others = config.cluster.nodes().into_iter().filter(|&node| node != me);
        Self {
            me,
            own: Status {
                incarnation: Incarnation(rand::random()),
                sequence: 0,
                revision: 0,
                disk,
                has_data_dir: config.data_dir.is_some(),
                sync: config.sync,
                wal: Default::default(),
                loaded_percent: None,
                arena_bytes: config.store.arena_bytes,
                used_bytes: 0,
                sizes: Arc::default(),
                stored_version: journal.stored_version(),
                traffic: Traffic::default(),
                unsaved_changes: 0,
                hears: Vec::new(),
                group: group.as_ref().map(|group| group.id),
                raft: RaftStatus::default(),
                version: cluster_state.version,
                admitted: None,
                closed_before: Epoch(0),
                report: None,
                intent: Intent::Stay,
                is_saving: false,
                failed_save: None,
            },
            peers: others.map(|node| (node, Peer::new(lease_clock() + config.lease))).collect(),
            group,
            offered: None,
            cluster_state,
            lease: Arc::new(Lease::new(is_irrevocable)),
            lease_time: config.lease,
            is_irrevocable,
            forming: None,
            running: None,
            has_served: false,
            step_down: None,
        }
    }

    pub fn majority(&self) -> usize {
        majority_of(self.peers.len() + 1)
    }

    /// This node and all that it hears.
    pub fn heard(&self) -> impl Iterator<Item = (NodeId, &Status)> + Clone {
        let others = self.peers.iter().filter_map(|(&node, peer)| Some((node, peer.heard()?)));
        [(self.me, &self.own)].into_iter().chain(others)
    }

    /// Those of [`LocalState::heard`] that are in this node's Raft group.
    pub fn heard_in_group(&self) -> impl Iterator<Item = (NodeId, &Status)> + Clone {
        self.heard().filter(|(_, status)| status.group == self.own.group)
    }

    pub fn last_status(&self, node: NodeId) -> Option<&Status> {
        if node == self.me { Some(&self.own) } else { self.peers[&node].status.as_ref() }
    }

    pub fn leader(&self) -> Option<NodeId> {
        let term = self.heard_in_group().map(|(_, status)| status.raft.term).max()?;
        self.heard_in_group()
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
            cluster_state: theirs
                .is_some_and(|theirs| theirs.version < self.own.version)
                .then(|| self.cluster_state.clone()),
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
}
