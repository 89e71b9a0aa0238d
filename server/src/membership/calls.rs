//! Requests between nodes, and the threads that answer them: one for each link.

use std::io;
use std::sync::Arc;

use loco_core::{Link, NodeId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::raft::RaftRequest;
use super::saves::{Coverage, Session, Step};
use super::status::Gossip;
use super::{Membership, spawn};

#[derive(Serialize, Deserialize)]
pub(super) enum Request {
    Ping(Box<Gossip>),
    Raft(Box<RaftRequest>),
    /// For the leader: save the cluster.
    Save(Coverage),
    Step(Step),
}

impl Membership {
    pub(super) fn keep_answering(self: Arc<Self>) {
        while let Some((peer, link)) = self.host.answer() {
            let membership = self.clone();
            // Either way the caller finds its link closed, and deals with that.
            let _ = spawn("answer", move || drop(membership.converse(peer, link)));
        }
    }

    fn converse(self: Arc<Self>, peer: NodeId, mut link: Link) -> io::Result<()> {
        // A save that loses its leader ends with the link.
        let mut session = Session::default();
        link.set_patience(None)?;
        loop {
            match link.receive()? {
                Request::Ping(gossip) => link.send(&self.answer_ping(peer, *gossip)),
                Request::Raft(request) => {
                    link.send(&self.runtime.block_on(self.answer_raft(*request))?)
                }
                Request::Save(coverage) => link.send(&self.answer_save(coverage)),
                Request::Step(step) => link.send(&session.take(&self, step)),
            }?;
        }
    }

    /// Sends a request, and waits for its answer for as long as the peer is heard.
    pub(super) fn ask<T: DeserializeOwned>(
        &self,
        peer: NodeId,
        link: &mut Link,
        request: &Request,
    ) -> io::Result<T> {
        link.send(request)?;
        while !link.is_readable_within(self.tick()) {
            self.check_heard(peer)?;
        }
        link.receive()
    }

    pub(super) fn call(&self, peer: NodeId) -> io::Result<Link> {
        self.check_heard(peer)?;
        self.host.call(peer).map_err(io::Error::other)
    }

    pub(super) fn check_heard(&self, peer: NodeId) -> io::Result<()> {
        let is_heard =
            self.state.lock().peers.get(&peer).is_some_and(|peer| peer.heard().is_some());
        if is_heard { Ok(()) } else { Err(io::Error::other("it does not answer")) }
    }
}
