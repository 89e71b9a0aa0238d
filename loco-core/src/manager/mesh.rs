//! The peer port. To form a generation, every member dials every other until it has a link to and
//! from each. A node takes links for a later generation too, and keeps them until it gets there.
//!
//! Nodes start in any order, and may restart while they wait. When two disagree on the secret or
//! a setting, neither can tell who is wrong, so a node gives up unless more nodes agree with it
//! than disagree. Only what it learns by dialing counts: an incoming connection cannot end it.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::config::{Config, Peer};
use super::hello::{Dialed, Hello, Incarnation, Purpose};
use super::link::{HandshakeError, Link, Role};
use crate::error::{During, Error};
use crate::fabric::{Closer, LinkLayer, Streams};
use crate::ids::NodeId;

/// How long a peer that has met us may take to meet the rest.
pub(super) const OFFER_TIMEOUT: Duration = Duration::from_secs(30);
const TICK: Duration = Duration::from_millis(20);
const REDIAL: Duration = Duration::from_millis(100);
/// How long a disagreement stands before a node acts on it, so that the others see it as well.
const GRACE: Duration = Duration::from_secs(1);
const MAX_HANDSHAKES: usize = 128;
const MAX_UNANSWERED_CALLS: usize = 1024;

/// The links between this node and one peer.
pub(super) struct PeerLinks {
    pub node: NodeId,
    pub threads: usize,
    pub outbound: Link,
    pub inbound: Link,
}

/// Listens on this node's peer address until it is dropped.
pub(super) struct Mesh(Arc<Shared>);

struct Shared {
    config: Config,
    hello: Hello,
    listener: TcpListener,
    handshakes: AtomicUsize,
    state: Mutex<State>,
    calls: Mutex<VecDeque<(NodeId, Link)>>,
    /// A link or a stream has come, or a generation was given up.
    changed: Condvar,
    called: Condvar,
}

#[derive(Default)]
struct State {
    /// The lowest generation that has neither formed nor been given up.
    open_from: u64,
    /// Generations below this one are given up.
    given_up_below: u64,
    inbound: BTreeMap<NodeId, (u64, Hello, Link)>,
    latest: Generation,
}

/// The generation that this node is forming, or has formed last.
#[derive(Default)]
struct Generation {
    number: u64,
    outbound: BTreeMap<NodeId, (Hello, Link)>,
    disagreements: BTreeMap<NodeId, Disagreement>,
    /// A peer that has gone on without us.
    refused_by: Option<NodeId>,
    formed_at: Option<Instant>,
    /// The incarnations that it was formed with, and the streams that they have opened.
    members: BTreeMap<NodeId, Incarnation>,
    streams: Vec<(NodeId, TcpStream)>,
    stream_closers: Vec<(NodeId, Closer)>,
    link_closers: Vec<Closer>,
}

struct Disagreement {
    reason: String,
    since: Instant,
    logged: bool,
}

impl Mesh {
    pub fn bind(address: &str) -> Result<TcpListener, Error> {
        TcpListener::bind(address).during_with(
            format!("listen for peers on {address:?}"),
            "Give this node a free port on one of its own addresses",
        )
    }

    pub fn new(config: &Config, listener: TcpListener, link_layer: Option<LinkLayer>) -> Self {
        Self(Arc::new(Shared {
            config: config.clone(),
            hello: Hello::new(config, link_layer),
            listener,
            handshakes: AtomicUsize::new(0),
            state: Mutex::default(),
            calls: Mutex::default(),
            changed: Condvar::new(),
            called: Condvar::new(),
        }))
    }

    /// Starts answering.
    pub fn start(&self) -> Result<(), Error> {
        let shared = self.0.clone();
        spawn("loco-accept", move || shared.accept()).during("start a thread")
    }

    /// The means to end each stream that a peer has opened.
    pub fn take_closers(&self) -> Vec<(NodeId, Closer)> {
        std::mem::take(&mut self.0.state.lock().latest.stream_closers)
    }

    /// Waits for every member, telling `on_wait` whenever the set of missing ones changes.
    pub fn form(
        &self,
        generation: u64,
        members: &[NodeId],
        mut on_wait: impl FnMut(&[Peer]),
    ) -> Result<Vec<PeerLinks>, Error> {
        let others = || self.0.config.others().filter(|peer| members.contains(&peer.id));
        let mut state = self.0.state.lock();
        state.open_from = state.open_from.max(generation);
        state.latest = Generation { number: generation, ..Generation::default() };
        for peer in others() {
            let (shared, peer) = (self.0.clone(), peer.id);
            spawn("loco-dial", move || shared.keep_dialing(peer, generation))
                .during("start a thread")?;
        }
        let (mut reported, started) = (Vec::new(), Instant::now());
        loop {
            if state.open_from > generation {
                return Err(io::ErrorKind::ConnectionAborted)
                    .during("form a generation that is over");
            }
            state.latest.outbound.retain(|_, (_, link)| !link.is_closed());
            state.inbound.retain(|_, (number, _, link)| *number >= generation && !link.is_closed());
            let missing: Vec<_> =
                others().filter(|peer| !state.is_linked(peer.id)).cloned().collect();
            if missing.is_empty() {
                return state.close().during("keep the links to the peers");
            }
            state.latest.check_disagreements()?;
            if missing != reported && started.elapsed() >= TICK {
                MutexGuard::unlocked(&mut state, || on_wait(&missing));
                reported = missing;
            } else {
                self.0.changed.wait_for(&mut state, TICK);
            }
        }
    }

