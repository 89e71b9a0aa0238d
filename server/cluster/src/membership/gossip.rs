//! Each node pings each other one, every tick and whenever it has news. A ping carries both nodes'
//! status, and renews the sender's lease.

use std::io;
use std::sync::Arc;

use loco_core::{Error, Link, NodeId};

use super::calls::Request;
use super::state::{State, TICKS_A_LEASE};
use super::status::{Gossip, PartitionSizes};
use super::{Membership, snapshots};
use locokv_store::{Partition, lease_clock};

const FOREIGN: &str = "its `data_dir` and this node's belong to different clusters of one name. \
    Start the node that is wrong with an empty `data_dir`";

impl Membership {
    pub(super) fn keep_pinging(self: Arc<Self>, peer: NodeId) {
        let mut link = None;
        loop {
            let (revision, had_link) = (self.state.lock().own.revision, link.is_some());
            link = link
                .map_or_else(|| self.dial(peer), Some)
                .and_then(|link| self.ping(peer, link).ok());
            let mut state = self.state.lock();
            // After a link has broken, dialing at once tells whether the process has ended.
            if state.own.revision == revision && (link.is_some() || !had_link) {
                self.news.wait_for(&mut state, self.tick());
            }
        }
    }

    fn dial(&self, node: NodeId) -> Option<Link> {
        let dialed = self.host.call(node);
        let mut state = self.state.lock();
        let peer = state.peers.get_mut(&node).expect("a peer");
        match &dialed {
            Err(Error::Mismatch { reason, .. }) => {
                peer.disagreement.get_or_insert((reason.clone(), 0));
            }
            Err(error) => {
                peer.is_gone |= matches!(error, Error::System { cause, .. } if cause.kind() == io::ErrorKind::ConnectionRefused);
                // A peer that has given up must not count against us once we have outlasted it.
                peer.disagreement.take_if(|(_, ticks)| *ticks > 2 * TICKS_A_LEASE);
            }
            Ok(_) => {}
        }
        self.review_hearing(&mut state);
        dialed.ok()
    }

    fn ping(&self, node: NodeId, mut link: Link) -> io::Result<Link> {
        let (asked_at, ours) = (lease_clock(), self.gossip_for(&mut self.state.lock(), node));
        let (admitted, revision) = (ours.status.admitted, ours.status.revision);
        link.set_patience(Some(self.config.lease))?;
        link.send(&Request::Ping(Box::new(ours)))?;
        let (theirs, is_granted): (Gossip, bool) = link.receive()?;

        let mut state = self.state.lock();
        let is_foreign = state.is_foreign(&theirs.status);
        let peer = state.peers.get_mut(&node).expect("a peer");
        (peer.silent_ticks, peer.is_gone, peer.told) = (0, false, revision);
        peer.disagreement =
            is_foreign.then(|| peer.disagreement.take().unwrap_or((FOREIGN.into(), 0)));
        peer.forget_unless(theirs.status.incarnation);
        if peer.status.is_none() {
            peer.status = Some(theirs.status.clone());
            self.announce(&mut state);
        }
        self.take_in(&mut state, node, theirs);
        if is_granted {
            state.note_grant(node, admitted, asked_at);
        }
        self.review_hearing(&mut state);
        Ok(link)
    }

    pub(super) fn answer_ping(&self, node: NodeId, theirs: Gossip) -> (Gossip, bool) {
        let (mut state, status) = (self.state.lock(), theirs.status.clone());
        // Only the process that answers at the node's address speaks for it.
        let peer = &state.peers[&node];
        if peer.status.as_ref().is_some_and(|known| known.incarnation == status.incarnation) {
            self.take_in(&mut state, node, theirs);
        } else {
            self.news.notify_all();
        }
        let is_granted = !state.is_foreign(&status) && state.grant(node, &status, lease_clock());
        (self.gossip_for(&mut state, node), is_granted)
    }

    fn gossip_for(&self, state: &mut State, peer: NodeId) -> Gossip {
        self.refresh(state);
        state.own.sequence += 1;
        state.gossip_for(peer)
    }

