//! Raft's messages, over links between hosts.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use loco_core::Link;
use openraft::error::{InstallSnapshotError, RPCError, RaftError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest, InstallSnapshotResponse,
    VoteRequest, VoteResponse,
};
use openraft::{EmptyNode, RaftNetwork, RaftNetworkFactory};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{PATIENCE_MS, Types};
use crate::membership::Membership;
use crate::membership::calls::Request;
use crate::membership::ledger::{DiskId, GroupId, node_of};

type Outcome<T, E = openraft::error::Infallible> =
    Result<T, RPCError<DiskId, EmptyNode, RaftError<DiskId, E>>>;

/// It names its addressee exactly, since a node that has lost its state must not answer for the old.
#[derive(Serialize, Deserialize)]
pub(in crate::membership) struct RaftRequest {
    group: Option<GroupId>,
    disk: DiskId,
    message: Message,
}

#[derive(Serialize, Deserialize)]
enum Message {
    Append(AppendEntriesRequest<Types>),
    Vote(VoteRequest<DiskId>),
    Install(InstallSnapshotRequest<Types>),
}

#[derive(Clone)]
pub(super) struct Network {
    membership: Arc<Membership>,
    group: Option<GroupId>,
}

pub(super) struct Connection {
    network: Network,
    disk: DiskId,
    link: Option<Link>,
}

impl Network {
    pub fn new(membership: &Arc<Membership>) -> Self {
        let group = membership.journal.read(|stored| stored.group.as_ref().map(|group| group.id));
        Self { membership: membership.clone(), group }
    }
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Connection;

    async fn new_client(&mut self, disk: DiskId, _: &EmptyNode) -> Connection {
        Connection { network: self.clone(), disk, link: None }
    }
}

impl Connection {
    async fn ask<T: DeserializeOwned>(&mut self, message: Message) -> Result<T, Unreachable> {
        let (Network { membership, group }, disk, link) =
            (self.network.clone(), self.disk, self.link.take());
        let exchange = move || {
            let mut link = link.map_or_else(|| membership.call(node_of(disk)), Ok)?;
            link.send(&Request::Raft(Box::new(RaftRequest { group, disk, message })))?;
            io::Result::Ok((link.receive::<Vec<u8>>()?, link))
        };
        let answered =
            tokio::task::spawn_blocking(exchange).await.map_err(io::Error::other).flatten();
        let (answer, link) = answered.map_err(|cause| Unreachable::new(&cause))?;
        self.link = Some(link);
        postcard::from_bytes(&answer).map_err(|cause| Unreachable::new(&cause))
    }
}

impl RaftNetwork<Types> for Connection {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Outcome<AppendEntriesResponse<DiskId>> {
        Ok(self.ask(Message::Append(request)).await?)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<DiskId>,
        _: RPCOption,
    ) -> Outcome<VoteResponse<DiskId>> {
        Ok(self.ask(Message::Vote(request)).await?)
    }

    async fn install_snapshot(
        &mut self,
        request: InstallSnapshotRequest<Types>,
        _: RPCOption,
    ) -> Outcome<InstallSnapshotResponse<DiskId>, InstallSnapshotError> {
        Ok(self.ask(Message::Install(request)).await?)
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(self.network.membership.tick()))
    }
}

impl Membership {
    /// The encoded answer. After an error the link is closed, which the sender takes for silence.
    pub(in crate::membership) async fn answer_raft(
        &self,
        request: RaftRequest,
    ) -> io::Result<Vec<u8>> {
        let is_ours =
            self.journal.read(|stored| stored.disk) == request.disk && !self.journal.is_stalled();
        let raft =
            self.raft.lock().clone().filter(|(group, _)| is_ours && Some(*group) == request.group);
        let (_, raft) = raft.ok_or(io::ErrorKind::NotFound)?;
        let answer = async {
            match request.message {
                Message::Append(request) => encode(raft.append_entries(request).await),
                Message::Vote(request) => encode(raft.vote(request).await),
                Message::Install(request) => encode(raft.install_snapshot(request).await),
            }
        };
        tokio::time::timeout(Duration::from_millis(10 * PATIENCE_MS), answer).await?
    }
}

fn encode(
    answer: Result<impl Serialize, impl std::error::Error + Send + Sync + 'static>,
) -> io::Result<Vec<u8>> {
    postcard::to_stdvec(&answer.map_err(io::Error::other)?).map_err(io::Error::other)
}