    pub fn give_up(&self, generation: u64) {
        let mut state = self.0.state.lock();
        state.given_up_below = state.given_up_below.max(generation.saturating_add(1));
        state.open_from = state.open_from.max(state.given_up_below);
        if state.latest.number <= generation {
            state.latest.link_closers.clear();
        }
        self.0.changed.notify_all();
    }

    pub fn call(&self, peer: NodeId) -> Result<Link, Error> {
        self.0.hello.call(&self.0.config, peer)
    }

    pub fn answer(&self) -> (NodeId, Link) {
        let mut calls = self.0.calls.lock();
        self.0.called.wait_while(&mut calls, |calls| calls.is_empty());
        calls.pop_front().expect("there is one")
    }
}

impl Streams for Option<Arc<Mesh>> {
    fn dial(&self, peer: NodeId) -> io::Result<TcpStream> {
        let shared = &self.as_ref().expect("a node with peers has a mesh").0;
        let generation = shared.state.lock().latest.number;
        loop {
            self.check()?;
            match shared.hello.dial(&shared.config, peer, Purpose::Stream(generation)) {
                Dialed::Linked(linked) => return linked.1.into_stream(),
                Dialed::Refused => return Err(io::ErrorKind::PermissionDenied.into()),
                Dialed::Disagrees(reason) => return Err(io::Error::other(reason)),
                // If its port is closed, the peer has gone. Otherwise other clients may be keeping it busy.
                Dialed::NoAnswer(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    return Err(error);
                }
                Dialed::NoAnswer(_) => thread::sleep(REDIAL),
            }
        }
    }

    fn accept(&self) -> io::Result<(NodeId, TcpStream)> {
        let shared = &self.as_ref().expect("a node with peers has a mesh").0;
        loop {
            self.check()?;
            let mut state = shared.state.lock();
            if let Some(stream) = state.latest.streams.pop() {
                return Ok(stream);
            }
            shared.changed.wait_for(&mut state, TICK);
        }
    }

    fn check(&self) -> io::Result<()> {
        let Some(state) = self.as_ref().map(|mesh| mesh.0.state.lock()) else { return Ok(()) };
        if state.latest.number < state.given_up_below {
            Err(io::ErrorKind::ConnectionAborted.into())
        } else if state.latest.formed_at.is_some_and(|time| time.elapsed() > OFFER_TIMEOUT) {
            Err(io::ErrorKind::TimedOut.into())
        } else {
            Ok(())
        }
    }
}

impl Drop for Mesh {
    fn drop(&mut self) {
        self.give_up(u64::MAX);
        // Ends the blocked `accept`, and with it the thread.
        let _ = rustix::net::shutdown(&self.0.listener, rustix::net::Shutdown::Both);
    }
}

impl State {
    fn is_linked(&self, peer: NodeId) -> bool {
        let both = self.latest.outbound.get(&peer).zip(self.inbound.get(&peer));
        both.is_some_and(|((theirs, _), (number, hello, _))| {
            *number == self.latest.number && theirs.incarnation == hello.incarnation
        })
    }

    fn close(&mut self) -> io::Result<Vec<PeerLinks>> {
        let latest = &mut self.latest;
        (self.open_from, latest.formed_at) = (latest.number + 1, Some(Instant::now()));
        let pair_up = |(node, (hello, outbound)): (NodeId, (Hello, Link))| {
            let (_, _, inbound) = self.inbound.remove(&node).expect("it is linked");
            latest.members.insert(node, hello.incarnation);
            latest.link_closers.extend([outbound.closer()?, inbound.closer()?]);
            Ok(PeerLinks { node, threads: hello.threads, outbound, inbound })
        };
        std::mem::take(&mut latest.outbound).into_iter().map(pair_up).collect()
    }
}

impl Generation {
    fn record(&mut self, peer: NodeId, dialed: Dialed) {
        match dialed {
            Dialed::Linked(linked) => {
                self.disagreements.remove(&peer);
                self.outbound.insert(peer, *linked);
            }
            Dialed::Disagrees(reason) => {
                let disagreement = Disagreement { reason, since: Instant::now(), logged: false };
                self.disagreements.entry(peer).or_insert(disagreement);
            }
            Dialed::Refused => self.refused_by = Some(peer),
            // A peer that has given up must not count against us once we have outlasted it.
            Dialed::NoAnswer(_) => {
                self.disagreements.retain(|&node, old| node != peer || !old.logged)
            }
        }
    }

