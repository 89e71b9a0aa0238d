//! Choosing a device and a port, once, and the port's GID and P_Key for each generation.

use std::net::IpAddr;
use std::sync::Arc;

use ibverbs_sys as ffi;
use parking_lot::Mutex;

use super::endpoint::{Endpoint, Pkey, Protocol};
use super::ipoib::Ipoib;
use super::sys::Device;
use crate::error::Error;
use crate::fabric::rdma_port::{PortInfo, VerbsOptions};

/// The port that a node keeps for as long as its memory is registered.
pub(super) struct ChosenPort {
    pub name: String,
    pub device: Arc<Device>,
    pub options: VerbsOptions,
    address: Option<IpAddr>,
    latest: Mutex<Endpoint>,
}

/// A usable port, as it was when it was examined.
struct Choice {
    name: String,
    device: Arc<Device>,
    endpoint: Endpoint,
    max_mtu: u32,
}

/// What decides among ports and GIDs.
struct Criteria<'a> {
    options: &'a VerbsOptions,
    /// The address that peers know this node by, and the interface that has it if that is IPoIB.
    address: Option<IpAddr>,
    ipoib: Option<Ipoib>,
}

impl ChosenPort {
    /// The usable port with the best GID, as far as `options` leave a choice.
    pub fn choose(options: &VerbsOptions, address: Option<IpAddr>) -> Result<Self, Error> {
        let mut problems = Vec::new();
        let best = candidates(&Criteria::new(options, address))?
            .into_iter()
            .find_map(|port| port.map_err(|problem| problems.push(problem)).ok());
        let Choice { name, device, endpoint, .. } = best.ok_or_else(|| {
            Error::Config(format!("no RDMA port is usable: {}", problems.join("; ")))
        })?;
        Ok(Self { name, device, options: options.clone(), address, latest: Mutex::new(endpoint) })
    }

    /// The port as it was last examined.
    pub fn latest(&self) -> Endpoint {
        *self.latest.lock()
    }

    /// The port as it is now. A link that went down may come back with another GID index, LID,
    /// P_Key index or MTU.
    pub fn examine(&self) -> Result<Endpoint, Error> {
        let Choice { endpoint, .. } = Criteria::new(&self.options, self.address)
            .examine(&self.name, &self.device, self.latest().port)
            .map_err(|problem| Error::Config(format!("{} {problem}", self.name)))?;
        if std::mem::replace(&mut *self.latest.lock(), endpoint) != endpoint {
            tracing::info!("now using {} {endpoint}", self.name);
        }
        Ok(endpoint)
    }
}

pub(crate) fn list_ports(
    options: &VerbsOptions,
    address: Option<IpAddr>,
) -> Result<Vec<Result<PortInfo, String>>, Error> {
    let describe = |Choice { name, endpoint, max_mtu, .. }| PortInfo {
        device: name,
        port: endpoint.port,
        gid: endpoint.gid.address,
        gid_index: endpoint.gid.index,
        is_ethernet: endpoint.is_ethernet(),
        is_roce_v2: endpoint.gid.is_roce_v2,
        mtu_bytes: endpoint.mtu_bytes(),
        max_mtu_bytes: 128 << max_mtu,
    };
    let ports = candidates(&Criteria::new(options, address))?;
    Ok(ports.into_iter().map(|port| port.map(describe)).collect())
}

impl<'a> Criteria<'a> {
    fn new(options: &'a VerbsOptions, address: Option<IpAddr>) -> Self {
        Self { options, address, ipoib: address.and_then(Ipoib::behind) }
    }

    /// The port as it is now, or why it cannot serve.
    fn examine(&self, name: &str, device: &Arc<Device>, port: u8) -> Result<Choice, String> {
        let attributes =
            device.port(port).map_err(|_| format!("has no port {port}: leave the port unset"))?;
        let endpoint = self
            .best_endpoint(device, port, &attributes)
            .map_err(|problem| format!("port {port} {problem}"))?;
        let max_mtu = attributes.max_mtu;
        Ok(Choice { name: name.into(), device: device.clone(), endpoint, max_mtu })
    }

    fn best_endpoint(
        &self,
        device: &Device,
        port: u8,
        attributes: &ffi::ibv_port_attr,
    ) -> Result<Endpoint, String> {
        if attributes.state != ffi::ibv_port_state::IBV_PORT_ACTIVE {
            return Err(
                "is not active: check its link, and on InfiniBand the subnet manager".into()
            );
        }
        let gids = match self.options.gid_index {
            Some(index) => vec![device.gid(port, index).ok_or(format!(
                "has no GID at index {index}: see `ibv_devinfo -v`, or leave the index unset"
            ))?],
            None => (0..attributes.gid_tbl_len.min(256))
                .filter_map(|index| device.gid(port, index as u8))
                .collect(),
        };
        let pkeys: Vec<_> =
            (0..attributes.pkey_tbl_len).map_while(|index| device.pkey(port, index)).collect();
        let ipoib = self.ipoib.filter(|ipoib| gids.iter().any(|gid| ipoib.is_on(gid.address)));
        let pkey =
            Pkey::choose(&pkeys, self.options.pkey_index, ipoib.and_then(|ipoib| ipoib.pkey))?;
        let endpoints =
            gids.into_iter().map(|gid| Endpoint::new(port, attributes, gid, pkey, self.options));
        endpoints
            .collect::<Result<Vec<_>, _>>()?
            .into_iter()
            .min_by_key(|endpoint| self.rank(endpoint))
            .ok_or("has no GID: give its network interface an address".into())
    }

