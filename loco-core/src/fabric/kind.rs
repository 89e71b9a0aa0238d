//! The fabrics that a configuration can name. Only this file chooses among them.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use super::rdma_port::{LinkLayer, PortInfo, VerbsOptions};
use super::traits::{Backend, FabricConfig};
use crate::error::Error;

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

impl FabricKind {
    const ALL: &[Self] = &[Self::Shm, Self::Tcp, Self::Verbs];

    fn name(self) -> &'static str {
        match self {
            Self::Shm => "shm",
            Self::Tcp => "tcp",
            Self::Verbs => "verbs",
        }
    }

    pub(crate) fn open(self, config: &FabricConfig<'_>) -> Result<Box<dyn Backend>, Error> {
        match self {
            Self::Shm => Ok(Box::new(super::shm::ShmBackend::open(config)?)),
            Self::Tcp => Ok(Box::new(super::tcp::TcpBackend::open(config)?)),
            #[cfg(feature = "rdma")]
            Self::Verbs => Ok(Box::new(super::verbs::VerbsBackend::open(config)?)),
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

    /// The link layer of the RDMA port that a node at `address` would choose, if it needs one.
    pub(crate) fn link_layer(
        self,
        options: &VerbsOptions,
        address: impl FnOnce() -> Option<IpAddr>,
    ) -> Option<LinkLayer> {
        if self != Self::Verbs {
            return None;
        }
        let port = list_ports(options, Some(address()?)).ok()?.into_iter().next()?.ok()?;
        Some(LinkLayer::of(port.is_ethernet))
    }
}

impl fmt::Display for FabricKind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

impl FromStr for FabricKind {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let found = Self::ALL.iter().find(|kind| kind.name().eq_ignore_ascii_case(name));
        found.copied().ok_or_else(|| {
            let mut names: Vec<_> = Self::ALL.iter().map(|kind| kind.name()).collect();
            let (last, others) = (names.pop().expect("there are fabrics"), names.join(", "));
            Error::Config(format!("there is no fabric {name:?}. Choose {others} or {last}"))
        })
    }
}

/// Each port that `options` allow, or why it cannot serve. The first is the one that would be chosen.
#[doc(hidden)]
#[cfg_attr(not(feature = "rdma"), expect(unused_variables))]
pub fn list_ports(
    options: &VerbsOptions,
    address: Option<IpAddr>,
) -> Result<Vec<Result<PortInfo, String>>, Error> {
    #[cfg(feature = "rdma")]
    return super::verbs::list_ports(options, address);
    #[cfg(not(feature = "rdma"))]
    FabricKind::Verbs.check_built().map(|()| Vec::new())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_parses_in_any_case_and_a_wrong_one_lists_the_choices() {
        for &kind in FabricKind::ALL {
            assert_eq!(kind.to_string().to_uppercase().parse::<FabricKind>().unwrap(), kind);
        }
        let refusal = "Udp".parse::<FabricKind>().unwrap_err().to_string();
        assert_eq!(refusal, r#"there is no fabric "Udp". Choose shm, tcp or verbs"#);
    }
}