    /// Fails if this node is the one that should give up.
    fn check_disagreements(&mut self) -> Result<(), Error> {
        if let Some(peer) = self.refused_by {
            let reason =
                "it has gone on without this node. If the members are fixed, restart all nodes";
            return Err(Error::Mismatch { peer, reason: reason.into() });
        }
        let outvoted = self.disagreements.len() > self.outbound.len();
        for (&peer, disagreement) in &mut self.disagreements {
            if disagreement.since.elapsed() < GRACE {
                continue;
            }
            if outvoted {
                return Err(Error::Mismatch { peer, reason: disagreement.reason.clone() });
            }
            if !std::mem::replace(&mut disagreement.logged, true) {
                tracing::warn!("cannot join node {peer}: {}", disagreement.reason);
            }
        }
        Ok(())
    }
}

impl Shared {
    fn keep_dialing(&self, peer: NodeId, generation: u64) {
        let mut state = self.state.lock();
        while state.open_from == generation {
            if !state.latest.outbound.contains_key(&peer) {
                let dialed = MutexGuard::unlocked(&mut state, || {
                    self.hello.dial(&self.config, peer, Purpose::Link(generation))
                });
                if state.open_from == generation {
                    state.latest.record(peer, dialed);
                    self.changed.notify_all();
                }
            }
            MutexGuard::unlocked(&mut state, || thread::sleep(REDIAL));
        }
    }

    fn accept(self: Arc<Self>) {
        loop {
            let stream = match self.listener.accept() {
                Ok((stream, _)) => stream,
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => return,
                Err(_) => {
                    thread::sleep(REDIAL);
                    continue;
                }
            };
            if self.handshakes.load(Relaxed) >= MAX_HANDSHAKES {
                continue;
            }
            self.handshakes.fetch_add(1, Relaxed);
            let shared = self.clone();
            let answering = spawn("loco-answer", move || {
                // The dialer learns of the failure too, and it is the one to report it.
                if let Err(error) = shared.answer(stream) {
                    tracing::debug!("a connection to the peer port was refused: {error}");
                }
                shared.handshakes.fetch_sub(1, Relaxed);
            });
            if answering.is_err() {
                self.handshakes.fetch_sub(1, Relaxed);
            }
        }
    }

    fn answer(&self, stream: TcpStream) -> Result<(), HandshakeError> {
        let mut link = Link::open(stream, Role::Acceptor, &self.config.secret)?;
        let (hello, meant, purpose): (Hello, NodeId, Purpose) = link.receive()?;
        let mut state = self.state.lock();
        let is_peer = meant == self.config.node
            && self.config.others().any(|peer| peer.id == hello.node)
            && self.hello.difference(&hello).is_none();
        let accepted = is_peer
            && match purpose {
                Purpose::Link(generation) => generation >= state.open_from,
                Purpose::Stream(generation) => {
                    generation == state.latest.number
                        && state.latest.members.get(&hello.node) == Some(&hello.incarnation)
                }
                Purpose::Call => self.calls.lock().len() < MAX_UNANSWERED_CALLS,
            };
        link.send(&(&self.hello, accepted))?;
        match purpose {
            _ if !accepted => {}
            // A dial for an earlier generation may come late.
            Purpose::Link(generation)
                if state
                    .inbound
                    .get(&hello.node)
                    .is_some_and(|(held, _, link)| *held > generation && !link.is_closed()) => {}
            Purpose::Link(generation) => {
                drop(state.inbound.insert(hello.node, (generation, hello, link)))
            }
            Purpose::Stream(_) => {
                state.latest.stream_closers.push((hello.node, link.closer()?));
                state.latest.streams.push((hello.node, link.into_stream()?));
            }
            Purpose::Call => {
                self.calls.lock().push_back((hello.node, link));
                self.called.notify_one();
            }
        }
        self.changed.notify_all();
        Ok(())
    }
}

pub(super) fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> io::Result<()> {
    thread::Builder::new().name(name.into()).spawn(body).map(drop)
}

#[cfg(test)]
mod tests {
    use super::super::config::Secret;
    use super::*;

    #[test]
    fn a_peer_on_another_link_layer_is_refused_by_name() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let addresses = [listener.local_addr().unwrap().to_string(), "127.0.0.1:0".into()];
        let peers = (1..).zip(addresses).map(|(id, address)| Peer { id: NodeId(id), address });
        let first = Config::new(NodeId(1), peers.collect(), Secret::new("secret"));
        let second = Config { node: NodeId(2), ..first.clone() };
        let mesh = Mesh::new(&first, listener, Some(LinkLayer::InfiniBand));
        mesh.start().unwrap();
        let call = |link_layer| Hello::new(&second, link_layer).call(&second, NodeId(1)).map(drop);

        let refusal = call(Some(LinkLayer::Ethernet)).unwrap_err().to_string();
        assert!(refusal.contains("is on InfiniBand and this node's on Ethernet"), "{refusal}");
        call(Some(LinkLayer::InfiniBand)).unwrap();
        call(None).unwrap();
    }
}
