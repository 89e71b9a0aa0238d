//! The TCP fabric, for hosts with no RDMA.
//!
//! A queue is a connection, opened through the peer's port with the same proof of the secret as
//! any other. What a thread posts in a few busy turns goes out in one write. A thread at the far end checks
//! and performs the operations, so unlike on the other fabrics a stopped process serves nothing.

mod port;
mod responder;
mod wire;

use std::io;
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::thread::{Builder, JoinHandle};

use parking_lot::Mutex;

use crate::error::{During, Error};
use crate::fabric::connection::Streams;
use crate::fabric::doorbell::Doorbells;
use crate::fabric::traits::{Backend, Fabric, FabricConfig, LESS_MEMORY, Port};
use crate::ids::{NodeId, ThreadId, table_len};
use crate::memory::Memory;
use port::TcpPort;
use responder::Responder;
#[cfg(fuzzing)]
pub use responder::fuzzing::check_responder;

#[derive(Clone)]
pub(super) struct TcpBackend {
    node: NodeId,
    threads: usize,
    doorbells: Arc<Doorbells>,
    regions: u64,
}

struct Tcp {
    backend: TcpBackend,
    /// How many connections the peers will open.
    expected: usize,
    /// By thread, then by node, until the thread takes them.
    outbound: Mutex<Vec<Vec<Option<TcpStream>>>>,
    responders: Mutex<Vec<(TcpStream, JoinHandle<()>)>>,
}

impl TcpBackend {
    pub fn open(config: &FabricConfig<'_>) -> Result<Self, Error> {
        let &FabricConfig { node, threads, memory_bytes: bytes, regions, .. } = config;
        let memory = Memory::private(bytes)
            .during_with(format!("map {bytes} bytes of memory"), LESS_MEMORY)?;
        let doorbells = Doorbells::new(memory, threads).during("create doorbells")?;
        Ok(Self { node, threads, doorbells, regions })
    }
}

impl Backend for TcpBackend {
    fn fabric(&self, nodes: &[NodeId]) -> Result<Box<dyn Fabric>, Error> {
        let no_streams = |_| (0..table_len(nodes)).map(|_| None).collect();
        Ok(Box::new(Tcp {
            backend: self.clone(),
            expected: 0,
            outbound: Mutex::new((0..self.threads).map(no_streams).collect()),
            responders: Mutex::default(),
        }))
    }
}

impl Tcp {
    fn respond(&self, peer: NodeId, stream: TcpStream) -> io::Result<()> {
        let (TcpBackend { doorbells, regions, .. }, handle) =
            (self.backend.clone(), stream.try_clone()?);
        let thread = Builder::new().name("loco-responder".into()).spawn(move || {
            match (Responder { doorbells: &doorbells, regions }).serve(&stream) {
                Err(error) if error.kind() == io::ErrorKind::Other => {
                    tracing::warn!("stopped serving node {peer}: {error}")
                }
                // The peer has gone, which the manager reports.
                _ => {}
            }
            let _ = stream.shutdown(Shutdown::Both);
        })?;
        self.responders.lock().push((handle, thread));
        Ok(())
    }
}

impl Drop for Tcp {
    fn drop(&mut self) {
        self.revoke();
    }
}

impl Fabric for Tcp {
    fn doorbells(&self) -> &Arc<Doorbells> {
        &self.backend.doorbells
    }

    fn may_release_memory(&self) -> bool {
        true
    }

    fn offer(&mut self, _peer: NodeId, threads: usize) -> Result<Vec<u8>, Error> {
        self.expected += threads;
        Ok(Vec::new())
    }

    fn connect(
        &mut self,
        offers: &[(NodeId, Vec<u8>)],
        streams: &dyn Streams,
    ) -> Result<(), Error> {
        for &(peer, _) in offers {
            for by_node in self.outbound.get_mut() {
                let stream = streams
                    .dial(peer)
                    .and_then(|stream| stream.set_nonblocking(true).map(|()| stream));
                by_node[peer.index()] =
                    Some(stream.during(format!("open a queue to node {peer}"))?);
            }
        }
        (0..self.expected)
            .try_for_each(|_| {
                streams.accept().and_then(|(peer, stream)| self.respond(peer, stream))
            })
            .during("accept the peers' queues")
    }

    fn port(&self, thread: ThreadId) -> Result<Box<dyn Port>, Error> {
        let streams = std::mem::take(&mut self.outbound.lock()[thread.index()]);
        Ok(Box::new(TcpPort::new(self.backend.node, self.doorbells().clone(), streams)))
    }

    fn revoke(&self) {
        for (stream, responder) in self.responders.lock().drain(..) {
            let _ = stream.shutdown(Shutdown::Both);
            // It may have read operations already. They must land now or never.
            responder.join().expect("a responder does not panic");
        }
    }
}
