//! Leases. A member grants one to any that it knows as a member, and holds one while a majority of
//! all nodes does so. Each view has a majority as members, and none of them serves it before its
//! grants to former members have run out. Any two majorities meet, so by then no former member has
//! a lease. Raft's leader has no part in this, and its death interrupts no lease.

use std::time::Duration;

use loco_core::NodeId;
use locokv_store::Epoch;

use super::local_state::{LocalState, Peer};
use crate::state::{MemberState, View};
use crate::status::Status;

/// A holder counts on this many percent of its lease, which allows for clocks that drift.
const TRUSTED_PERCENT: u32 = 90;

impl LocalState {
    pub fn grant(&mut self, node: NodeId, status: &Status, now: Duration) -> bool {
        let admitted = self.cluster_state.view.admitted(node, status.incarnation);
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

    pub fn extend_lease(&self) {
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
    pub fn have_old_leases_expired(&self, view: &View, now: Duration) -> bool {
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
            let has_left = view
                .nodes
                .get(node)
                .is_some_and(|record| matches!(record.state, MemberState::Left(_)));
            !has_left || peer.is_gone || peer.status.is_none() || self.has_closed(view, *node)
        };
        !self.is_irrevocable || self.peers.iter().all(is_done)
    }

    /// Whether a node that is no member of `view` has said that it runs no epoch that it was one in.
    fn has_closed(&self, view: &View, node: NodeId) -> bool {
        let Some((record, status)) = view.nodes.get(&node).zip(self.last_status(node)) else {
            return !view.nodes.contains_key(&node);
        };
        match record.state {
            MemberState::Removed(since) | MemberState::Left(since)
                if status.incarnation == record.incarnation =>
            {
                status.closed_before >= since
            }
            // A later process has its port. An earlier one could have told us nothing of this view.
            _ => status.version >= self.cluster_state.version,
        }
    }
}
