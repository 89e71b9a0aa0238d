//! The threads that answer peers' requests: one for each link.

use std::io;
use std::sync::{Arc, OnceLock};

use loco_core::{Host, Link, NodeId};

use crate::config::Config;
use crate::gossip::Gossiper;
use crate::raft::RaftHandle;
use crate::rpc::{Request, RpcClient};
use crate::save::{SaveCoordinator, SaveParticipant};
use crate::thread::spawn;

pub(super) struct RpcServer {
    config: Arc<Config>,
    host: Arc<Host>,
    rpc: Arc<RpcClient>,
    gossiper: Arc<Gossiper>,
    raft: Arc<RaftHandle>,
    saves: Arc<SaveCoordinator>,
    participant: Arc<SaveParticipant>,
    on_notice: OnceLock<Box<dyn Fn(Vec<u8>) + Send + Sync>>,
}

impl RpcServer {
    pub fn new(
        config: Arc<Config>,
        host: Arc<Host>,
        rpc: Arc<RpcClient>,
        gossiper: Arc<Gossiper>,
        raft: Arc<RaftHandle>,
        saves: Arc<SaveCoordinator>,
        participant: Arc<SaveParticipant>,
    ) -> Self {
        Self { config, host, rpc, gossiper, raft, saves, participant, on_notice: OnceLock::new() }
    }

    pub fn keep_answering(self: Arc<Self>) {
        while let Some((peer, link)) = self.host.answer() {
            let server = self.clone();
            // Either way the caller finds its link closed, and deals with that.
            let _ = spawn("answer", move || drop(server.serve_link(peer, link)));
        }
    }

    fn serve_link(&self, peer: NodeId, mut link: Link) -> io::Result<()> {
        let mut session = None;
        link.set_read_timeout(None)?;
        loop {
            // A save ends when its leader is gone or silent, since it holds disk space, and may hold writes.
            while session.is_some() && !link.is_readable_within(self.config.tick()) {
                self.rpc.check_heard(peer)?;
            }
            match link.receive()? {
                Request::Ping(gossip) => link.send(&self.gossiper.answer_ping(peer, *gossip)),
                Request::Raft(request) => link.send(&self.raft.answer_blocking(*request)?),
                Request::Save(coverage) => link.send(&self.saves.answer_save(coverage)),
                Request::Notice(bytes) => {
                    link.send(&self.on_notice.get().map(|handler| handler(bytes)))
                }
                Request::Step(step) => link.send(&self.participant.run(&mut session, step)),
            }?;
        }
    }

    pub fn on_notice(&self, handler: impl Fn(Vec<u8>) + Send + Sync + 'static) {
        self.on_notice.get_or_init(|| Box::new(handler));
    }
}
