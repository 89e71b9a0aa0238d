//! The shared-memory fabric: peers map each other's memory, so a get is a load.
//!
//! A node's offer names an abstract Unix socket and a random token. The peer connects, shows the
//! token and passes its memory file and doorbells. Nothing has a name in the file system, so a
//! crash leaves nothing behind.

use std::collections::BTreeMap;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize};

use super::connection::{Streams, decode_offer, encode_offer};
use super::doorbell::Doorbells;
use super::operation::Operation;
use super::traits::{Backend, Fabric, FabricConfig, LESS_MEMORY, Port};
use crate::error::{During, Error};
use crate::ids::{NodeId, ThreadId, table_len};
use crate::memory::{MAX_THREADS, Memory};
use crate::random::random_bytes;

const ACCEPT_TIMEOUT: Duration = Duration::from_millis(20);
const ANCILLARY_BYTES: usize = rustix::cmsg_space!(ScmRights(MAX_THREADS + 1));

type Token = [u8; 32];

#[derive(Clone)]
pub(super) struct ShmBackend {
    node: NodeId,
    file: Arc<OwnedFd>,
    doorbells: Arc<Doorbells>,
    /// The peers' memory with its file's inode, kept so that a new generation faults no page in again.
    mappings: Arc<Mutex<BTreeMap<NodeId, Mapping>>>,
}

type Mapping = (u64, Arc<Doorbells>);

struct Shm {
    backend: ShmBackend,
    nodes: Vec<Option<Arc<Doorbells>>>,
    socket: String,
    listener: Option<UnixListener>,
    expected: Vec<(NodeId, Token)>,
}

#[derive(Serialize, Deserialize)]
struct Offer {
    socket: String,
    token: Token,
}

struct ShmPort {
    memory: Arc<Memory>,
    nodes: Vec<Option<Arc<Doorbells>>>,
}

impl ShmBackend {
    pub fn open(config: &FabricConfig<'_>) -> Result<Self, Error> {
        let (memory, file) = Memory::shared(config.memory_bytes).during_with(
            format!("map {} bytes of shared memory", config.memory_bytes),
            LESS_MEMORY,
        )?;
        let doorbells = Doorbells::new(memory, config.threads).during("create doorbells")?;
        Ok(Self { node: config.node, file: Arc::new(file), doorbells, mappings: Arc::default() })
    }

    fn map(&self, peer: NodeId, mut files: Vec<OwnedFd>) -> io::Result<Arc<Doorbells>> {
        let (file, mut mappings) = (files.remove(0), self.mappings.lock());
        let inode = rustix::fs::fstat(&file)?.st_ino;
        if mappings.get(&peer).is_none_or(|&(mapped, _)| mapped != inode) {
            mappings.insert(peer, (inode, Doorbells::from_files(Memory::map(file)?, files)));
        }
        Ok(mappings[&peer].1.clone())
    }
}

impl Backend for ShmBackend {
    fn fabric(&self, members: &[NodeId]) -> Result<Box<dyn Fabric>, Error> {
        // A dead node's memory is freed once nobody maps it.
        self.mappings.lock().retain(|node, _| members.contains(node));
        let mut nodes = vec![None; table_len(members)];
        nodes[self.node.index()] = Some(self.doorbells.clone());
        let socket = format!("loco-{:032x}", u128::from_ne_bytes(random_bytes()));
        let listener = SocketAddr::from_abstract_name(&socket)
            .and_then(|address| UnixListener::bind_addr(&address))
            .during("open a Unix socket for peers' memory")?;
        let (backend, listener) = (self.clone(), Some(listener));
        Ok(Box::new(Shm { backend, nodes, socket, listener, expected: Vec::new() }))
    }
}

