//! Sending requests to peers. A request fails once the pings show that its peer is silent.

use std::io;
use std::sync::Arc;

use loco_core::{Host, Link, NodeId};
use serde::de::DeserializeOwned;

use super::messages::Request;
use crate::config::Config;
use crate::local::SharedState;

pub(crate) struct RpcClient {
    config: Arc<Config>,
    shared: Arc<SharedState>,
    host: Arc<Host>,
}

impl RpcClient {
    pub fn new(config: Arc<Config>, shared: Arc<SharedState>, host: Arc<Host>) -> Self {
        Self { config, shared, host }
    }

    /// Gives some bytes to each peer that answers, and waits until it has handled them.
    pub fn notify_peers(&self, bytes: Vec<u8>) {
        let (peers, notice) = (self.shared.lock().own.hears.clone(), Request::Notice(bytes));
        for peer in peers {
            let _missed = self
                .call(peer)
                .and_then(|mut link| self.ask::<Option<()>>(peer, &mut link, &notice));
        }
    }

    /// Sends a request, and waits for its answer for as long as the peer is heard.
    pub fn ask<T: DeserializeOwned>(
        &self,
        peer: NodeId,
        link: &mut Link,
        request: &Request,
    ) -> io::Result<T> {
        link.send(request)?;
        while !link.is_readable_within(self.config.tick()) {
            self.check_heard(peer)?;
        }
        link.receive()
    }

    /// Opens a link to a peer that is heard.
    pub fn call(&self, peer: NodeId) -> io::Result<Link> {
        self.check_heard(peer)?;
        self.host.call(peer).map_err(io::Error::other)
    }

    pub fn check_heard(&self, peer: NodeId) -> io::Result<()> {
        let is_heard =
            self.shared.lock().peers.get(&peer).is_some_and(|peer| peer.heard().is_some());
        if is_heard { Ok(()) } else { Err(io::Error::other("it does not answer")) }
    }
}
