//! What the verbs fabric would find on this host, for a program that diagnoses it.

use std::net::{IpAddr, Ipv6Addr};

use crate::{Error, VerbsOptions};

/// An RDMA port that can serve: it is active, and its device has atomics.
#[doc(hidden)]
#[derive(Debug)]
pub struct PortSurvey {
    pub device: String,
    pub port: u8,
    pub gid: Ipv6Addr,
    pub gid_index: u8,
    pub is_ethernet: bool,
    pub is_roce_v2: bool,
    pub mtu_bytes: u32,
    pub max_mtu_bytes: u32,
}

/// Each port that `options` allow, or why it cannot serve. The first is the one that would be chosen.
#[doc(hidden)]
#[cfg_attr(not(feature = "rdma"), expect(unused_variables))]
pub fn survey_ports(
    options: &VerbsOptions,
    address: Option<IpAddr>,
) -> Result<Vec<Result<PortSurvey, String>>, Error> {
    #[cfg(feature = "rdma")]
    return super::verbs::survey(options, address);
    #[cfg(not(feature = "rdma"))]
    super::FabricKind::Verbs.check_built().map(|()| Vec::new())
}
