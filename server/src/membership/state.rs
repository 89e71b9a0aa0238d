//! What this node knows of the cluster. It is one structure under one lock, and does no I/O.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use loco_core::NodeId;

use super::ledger::{Group, Ledger, Standing, View, majority_of};
use super::status::{Gossip, Status};
use crate::store::{Epoch, Lease, Store};

/// A lease lasts this many ticks, and a peer that has not answered for as many is not heard.
/// Ticks count only while this process runs, so its own stalls are not blamed on others.
pub(super) const TICKS_A_LEASE: u32 = 8;
/// A holder counts on this many percent of its lease, which allows for clocks that drift.
const TRUSTED_PERCENT: u32 = 90;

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
}

#[derive(Default)]
pub(super) struct Peer {
    pub status: Option<Status>,
    pub silent_ticks: u32,
    /// Whether nothing listens on its port.
    pub is_gone: bool,
    /// Why it cannot be in one cluster with this node, and for how many ticks that has been so.
    pub disagreement: Option<(String, u32)>,
    /// The last revision of our status that it has confirmed.
    pub told: u64,
    /// When we asked for the last lease that it granted.
    granted_to_us: Option<Duration>,
    /// When the last lease that we may have granted to it ends.
    granted_until: Duration,
}

impl Peer {
    /// The process before this one may have granted it a lease just now.
    pub fn new(lease_ends: Duration) -> Self {
        Self { granted_until: lease_ends, ..Self::default() }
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
        (self.own.version, self.ledger) = (ledger.version, ledger);
        self.extend_lease();
        true
    }
}

/// Leases. A member grants one to any that it knows as a member, and holds one while a majority of
/// all nodes does so. Each view has a majority as members, and none of them serves it before its
/// grants to former members have run out. Any two majorities meet, so by then no former member has
/// a lease. Raft's leader has no part in this, and its death interrupts no lease.
impl State {
    pub fn grant(&mut self, node: NodeId, status: &Status, now: Duration) -> bool {
        let admitted = self.ledger.view.admitted(node, status.incarnation);
        let grants =
            self.own.admitted.is_some() && admitted.is_some() && admitted == status.admitted;
        if grants {
            self.peers.get_mut(&node).expect("a peer").granted_until = now + self.lease_time;
        }
        grants
    }

    /// `node` has granted what we asked at `asked_at`, for our membership from `admitted` on.
    pub fn note_grant(&mut self, node: NodeId, admitted: Option<Epoch>, asked_at: Duration) {
        if admitted == self.own.admitted {
            self.peers.get_mut(&node).expect("a peer").granted_to_us = Some(asked_at);
            self.extend_lease();
        }
    }

    fn extend_lease(&self) {
        let trusted = self.lease_time * TRUSTED_PERCENT / 100;
        let grants = self.peers.values().filter_map(|peer| Some(peer.granted_to_us? + trusted));
        let mut ends: Vec<_> = grants.chain([Duration::MAX]).collect();
        ends.sort_unstable();
        if let Some(&end) =
            ends.iter().nth_back(self.majority() - 1).filter(|_| self.own.admitted.is_some())
        {
            self.lease.extend(end);
        }
    }

    /// Whether no node outside `view` can still serve on the strength of a grant of ours.
    pub fn has_outwaited(&self, view: &View, now: Duration) -> bool {
        let mut outsiders =
            self.peers.iter().filter(|(node, _)| !view.members().any(|member| member == **node));
        self.is_irrevocable
            || outsiders
                .all(|(&node, peer)| peer.granted_until <= now || self.has_closed(view, node))
    }

    /// Whether each node that has left `view` has stopped writing to memory that cannot be revoked.
    /// One that was removed had exited by then.
    pub fn have_leavers_closed(&self, view: &View) -> bool {
        let is_done = |(node, peer): (&NodeId, &Peer)| {
            let has_left =
                view.seats.get(node).is_some_and(|seat| matches!(seat.standing, Standing::Left(_)));
            !has_left || peer.is_gone || peer.status.is_none() || self.has_closed(view, *node)
        };
        !self.is_irrevocable || self.peers.iter().all(is_done)
    }

    /// Whether a node that is no member of `view` has said that it runs no epoch that it was one in.
    fn has_closed(&self, view: &View, node: NodeId) -> bool {
        let Some((seat, status)) = view.seats.get(&node).zip(self.last_status(node)) else {
            return !view.seats.contains_key(&node);
        };
        match seat.standing {
            Standing::Removed(since) | Standing::Left(since)
                if status.incarnation == seat.incarnation =>
            {
                status.closed_before >= since
            }
            // A later process has its port. An earlier one could have told us nothing of this view.
            _ => status.version >= self.ledger.version,
        }
    }
}
