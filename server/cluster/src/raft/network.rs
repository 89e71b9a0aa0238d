//! Raft's messages, over links between hosts.

use std::io;
use std::sync::{Arc, Weak};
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

use crate::journal::Types;
use crate::rpc::{RaftMessage, RaftRequest, Request, RpcClient};
use crate::state::{DiskId, GroupId, node_of};

type Outcome<T, E = openraft::error::Infallible> =
    Result<T, RPCError<DiskId, EmptyNode, RaftError<DiskId, E>>>;

#[derive(Clone)]
pub(super) struct Network {
    rpc: Arc<RpcClient>,
    /// How long to wait before a peer is tried again.
    backoff: Duration,
    group: Option<GroupId>,
    votes: Weak<()>,
}

pub(super) struct Connection {
    network: Network,
    disk: DiskId,
    link: Option<Link>,
}

impl Network {
    pub fn new(
        rpc: Arc<RpcClient>,
        backoff: Duration,
        group: Option<GroupId>,
        votes: Weak<()>,
    ) -> Self {
        Self { rpc, backoff, group, votes }
    }
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Connection;

    async fn new_client(&mut self, disk: DiskId, _: &EmptyNode) -> Connection {
        Connection { network: self.clone(), disk, link: None }
    }
}

impl Connection {
    async fn ask<T: DeserializeOwned>(&mut self, message: RaftMessage) -> Result<T, Unreachable> {
        let (Network { rpc, group, .. }, disk, link) =
            (self.network.clone(), self.disk, self.link.take());
        let exchange = move || {
            let mut link = link.map_or_else(|| rpc.call(node_of(disk)), Ok)?;
            let request = Request::Raft(Box::new(RaftRequest { group, disk, message }));
            io::Result::Ok((rpc.ask::<Vec<u8>>(node_of(disk), &mut link, &request)?, link))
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
        Ok(self.ask(RaftMessage::Append(request)).await?)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<DiskId>,
        _: RPCOption,
    ) -> Outcome<VoteResponse<DiskId>> {
        let _awaited = self.network.votes.upgrade();
        Ok(self.ask(RaftMessage::Vote(request)).await?)
    }

    async fn install_snapshot(
        &mut self,
        request: InstallSnapshotRequest<Types>,
        _: RPCOption,
    ) -> Outcome<InstallSnapshotResponse<DiskId>, InstallSnapshotError> {
        Ok(self.ask(RaftMessage::Install(request)).await?)
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(self.network.backoff))
    }
}
