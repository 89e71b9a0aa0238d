//! Each node pings each other one, every tick and whenever its status changes. A ping carries both
//! nodes' status, and renews the sender's lease.

use std::io;
use std::sync::Arc;

use loco_core::{Error, Host, Link, NodeId};
use locokv_store::lease_clock;

use crate::config::{Config, TICKS_PER_LEASE};
use crate::data_dir::{DataDir, refusal};
use crate::disk::Disk;
use crate::fatal::{Fatal, FatalSender};
use crate::journal::Journal;
use crate::local::{Gauges, LocalState, SharedState};
use crate::rpc::Request;
use crate::status::Gossip;

const FOREIGN: &str = "its `data_dir` and this node's belong to different clusters of one name. \
    Start the node that is wrong with an empty `data_dir`";

pub(crate) struct Gossiper {
    config: Arc<Config>,
    shared: Arc<SharedState>,
    host: Arc<Host>,
    journal: Arc<Journal>,
    gauges: Arc<Gauges>,
    directory: Option<Arc<DataDir>>,
    failures: FatalSender,
}

impl Gossiper {
    pub fn new(
        config: Arc<Config>,
        shared: Arc<SharedState>,
        host: Arc<Host>,
        journal: Arc<Journal>,
        gauges: Arc<Gauges>,
        directory: Option<Arc<DataDir>>,
        failures: FatalSender,
    ) -> Self {
        Self { config, shared, host, journal, gauges, directory, failures }
    }

    pub fn keep_pinging(&self, peer: NodeId) {
        let mut link = None;
        loop {
            let (revision, had_link) = (self.shared.lock().own.revision, link.is_some());
            link = link
                .map_or_else(|| self.dial(peer), Some)
                .and_then(|link| self.ping(peer, link).ok());
            let mut local = self.shared.lock();
            // After a link has broken, dialing at once tells whether the process has ended.
            if local.own.revision == revision && (link.is_some() || !had_link) {
                self.shared.wait_for(&mut local, self.config.tick());
            }
        }
    }

    fn dial(&self, node: NodeId) -> Option<Link> {
        let dialed = self.host.call(node);
        let mut local = self.shared.lock();
        let peer = local.peers.get_mut(&node).expect("a peer");
        match &dialed {
            Err(Error::Mismatch { reason, .. }) => {
                peer.disagreement.get_or_insert((reason.clone(), 0));
            }
            Err(error) => {
                peer.is_gone |= matches!(error, Error::System { cause, .. } if cause.kind() == io::ErrorKind::ConnectionRefused);
                // A peer that has given up must not count against us once we have outlasted it.
                peer.disagreement.take_if(|(_, ticks)| *ticks > 2 * TICKS_PER_LEASE);
            }
            Ok(_) => {}
        }
        self.update_hears(&mut local);
        dialed.ok()
    }

    fn ping(&self, node: NodeId, mut link: Link) -> io::Result<Link> {
        let (asked_at, ours) = (lease_clock(), self.gossip_for(&mut self.shared.lock(), node));
        let (admitted, revision) = (ours.status.admitted, ours.status.revision);
        link.set_read_timeout(Some(self.config.lease))?;
        link.send(&Request::Ping(Box::new(ours)))?;
        let (theirs, is_granted): (Gossip, bool) = link.receive()?;

        let mut local = self.shared.lock();
        let is_foreign = local.is_foreign(&theirs.status);
        let peer = local.peers.get_mut(&node).expect("a peer");
        (peer.silent_ticks, peer.is_gone, peer.acked_revision) = (0, false, revision);
        peer.disagreement =
            is_foreign.then(|| peer.disagreement.take().unwrap_or((FOREIGN.into(), 0)));
        peer.forget_unless(theirs.status.incarnation);
        if peer.status.is_none() {
            peer.status = Some(theirs.status.clone());
            self.shared.announce(&mut local);
        }
        self.merge(&mut local, node, theirs);
        if is_granted {
            local.note_grant(node, admitted, asked_at);
        }
        self.update_hears(&mut local);
        Ok(link)
    }

