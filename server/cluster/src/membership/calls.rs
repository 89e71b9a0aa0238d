//! Requests between nodes, and the threads that answer them: one for each link.

use std::io;
use std::sync::Arc;

use loco_core::{Link, NodeId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::raft::RaftRequest;
use super::save_steps::{Session, Step};
use super::saves::Coverage;
use super::status::Gossip;
use super::{Membership, spawn};

#[derive(Serialize, Deserialize)]
pub(super) enum Request {
    Ping(Box<Gossip>),
    Raft(Box<RaftRequest>),
    /// For the leader: save the cluster.
    Save(Coverage),
    Step(Step),
    Notice(Vec<u8>),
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
        let mut session = Session::default();
        link.set_patience(None)?;
        loop {
            // A save ends when its leader is gone or silent, since it holds writes and disk space.
            while session.is_open() && !link.is_readable_within(self.tick()) {
                self.check_heard(peer)?;
            }
            match link.receive()? {
                Request::Ping(gossip) => link.send(&self.answer_ping(peer, *gossip)),
                Request::Raft(request) => {
                    link.send(&self.runtime.block_on(self.answer_raft(*request))?)
                }
                Request::Save(coverage) => link.send(&self.answer_save(coverage)),
                Request::Notice(bytes) => link.send(&self.on_notice.get().map(|heed| heed(bytes))),
                Request::Step(step) => link.send(&session.take(&self, step)),
            }?;
        }
    }

    /// Has `heed` called with each notice from a peer.
    pub fn on_notice(&self, heed: impl Fn(Vec<u8>) + Send + Sync + 'static) {
        self.on_notice.get_or_init(|| Box::new(heed));
    }

    /// Gives some bytes to each peer that answers, and waits until it has heeded them.
    pub fn notify_peers(&self, bytes: Vec<u8>) {
        let (peers, notice) = (self.state.lock().own.hears.clone(), Request::Notice(bytes));
        for peer in peers {
            let _missed = self
                .call(peer)
                .and_then(|mut link| self.ask::<Option<()>>(peer, &mut link, &notice));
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

    fn check_heard(&self, peer: NodeId) -> io::Result<()> {
        let is_heard =
            self.state.lock().peers.get(&peer).is_some_and(|peer| peer.heard().is_some());
        if is_heard { Ok(()) } else { Err(io::Error::other("it does not answer")) }
    }
}

/// The encoding of the request that `bytes` start with, if they do.
#[cfg(any(test, fuzzing))]
pub(crate) fn reencode(bytes: &[u8]) -> Option<Vec<u8>> {
    postcard::from_bytes::<Request>(bytes)
        .ok()
        .map(|request| postcard::to_stdvec(&request).unwrap())
}
