//! What a port's attributes and the options mean for the path between two ports. Nothing here
//! touches a device.

use std::fmt;

use ibverbs_sys as ffi;
use serde::{Deserialize, Serialize};

use super::sys::Gid;
use crate::fabric::rdma_port::VerbsOptions;

/// `IBV_QPF_GRH_REQUIRED` among a port's flags, which the bindings lack.
const GRH_REQUIRED: u8 = 1;
/// On Ethernet the service level is a priority of three bits.
const MAX_ETHERNET_SERVICE_LEVEL: u8 = 7;
const HOP_LIMIT: u8 = 64;

/// One end of a path: a port as it is now, and how this node uses it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Endpoint {
    pub port: u8,
    pub protocol: Protocol,
    pub gid: Gid,
    pub pkey: Pkey,
    pub mtu: u32,
    lid: u16,
    /// Whether packets from and to it carry a global routing header.
    needs_grh: bool,
    traffic_class: u8,
    service_level: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Protocol {
    InfiniBand,
    RoceV1,
    RoceV2,
}

/// An entry of a port's P_Key table.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Pkey {
    pub index: u16,
    value: u16,
}

impl Endpoint {
    /// Fails with what is wrong with the port, and the remedy.
    pub fn new(
        port: u8,
        attributes: &ffi::ibv_port_attr,
        gid: Gid,
        pkey: Pkey,
        options: &VerbsOptions,
    ) -> Result<Self, String> {
        let is_ethernet = u32::from(attributes.link_layer) == ffi::IBV_LINK_LAYER_ETHERNET;
        let VerbsOptions { traffic_class, service_level, .. } = *options;
        if is_ethernet && service_level > MAX_ETHERNET_SERVICE_LEVEL {
            return Err(format!(
                "is on Ethernet, which has no service level {service_level}: choose 0 to {MAX_ETHERNET_SERVICE_LEVEL}"
            ));
        }
        Ok(Self {
            port,
            protocol: match (is_ethernet, gid.is_roce_v2) {
                (false, _) => Protocol::InfiniBand,
                (true, false) => Protocol::RoceV1,
                (true, true) => Protocol::RoceV2,
            },
            gid,
            pkey,
            mtu: attributes.active_mtu,
            lid: attributes.lid,
            // The traffic class is a field of that header.
            needs_grh: is_ethernet || attributes.flags & GRH_REQUIRED != 0 || traffic_class != 0,
            traffic_class,
            service_level,
        })
    }

    pub fn is_ethernet(&self) -> bool {
        self.protocol != Protocol::InfiniBand
    }

    pub fn mtu_bytes(&self) -> u32 {
        128 << self.mtu
    }

    /// Why `remote` would drop every packet from here, and the remedy.
    pub fn conflict_with(&self, remote: &Self) -> Option<String> {
        if self.protocol != remote.protocol {
            Some(format!(
                "it uses {} and this node {}. Set the device and the GID index so that all nodes use one of them",
                remote.protocol, self.protocol
            ))
        } else if self.pkey.value != remote.pkey.value {
            Some(format!(
                "its P_Key is {:#06x} and this node's {:#06x}. Set the P_Key index so that all nodes are in one partition",
                remote.pkey.value, self.pkey.value
            ))
        } else {
            None
        }
    }

    pub fn address_vector(&self, remote: &Self) -> ffi::ibv_ah_attr {
        ffi::ibv_ah_attr {
            port_num: self.port,
            dlid: remote.lid,
            sl: self.service_level,
            // Virtual functions may share a LID, and then only the GID in the header finds one.
            is_global: (self.needs_grh || remote.needs_grh).into(),
            grh: ffi::ibv_global_route {
                dgid: ffi::ibv_gid { raw: remote.gid.address.octets() },
                sgid_index: self.gid.index,
                hop_limit: HOP_LIMIT,
                traffic_class: self.traffic_class,
                ..Default::default()
            },
            ..Default::default()
        }
    }
}

impl Pkey {
    const FULL_MEMBER: u16 = 1 << 15;

    /// The entry at `index` if that is set, else the one for the partition of the node's IPoIB
    /// interface, else the first. Fails with what is wrong with the port, and the remedy.
    pub fn choose(
        table: &[u16],
        index: Option<u16>,
        of_ipoib: Option<u16>,
    ) -> Result<Self, String> {
        let place_of = |value| table.iter().position(|&entry| entry == value);
        let of_ipoib = of_ipoib.and_then(|value| {
            place_of(value | Self::FULL_MEMBER).or_else(|| place_of(value & !Self::FULL_MEMBER))
        });
        let index = index.or(of_ipoib.map(|place| place as u16)).unwrap_or(0);
        match table.get(usize::from(index)) {
            None | Some(&(0 | Self::FULL_MEMBER)) => Err(format!(
                "has no P_Key at index {index}: see the port's `pkeys` under /sys/class/infiniband"
            )),
            Some(value) if value & Self::FULL_MEMBER == 0 => Err(format!(
                "is only a limited member with P_Key {value:#06x} at index {index}, and those cannot reach each other: set the P_Key index to that of a full member"
            )),
            Some(&value) => Ok(Self { index, value }),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { port, protocol, gid, pkey, lid, traffic_class, service_level, .. } = self;
        write!(formatter, "port {port}, GID {} at index {}, {protocol}", gid.address, gid.index)?;
        if !self.is_ethernet() {
            write!(formatter, ", LID {lid}, P_Key {:#06x} at index {}", pkey.value, pkey.index)?;
        }
        let mtu = self.mtu_bytes();
        write!(
            formatter,
            ", MTU {mtu}, traffic class {traffic_class}, service level {service_level}"
        )
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::InfiniBand => "InfiniBand",
            Self::RoceV1 => "RoCE v1",
            Self::RoceV2 => "RoCE v2",
        })
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub struct Sample {
        pub protocol: Protocol,
        pub gid: &'static str,
        pub flags: u8,
        pub pkey: u16,
        pub options: VerbsOptions,
    }