    /// Brings those parts of this node's status up to date that change without notice.
    pub(super) fn refresh(&self, state: &mut State) {
        let used_bytes = self.holdings.arena_used_bytes();
        // Between ticks too, so that the plan after a failure counts the writes just before it.
        if std::mem::replace(&mut state.own.used_bytes, used_bytes) != used_bytes {
            self.measure(state);
        }
        state.own.stored_version = self.journal.stored_version();
        state.own.traffic = self.traffic.get().map(|gauge| gauge()).unwrap_or_default();
        state.own.unsaved_changes = self.unsaved_changes(&state.ledger);
        let is_broken = state.running.as_ref().is_some_and(|(_, store)| !store.is_intact());
        state.own.report.iter_mut().for_each(|report| report.is_broken |= is_broken);
    }

    pub(super) fn measure(&self, state: &mut State) {
        state.own.sizes = Arc::new(PartitionSizes {
            in_memory: Partition::all().map(|each| self.holdings.partition_bytes(each)).collect(),
            saved: self.file_sizes.lock().latest(&state.ledger, state.own.disk),
        });
    }

    fn take_in(&self, state: &mut State, node: NodeId, gossip: Gossip) {
        let Gossip { status, group, ledger, stored_before } = gossip;
        // It has forgotten votes and entries that Raft counts on, and must not take part.
        if stored_before.is_some_and(|(disk, version)| {
            disk == state.own.disk && version > self.journal.first_version
        }) && let Some(directory) = &self.directory
        {
            let problem = format!(
                "it is an older copy of the directory that node {node} has seen this node use"
            );
            return self.fail(snapshots::refusal(directory.path(), problem));
        }
        let is_ours =
            state.own.group.is_some() && status.group.is_some() && !state.is_foreign(&status);
        if let Some(group) = group.filter(|group| {
            state.own.group.is_none_or(|own| is_ours && own.generation < group.id.generation)
        }) {
            state.offered = Some(group);
            self.agenda.notify_one();
        }
        if let Some(ledger) = ledger.filter(|_| is_ours && status.group == state.own.group) {
            self.learn_locked(state, ledger);
        }
        let known = state
            .peers
            .get_mut(&node)
            .and_then(|peer| peer.status.as_mut())
            .expect("it has answered");
        if known.sequence < status.sequence
            && std::mem::replace(known, status).revision != known.revision
        {
            self.agenda.notify_one();
        }
    }

    fn review_hearing(&self, state: &mut State) {
        let hears: Vec<_> = state.heard().skip(1).map(|(node, _)| node).collect();
        if hears != state.own.hears {
            state.own.hears = hears;
            self.announce(state);
        }
    }

    /// Counts a tick. Fails if this node is new here, and more peers disagree with it than agree.
    pub(super) fn count_tick(&self) -> Result<(), String> {
        let mut state = self.state.lock();
        self.measure(&mut state);
        let disagreeing = state.peers.values().filter(|peer| peer.disagreement.is_some()).count();
        let is_outvoted = !state.has_served && disagreeing > state.own.hears.len();
        for (node, peer) in &mut state.peers {
            peer.silent_ticks = peer.silent_ticks.saturating_add(1);
            let Some((reason, ticks)) = &mut peer.disagreement else { continue };
            *ticks = ticks.saturating_add(1);
            // It stands for a while first, so that the others see it as well.
            if *ticks > TICKS_A_LEASE && is_outvoted {
                let place = self.directory.as_ref().filter(|_| reason == FOREIGN);
                let place = place.map_or(String::new(), |directory| {
                    format!(" with {}", directory.path().display())
                });
                return Err(format!("cannot join node {node}{place}: {reason}"));
            } else if *ticks == TICKS_A_LEASE + 1 {
                tracing::warn!(peer = node.0, "cannot join node {node}: {reason}");
            }
        }
        self.review_hearing(&mut state);
        Ok(())
    }
}