impl Shm {
    fn send_files(&self, offer: &Offer) -> io::Result<()> {
        let stream = UnixStream::connect_addr(&SocketAddr::from_abstract_name(&offer.socket)?)?;
        let ShmBackend { file, doorbells, .. } = &self.backend;
        let files: Vec<_> = [file.as_fd()].into_iter().chain(doorbells.files()).collect();
        let mut space = [MaybeUninit::uninit(); ANCILLARY_BYTES];
        let mut ancillary = SendAncillaryBuffer::new(&mut space);
        assert!(ancillary.push(SendAncillaryMessage::ScmRights(&files)));
        sendmsg(&stream, &[IoSlice::new(&offer.token)], &mut ancillary, SendFlags::NOSIGNAL)?;
        Ok(())
    }

    fn receive_files(&mut self, listener: &UnixListener, streams: &dyn Streams) -> io::Result<()> {
        set_socket_timeout(listener, Timeout::Recv, Some(ACCEPT_TIMEOUT))?;
        while !self.expected.is_empty() {
            streams.check()?;
            let stream = match listener.accept() {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => continue,
                accepted => accepted?.0,
            };
            // Any process on the host can connect. One that shows no token is passed over.
            let Ok((token, files)) = receive(&stream) else { continue };
            // `Hash` compares in constant time.
            let shown = blake3::Hash::from(token);
            let Some(place) = self.expected.iter().position(|(_, token)| shown == *token) else {
                continue;
            };
            if files.is_empty() {
                return Err(io::Error::other("no files arrived; is the open-file limit too low?"));
            }
            let (peer, _) = self.expected.swap_remove(place);
            self.nodes[peer.index()] = Some(self.backend.map(peer, files)?);
        }
        Ok(())
    }
}

fn receive(stream: &UnixStream) -> io::Result<(Token, Vec<OwnedFd>)> {
    stream.set_read_timeout(Some(Duration::from_secs(5)))?;
    let mut token = Token::default();
    let mut space = [MaybeUninit::uninit(); ANCILLARY_BYTES];
    let mut ancillary = RecvAncillaryBuffer::new(&mut space);
    recvmsg(stream, &mut [IoSliceMut::new(&mut token)], &mut ancillary, RecvFlags::CMSG_CLOEXEC)?;
    let files = match ancillary.drain().next() {
        Some(RecvAncillaryMessage::ScmRights(files)) => files.collect(),
        _ => Vec::new(),
    };
    Ok((token, files))
}

impl Fabric for Shm {
    fn doorbells(&self) -> &Arc<Doorbells> {
        &self.backend.doorbells
    }

    fn may_release_memory(&self) -> bool {
        true
    }

    fn offer(&mut self, peer: NodeId, _threads: usize) -> Result<Vec<u8>, Error> {
        let token = random_bytes();
        self.expected.push((peer, token));
        Ok(encode_offer(&Offer { socket: self.socket.clone(), token }))
    }

    fn connect(
        &mut self,
        offers: &[(NodeId, Vec<u8>)],
        streams: &dyn Streams,
    ) -> Result<(), Error> {
        for (peer, offer) in offers {
            self.send_files(&decode_offer(*peer, offer)?).during_with(
                format!("share memory with node {peer}"),
                "The shm fabric needs all nodes on one host, in one network namespace",
            )?;
        }
        let listener = self.listener.take().expect("a fabric connects once");
        self.receive_files(&listener, streams)
            .during(format!("map the memory of node {}'s peers", self.backend.node))
    }

    fn port(&self, _thread: ThreadId) -> Result<Box<dyn Port>, Error> {
        Ok(Box::new(ShmPort { memory: self.doorbells().memory.clone(), nodes: self.nodes.clone() }))
    }
}

impl Port for ShmPort {
    fn post(&mut self, node: NodeId, operation: Operation) {
        operation.perform(
            &self.memory,
            self.nodes[node.index()].as_ref().expect("a node of the cluster"),
        );
    }

    fn mapped(&self, node: NodeId) -> Option<Arc<Memory>> {
        self.nodes[node.index()].as_ref().map(|peer| peer.memory.clone())
    }
}
