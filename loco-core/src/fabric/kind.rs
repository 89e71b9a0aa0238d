//! The choice of a fabric, and its options.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Blueprint, Medium, shm, tcp};
use crate::Error;

const MAX_SERVICE_LEVEL: u8 = 15;

/// What carries a cluster's puts, gets and atomics.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum FabricKind {
    /// Processes on one host map each other's memory.
    #[default]
    Shm,
    /// RoCE or InfiniBand. Needs the `rdma` feature.
    Verbs,
    /// Any network, with no RDMA. The peer's CPU performs the operations.
    Tcp,
}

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

impl FabricKind {
    pub(crate) fn open(self, blueprint: &Blueprint<'_>) -> Result<Box<dyn Medium>, Error> {
        match self {
            Self::Shm => Ok(Box::new(shm::ShmMedium::open(blueprint)?)),
            Self::Tcp => Ok(Box::new(tcp::TcpMedium::open(blueprint)?)),
            #[cfg(feature = "rdma")]
            Self::Verbs => Ok(Box::new(super::verbs::VerbsMedium::open(blueprint)?)),
            #[cfg(not(feature = "rdma"))]
            Self::Verbs => unreachable!("the configuration was checked"),
        }
    }

    pub(crate) fn check_built(self) -> Result<(), Error> {
        if self == Self::Verbs && !cfg!(feature = "rdma") {
            return Err(Error::Config(
                "this build has no verbs fabric. Build with `--features rdma`, or choose another fabric".into(),
            ));
        }
        Ok(())
    }
}

impl fmt::Display for FabricKind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Shm => "shm",
            Self::Verbs => "verbs",
            Self::Tcp => "tcp",
        })
    }
}

impl FromStr for FabricKind {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        match name.to_ascii_lowercase().as_str() {
            "shm" => Ok(Self::Shm),
            "verbs" => Ok(Self::Verbs),
            "tcp" => Ok(Self::Tcp),
            _ => {
                Err(Error::Config(format!("there is no fabric {name:?}. Choose shm, tcp or verbs")))
            }
        }
    }
}
