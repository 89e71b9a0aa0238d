//! What two nodes say first on a link, and dialing one.

use std::collections::BTreeMap;
use std::io;
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::config::{Config, Peer};
use super::link::{HandshakeError, Link, Role};
use crate::error::{During, Error};
use crate::fabric::LinkLayer;
use crate::ids::NodeId;
use crate::random::random_bytes;

const DIAL_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Serialize, Deserialize)]
pub(super) struct Hello {
    pub node: NodeId,
    pub incarnation: Incarnation,
    pub threads: usize,
    settings: BTreeMap<String, String>,
    /// That of the node's RDMA port, if it has one.
    link_layer: Option<LinkLayer>,
}

/// Tells one start of a process from the next.
pub(super) type Incarnation = [u8; 16];

/// What a dialer opens a link for, and in which generation.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum Purpose {
    Link(u64),
    Stream(u64),
    Call,
}

pub(super) enum Dialed {
    Linked(Box<(Hello, Link)>),
    Disagrees(String),
    Refused,
    NoAnswer(io::Error),
}

impl Config {
    /// Tries whether `peer` answers, and agrees on the secret, the settings and the link layer. It
    /// joins nothing.
    ///
    /// # Panics
    /// If it is no peer.
    #[doc(hidden)]
    pub fn probe(&self, peer: NodeId) -> Result<(), Error> {
        Hello::new(self, self.link_layer()).call(self, peer).map(drop)
    }

    /// That of the RDMA port which this node would choose.
    fn link_layer(&self) -> Option<LinkLayer> {
        self.fabric.link_layer(&self.verbs, || {
            let own = self.peers.iter().find(|peer| peer.id == self.node)?;
            Some(own.address.to_socket_addrs().ok()?.next()?.ip())
        })
    }
}

impl Hello {
    pub fn new(config: &Config, link_layer: Option<LinkLayer>) -> Self {
        let mut settings = config.settings.clone();
        settings.insert("fabric".into(), config.fabric.to_string());
        let ids: Vec<_> = config.nodes().iter().map(NodeId::to_string).collect();
        settings.insert("peer ids".into(), ids.join(", "));
        Self {
            node: config.node,
            incarnation: random_bytes(),
            threads: config.threads,
            settings,
            link_layer,
        }
    }

    pub fn call(&self, config: &Config, peer: NodeId) -> Result<Link, Error> {
        match self.dial(config, peer, Purpose::Call) {
            Dialed::Linked(linked) => Ok(linked.1),
            Dialed::Disagrees(reason) => Err(Error::Mismatch { peer, reason }),
            Dialed::Refused => Err(io::ErrorKind::ResourceBusy).during_with(
                format!("call node {peer}"),
                "It has too many unanswered calls. See its log",
            ),
            Dialed::NoAnswer(cause) => Err(cause).during(format!("call node {peer}")),
        }
    }

    /// Gives the hello of whoever answers, and whether it accepts the link.
    fn ask(
        &self,
        config: &Config,
        peer: &Peer,
        purpose: Purpose,
    ) -> Result<(Hello, bool, Link), HandshakeError> {
        let mut link = Link::open(connect(&peer.address)?, Role::Dialer, &config.secret)?;
        link.send(&(self, peer.id, purpose))?;
        // The peer may have counted a stream whose acceptance was lost, so that is not dialed again.
        let is_stream = matches!(purpose, Purpose::Stream(_));
        let is_final = |cause| {
            if is_stream { io::Error::new(io::ErrorKind::ConnectionRefused, cause) } else { cause }
        };
        let (hello, accepted) = link.receive().map_err(is_final)?;
        Ok((hello, accepted, link))
    }

    pub fn dial(&self, config: &Config, peer: NodeId, purpose: Purpose) -> Dialed {
        let peer = config.others().find(|other| other.id == peer).expect("it is a peer");
        match self.ask(config, peer, purpose) {
            Err(HandshakeError::Io(cause)) => Dialed::NoAnswer(cause),
            Err(refusal) => Dialed::Disagrees(refusal.to_string()),
            Ok((hello, _, _)) if hello.node != peer.id => Dialed::Disagrees(format!(
                "node {} answers at its address, {:?}. Give all nodes the same list of peers",
                hello.node, peer.address
            )),
            Ok((hello, accepted, link)) => match self.difference(&hello) {
                Some(reason) => Dialed::Disagrees(reason),
                None if accepted => Dialed::Linked(Box::new((hello, link))),
                None => Dialed::Refused,
            },
        }
    }

    pub fn difference(&self, theirs: &Hello) -> Option<String> {
        if let (Some(here), Some(there)) = (self.link_layer, theirs.link_layer)
            && here != there
        {
            return Some(format!(
                "its RDMA port is on {there:?} and this node's on {here:?}. Give the peers addresses on one RDMA network, or set each node's device"
            ));
        }
        let mut names = self.settings.keys().chain(theirs.settings.keys());
        let name = names.find(|&name| self.settings.get(name) != theirs.settings.get(name))?;
        let show = |hello: &Hello| {
            hello.settings.get(name).map_or("unset".into(), |value| format!("{value:?}"))
        };
        Some(format!(
            "the setting {name:?} is {} there and {} here. Give all nodes the same cluster settings",
            show(theirs),
            show(self)
        ))
    }
}

fn connect(address: &str) -> io::Result<TcpStream> {
    let mut outcome = Err(io::ErrorKind::AddrNotAvailable.into());
    for candidate in address.to_socket_addrs()? {
        outcome = TcpStream::connect_timeout(&candidate, DIAL_TIMEOUT);
        if outcome.is_ok() {
            break;
        }
    }
    let stream = outcome?;
    // Dialing a local port on which nobody listens can pick that very port as its source.
    if stream.local_addr()? == stream.peer_addr()? {
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    Ok(stream)
}