    pub fn answer_ping(&self, node: NodeId, theirs: Gossip) -> (Gossip, bool) {
        let (mut local, status) = (self.shared.lock(), theirs.status.clone());
        // Only the process that answers at the node's address speaks for it.
        let peer = &local.peers[&node];
        if peer.status.as_ref().is_some_and(|known| known.incarnation == status.incarnation) {
            self.merge(&mut local, node, theirs);
        } else {
            self.shared.wake_threads();
        }
        let is_granted = !local.is_foreign(&status) && local.grant(node, &status, lease_clock());
        (self.gossip_for(&mut local, node), is_granted)
    }

    fn gossip_for(&self, local: &mut LocalState, peer: NodeId) -> Gossip {
        self.gauges.refresh(local);
        local.own.sequence += 1;
        local.gossip_for(peer)
    }

    fn merge(&self, local: &mut LocalState, node: NodeId, gossip: Gossip) {
        let Gossip { status, group, cluster_state, stored_before } = gossip;
        // It has forgotten votes and entries that Raft counts on, and must not take part.
        if stored_before.is_some_and(|(disk, version)| {
            disk == local.own.disk && version > self.journal.first_version
        }) && let Some(directory) = &self.directory
        {
            let problem = format!(
                "it is an older copy of the directory that node {node} has seen this node use"
            );
            return self.failures.send(refusal(directory.path(), problem));
        }
        let is_ours =
            local.own.group.is_some() && status.group.is_some() && !local.is_foreign(&status);
        if let Some(group) = group.filter(|group| {
            local.own.group.is_none_or(|own| is_ours && own.generation < group.id.generation)
        }) {
            local.offered = Some(group);
            self.shared.wake_election();
        }
        if let Some(cluster_state) =
            cluster_state.filter(|_| is_ours && status.group == local.own.group)
        {
            self.shared.learn_locked(local, cluster_state);
        }
        let known = local
            .peers
            .get_mut(&node)
            .and_then(|peer| peer.status.as_mut())
            .expect("it has answered");
        if known.sequence < status.sequence
            && std::mem::replace(known, status).revision != known.revision
        {
            self.shared.wake_election();
        }
    }

    fn update_hears(&self, local: &mut LocalState) {
        let hears: Vec<_> = local.heard().skip(1).map(|(node, _)| node).collect();
        if hears != local.own.hears {
            local.own.hears = hears;
            self.shared.announce(local);
        }
    }

    /// Counts ticks. It runs as a task of its own, so that no proposal holds it up.
    pub async fn keep_time(&self) -> Result<(), Fatal> {
        loop {
            tokio::time::sleep(self.config.tick()).await;
            self.count_tick()?;
        }
    }

    /// Counts a tick. Fails if this node is new here, and more peers disagree with it than agree.
    fn count_tick(&self) -> Result<(), String> {
        let mut local = self.shared.lock();
        self.gauges.measure(&mut local);
        let disagreeing = local.peers.values().filter(|peer| peer.disagreement.is_some()).count();
        let is_outvoted = !local.has_served && disagreeing > local.own.hears.len();
        for (node, peer) in &mut local.peers {
            peer.silent_ticks = peer.silent_ticks.saturating_add(1);
            let Some((reason, ticks)) = &mut peer.disagreement else { continue };
            *ticks = ticks.saturating_add(1);
            // It lasts for a while first, so that the others see it as well.
            if *ticks > TICKS_PER_LEASE && is_outvoted {
                let place = self.directory.as_ref().filter(|_| reason == FOREIGN);
                let place = place.map_or(String::new(), |directory| {
                    format!(" with {}", directory.path().display())
                });
                return Err(format!("cannot join node {node}{place}: {reason}"));
            } else if *ticks == TICKS_PER_LEASE + 1 {
                tracing::warn!(peer = node.0, "cannot join node {node}: {reason}");
            }
        }
        self.update_hears(&mut local);
        Ok(())
    }
}