    impl Sample {
        pub fn of(protocol: Protocol) -> Self {
            Self { protocol, gid: "fe80::1", flags: 0, pkey: 0xffff, options: Default::default() }
        }

        pub fn endpoint(&self) -> Result<Endpoint, String> {
            let link_layer = match self.protocol {
                Protocol::InfiniBand => ffi::IBV_LINK_LAYER_INFINIBAND,
                _ => ffi::IBV_LINK_LAYER_ETHERNET,
            };
            let attributes = ffi::ibv_port_attr {
                link_layer: link_layer as u8,
                flags: self.flags,
                lid: 17,
                ..Default::default()
            };
            let is_roce_v2 = self.protocol == Protocol::RoceV2;
            let gid = Gid { index: 3, address: self.gid.parse().unwrap(), is_roce_v2 };
            Endpoint::new(1, &attributes, gid, Pkey { index: 0, value: self.pkey }, &self.options)
        }
    }

    fn plain(protocol: Protocol) -> Endpoint {
        Sample::of(protocol).endpoint().unwrap()
    }

    #[test]
    fn a_path_has_a_grh_if_either_port_requires_one() {
        let physical = plain(Protocol::InfiniBand);
        let function = Sample { flags: 1, ..Sample::of(Protocol::InfiniBand) }.endpoint().unwrap();
        let roce = plain(Protocol::RoceV2);
        let paths = [
            (physical, physical),
            (function, function),
            (function, physical),
            (physical, function),
            (roce, roce),
        ];
        assert_eq!(paths.map(|(from, to)| from.address_vector(&to).is_global), [0, 1, 1, 1, 1]);
        let path = function.address_vector(&physical);
        assert_eq!((path.dlid, path.grh.sgid_index), (17, 3));
    }

    #[test]
    fn the_traffic_class_and_service_level_reach_the_path() {
        let marked = |protocol, service_level| {
            let options = VerbsOptions { traffic_class: 106, service_level, ..Default::default() };
            let local = Sample { options, ..Sample::of(protocol) }.endpoint()?;
            let path = local.address_vector(&plain(protocol));
            Ok::<_, String>((path.is_global, path.grh.traffic_class, path.sl))
        };
        assert_eq!(marked(Protocol::RoceV2, 7), Ok((1, 106, 7)));
        assert_eq!(marked(Protocol::InfiniBand, 15), Ok((1, 106, 15)));
        assert!(marked(Protocol::RoceV2, 8).unwrap_err().contains("no service level 8"));
    }

    #[test]
    fn the_pkey_is_the_one_set_or_that_of_ipoib_and_has_full_membership() {
        let table = [0xffff, 0x0012, 0x8012, 0x0034, 0x8000, 0];
        let index = |index, of_ipoib| Pkey::choose(&table, index, of_ipoib).map(|pkey| pkey.index);
        assert_eq!(index(None, None), Ok(0));
        assert_eq!(index(Some(2), None), Ok(2));
        assert_eq!(index(None, Some(0x8012)), Ok(2));
        assert_eq!(index(Some(0), Some(0x8012)), Ok(0));
        assert!(index(Some(1), None).unwrap_err().contains("limited member with P_Key 0x0012"));
        assert!(index(None, Some(0x8034)).unwrap_err().contains("limited member"));
        for empty in [4, 5, 6] {
            assert!(index(Some(empty), None).unwrap_err().contains("has no P_Key at index"));
        }
    }

    #[test]
    fn a_peer_with_another_protocol_or_partition_is_named() {
        let conflict = |local, remote| plain(local).conflict_with(&remote).unwrap_or_default();
        let apart = Sample { pkey: 0x8012, ..Sample::of(Protocol::InfiniBand) }.endpoint().unwrap();
        assert_eq!(conflict(Protocol::RoceV2, plain(Protocol::RoceV2)), "");
        assert!(
            conflict(Protocol::RoceV2, plain(Protocol::RoceV1))
                .starts_with("it uses RoCE v1 and this node RoCE v2")
        );
        assert!(
            conflict(Protocol::InfiniBand, apart)
                .starts_with("its P_Key is 0x8012 and this node's 0xffff")
        );
    }
}