    /// Lower is better: what is behind the node's address; then InfiniBand, since an Ethernet NIC may
    /// offer RoCE and yet serve only for management; then a GID that routers will carry.
    fn rank(&self, endpoint: &Endpoint) -> impl Ord + use<> {
        let gid = endpoint.gid.address;
        let is_ours = match endpoint.protocol {
            Protocol::InfiniBand => self.ipoib.is_some_and(|ipoib| ipoib.is_on(gid)),
            Protocol::RoceV1 | Protocol::RoceV2 => self.address == Some(gid.to_canonical()),
        };
        (
            !is_ours,
            endpoint.is_ethernet(),
            !endpoint.gid.is_roce_v2,
            gid.to_ipv4_mapped().is_none(),
            gid.is_unicast_link_local(),
        )
    }
}

/// The usable ports, the best first, and then why each of the others is not.
fn candidates(criteria: &Criteria<'_>) -> Result<Vec<Result<Choice, String>>, Error> {
    let (names, wanted) = (device_names(), criteria.options.device.as_ref());
    if names.is_empty() {
        return Err(Error::Config(
            "there is no RDMA device. Install ibverbs-providers and load the NIC's driver, or choose another fabric".into(),
        ));
    }
    if let Some(wanted) = wanted.filter(|wanted| !names.contains(wanted)) {
        return Err(Error::Config(format!(
            "there is no RDMA device {wanted:?}. This host has {}",
            names.join(", ")
        )));
    }
    let mut all = Vec::new();
    for name in names.iter().filter(|&name| wanted.is_none_or(|wanted| wanted == name)) {
        let ports = ports(name, criteria).unwrap_or_else(|problem| vec![Err(problem)]);
        all.extend(
            ports.into_iter().map(|port| port.map_err(|problem| format!("{name} {problem}"))),
        );
    }
    all.sort_by_key(|port| port.as_ref().map(|port| criteria.rank(&port.endpoint)).map_err(drop));
    Ok(all)
}

fn device_names() -> Vec<String> {
    // Listing fails when the kernel has no RDMA support, which comes to the same as no device.
    let Ok(devices) = ibverbs::devices() else { return Vec::new() };
    devices
        .iter()
        .filter_map(|device| device.name())
        .map(|name| name.to_string_lossy().into_owned())
        .collect()
}

/// Each port of a device, or why it cannot serve.
fn ports(name: &str, criteria: &Criteria<'_>) -> Result<Vec<Result<Choice, String>>, String> {
    let unopened =
        |cause| format!("cannot be opened ({cause}): check the permissions of /dev/infiniband");
    let device = Device::open(name).map_err(unopened)?;
    let limits = device.attributes().map_err(unopened)?;
    if limits.atomic_cap == ffi::IBV_ATOMIC_NONE {
        return Err(
            "has no atomic operations, which locks need: use another device, or the tcp fabric"
                .into(),
        );
    }
    let ports = criteria.options.port.map_or(1..=limits.phys_port_cnt, |port| port..=port);
    Ok(ports.map(|port| criteria.examine(name, &device, port)).collect())
}

#[cfg(test)]
mod tests {
    use super::super::endpoint::tests::Sample;
    use super::*;

    /// The place in `table` of the best entry for a node at `address`.
    fn best(table: &[(&'static str, Protocol)], address: &str, guid: Option<u64>) -> usize {
        let criteria = Criteria {
            options: &VerbsOptions::default(),
            address: address.parse().ok(),
            ipoib: guid.map(|guid| Ipoib { guid, pkey: None }),
        };
        let rank = |&place: &usize| {
            let (gid, protocol) = table[place];
            criteria.rank(&Sample { gid, ..Sample::of(protocol) }.endpoint().unwrap())
        };
        (0..table.len()).min_by_key(rank).unwrap()
    }

    #[test]
    fn the_gid_of_our_own_address_wins_and_then_routable_roce_v2() {
        let table = [
            ("fe80::1", Protocol::RoceV1),
            ("fe80::1", Protocol::RoceV2),
            ("::ffff:192.0.2.1", Protocol::RoceV1),
            ("::ffff:192.0.2.1", Protocol::RoceV2),
            ("2001:db8::1", Protocol::RoceV2),
        ];
        assert_eq!(best(&table, "2001:db8::1", None), 4);
        assert_eq!(best(&table, "192.0.2.1", None), 3);
        assert_eq!(best(&table, "198.51.100.1", None), 3);
    }

    #[test]
    fn the_port_behind_an_ipoib_address_wins_over_a_management_nic() {
        let table = [
            ("::ffff:192.0.2.1", Protocol::RoceV2),
            ("fe80::a:1", Protocol::InfiniBand),
            ("fe80::a:2", Protocol::InfiniBand),
        ];
        assert_eq!(best(&table, "198.51.100.1", Some(0xa_0002)), 2);
        assert_eq!(best(&table, "198.51.100.1", None), 1);
        assert_eq!(best(&table, "192.0.2.1", None), 0);
    }
}
