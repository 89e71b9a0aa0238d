//! Plain data about RDMA ports: the options that choose one, and what is known of one. It is here,
//! and not in `verbs`, because builds without the `rdma` feature have it too.

use std::net::Ipv6Addr;

use serde::{Deserialize, Serialize};

use crate::error::Error;

const MAX_SERVICE_LEVEL: u8 = 15;

/// Overrides for the verbs fabric. What is left unset is chosen automatically.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct VerbsOptions {
    /// The device's name, such as `mlx5_0`.
    pub device: Option<String>,
    /// The device's port, counted from one.
    pub port: Option<u8>,
    /// The entry of the port's GID table.
    pub gid_index: Option<u8>,
    /// The traffic class of the node's packets. On RoCE v2 it is four times the DSCP, plus the ECN bits.
    pub traffic_class: u8,
    /// The service level, from 0 to 15. On RoCE it is the Ethernet priority, from 0 to 7.
    pub service_level: u8,
    /// The entry of the port's P_Key table. Unset, it is that of the IPoIB interface which has the
    /// node's address, or else the first.
    pub pkey_index: Option<u16>,
    /// How much of the NIC's own memory to ask for. It is scarce, so the default is none. See
    /// [`TicketLocks::in_device_memory`](crate::objects::TicketLocks::in_device_memory).
    pub device_memory_bytes: u64,
}

/// An RDMA port that can serve: it is active, and its device has atomics.
#[doc(hidden)]
#[derive(Debug)]
pub struct PortInfo {
    pub device: String,
    pub port: u8,
    pub gid: Ipv6Addr,
    pub gid_index: u8,
    pub is_ethernet: bool,
    pub is_roce_v2: bool,
    pub mtu_bytes: u32,
    pub max_mtu_bytes: u32,
}

/// What an RDMA port is cabled to. Ports on different ones cannot reach each other.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum LinkLayer {
    InfiniBand,
    Ethernet,
}

impl LinkLayer {
    pub fn of(is_ethernet: bool) -> Self {
        if is_ethernet { Self::Ethernet } else { Self::InfiniBand }
    }
}

impl VerbsOptions {
    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.service_level > MAX_SERVICE_LEVEL {
            return Err(Error::Config(format!(
                "the service level is 0 to {MAX_SERVICE_LEVEL}, not {}",
                self.service_level
            )));
        }
        Ok(())
    }
}
