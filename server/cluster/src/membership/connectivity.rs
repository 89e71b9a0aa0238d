//! Who hears whom, and so who can stay a member when links fail.
//!
//! Removing a sound node in the place of a faulty one leaves some partitions with the faulty node
//! alone. So the leader waits a lease before it removes a member that anyone still hears, since a
//! node that has lost one peer is often about to lose the rest. That goes for the leader too: one
//! that no longer receives can still send a proposal, and the next leader would commit it. After
//! the wait, those stay who hear the most peers.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use loco_core::NodeId;

use super::ledger::DiskId;
use super::state::State;
use super::status::{Intent, Status};

/// The leader, and as many voters as all hear each other. Members have the first claim.
pub(super) fn in_touch<'a>(
    state: &'a State,
    voters: &[BTreeSet<DiskId>],
) -> BTreeMap<NodeId, &'a Status> {
    let is_voter = |status: &Status| voters.iter().all(|voters| voters.contains(&status.disk));
    let mut candidates: Vec<_> = state.fellows().filter(|&(_, status)| is_voter(status)).collect();
    candidates.sort_by_key(|&(node, status)| {
        let reach = Reverse(status.hears.len());
        (node != state.me, !is_member(state, node, status), reach, status.intent != Intent::Stay)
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

/// Whether some node still hears a member that is not [in touch](in_touch) with the rest.
pub(super) fn is_disputed(state: &State, voters: &[BTreeSet<DiskId>]) -> bool {
    let is_heard = |member: NodeId| {
        let Some(peer) = state.peers.get(&member) else { return false };
        match peer.heard() {
            Some(status) => status.group == state.own.group && is_member(state, member, status),
            // On one host a refused connection needs no second witness. Between hosts, a firewall may refuse.
            None if peer.is_gone && state.is_irrevocable => false,
            None => state.fellows().any(|(_, status)| status.hears.contains(&member)),
        }
    };
    let present = in_touch(state, voters);
    state.ledger.view.members().any(|node| !present.contains_key(&node) && is_heard(node))
}

/// Whether some other node hears at least two peers more than this one does. One lost link has two
/// ends, and says nothing about which is at fault.
pub(super) fn is_poorly_connected(state: &State) -> bool {
    state.fellows().any(|(_, status)| status.hears.len() >= state.own.hears.len() + 2)
}

fn is_member(state: &State, node: NodeId, status: &Status) -> bool {
    state.ledger.view.admitted(node, status.incarnation).is_some()
}
