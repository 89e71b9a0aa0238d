//! Who hears whom, and so who can stay a member when links fail.
//!
//! Removing a healthy node in the place of a faulty one leaves some partitions with the faulty node
//! alone. So the leader waits a lease before it removes a member that anyone still hears, since a
//! node that has lost one peer is often about to lose the rest. That goes for the leader too: one
//! that no longer receives can still send a proposal, and the next leader would commit it. After
//! the wait, those stay who hear the most peers.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use loco_core::NodeId;

use crate::local::LocalState;
use crate::state::DiskId;
use crate::status::{Intent, Status};

/// The leader, and as many voters as all hear each other. Members have the first claim.
pub(super) fn fully_connected<'a>(
    local: &'a LocalState,
    voters: &[BTreeSet<DiskId>],
) -> BTreeMap<NodeId, &'a Status> {
    let is_voter = |status: &Status| voters.iter().all(|voters| voters.contains(&status.disk));
    let mut candidates: Vec<_> =
        local.heard_in_group().filter(|&(_, status)| is_voter(status)).collect();
    candidates.sort_by_key(|&(node, status)| {
        let reach = Reverse(status.hears.len());
        (node != local.me, !is_member(local, node, status), reach, status.intent != Intent::Stay)
    });
    let mut chosen = BTreeMap::<NodeId, &Status>::new();
    for (node, status) in candidates {
        if chosen
            .iter()
            .all(|(other, theirs)| status.hears.contains(other) && theirs.hears.contains(&node))
        {
            chosen.insert(node, status);
        }
    }
    chosen
}

/// Whether some node still hears a member that is not [fully connected](fully_connected) to the
/// rest.
pub(super) fn is_disputed(local: &LocalState, voters: &[BTreeSet<DiskId>]) -> bool {
    let is_heard = |member: NodeId| {
        let Some(peer) = local.peers.get(&member) else { return false };
        match peer.heard() {
            Some(status) => status.group == local.own.group && is_member(local, member, status),
            // On one host a refused connection needs no confirmation. Between hosts, a firewall may
            // refuse.
            None if peer.is_gone && local.is_irrevocable => false,
            None => local.heard_in_group().any(|(_, status)| status.hears.contains(&member)),
        }
    };
    let present = fully_connected(local, voters);
    local.cluster_state.view.members().any(|node| !present.contains_key(&node) && is_heard(node))
}

/// Whether some other node hears at least two peers more than this one does. One lost link has two
/// ends, and says nothing about which is at fault.
pub(super) fn is_poorly_connected(local: &LocalState) -> bool {
    local.heard_in_group().any(|(_, status)| status.hears.len() >= local.own.hears.len() + 2)
}

fn is_member(local: &LocalState, node: NodeId, status: &Status) -> bool {
    local.cluster_state.view.admitted(node, status.incarnation).is_some()
}
