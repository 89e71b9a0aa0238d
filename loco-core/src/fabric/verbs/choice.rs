//! Choosing a device, a port and a GID.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use ibverbs_sys as ffi;

use super::sys::{Device, Gid};
use crate::{Error, PortSurvey, VerbsOptions};

pub(super) struct Choice {
    pub name: String,
    pub device: Arc<Device>,
    pub port: u8,
    pub attributes: ffi::ibv_port_attr,
    pub gid: Gid,
    pub reads: u8,
}

/// The usable port with the best GID, as far as `options` leave a choice.
pub(super) fn choose(options: &VerbsOptions, address: Option<IpAddr>) -> Result<Choice, Error> {
    let mut problems = Vec::new();
    let best = candidates(options, address)?
        .into_iter()
        .find_map(|port| port.map_err(|problem| problems.push(problem)).ok());
    best.ok_or_else(|| Error::Config(format!("no RDMA port is usable: {}", problems.join("; "))))
}

pub(in crate::fabric) fn survey(
    options: &VerbsOptions,
    address: Option<IpAddr>,
) -> Result<Vec<Result<PortSurvey, String>>, Error> {
    let describe = |Choice { name, port, attributes, gid, .. }| PortSurvey {
        device: name,
        port,
        gid: gid.address,
        gid_index: gid.index,
        is_ethernet: u32::from(attributes.link_layer) == ffi::IBV_LINK_LAYER_ETHERNET,
        is_roce_v2: gid.is_roce_v2,
        mtu_bytes: 128 << attributes.active_mtu,
        max_mtu_bytes: 128 << attributes.max_mtu,
    };
    Ok(candidates(options, address)?.into_iter().map(|port| port.map(describe)).collect())
}

/// The usable ports, the best first, and then why each of the others is not.
fn candidates(
    options: &VerbsOptions,
    address: Option<IpAddr>,
) -> Result<Vec<Result<Choice, String>>, Error> {
    let names = device_names();
    if names.is_empty() {
        return Err(Error::Config(
            "there is no RDMA device. Install ibverbs-providers and load the NIC's driver, or choose another fabric".into(),
        ));
    }
    if let Some(wanted) = options.device.as_ref().filter(|wanted| !names.contains(wanted)) {
        return Err(Error::Config(format!(
            "there is no RDMA device {wanted:?}. This host has {}",
            names.join(", ")
        )));
    }
    let mut all = Vec::new();
    for name in
        names.iter().filter(|&name| options.device.as_ref().is_none_or(|wanted| wanted == name))
    {
        let ports = ports(name, options, address).unwrap_or_else(|problem| vec![Err(problem)]);
        all.extend(
            ports.into_iter().map(|port| port.map_err(|problem| format!("{name} {problem}"))),
        );
    }
    all.sort_by_key(|port| port.as_ref().map(|choice| rank(&choice.gid, address)).map_err(drop));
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
fn ports(
    name: &str,
    options: &VerbsOptions,
    address: Option<IpAddr>,
) -> Result<Vec<Result<Choice, String>>, String> {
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
    let reads = limits.max_qp_rd_atom.min(limits.max_qp_init_rd_atom).clamp(1, 128) as u8;
    let examine = |port: u8| {
        let attributes =
            device.port(port).map_err(|_| format!("has no port {port}: leave the port unset"))?;
        if attributes.state != ffi::ibv_port_state::IBV_PORT_ACTIVE {
            return Err(format!(
                "port {port} is not active: check its link, and on InfiniBand the subnet manager"
            ));
        }
        let gid = match options.gid_index {
            Some(index) => device.gid(port, index).ok_or(format!(
                "port {port} has no GID at index {index}: see `ibv_devinfo -v`, or leave the index unset"
            )),
            None => (0..attributes.gid_tbl_len.min(256))
                .filter_map(|index| device.gid(port, index as u8))
                .min_by_key(|gid| rank(gid, address))
                .ok_or(format!("port {port} has no GID: give its network interface an address")),
        }?;
        Ok(Choice { name: name.into(), device: device.clone(), port, attributes, gid, reads })
    };
    Ok(options.port.map_or(1..=limits.phys_port_cnt, |port| port..=port).map(examine).collect())
}

/// Lower is better: the address that peers know us by, then one that routers will carry.
fn rank(gid: &Gid, address: Option<IpAddr>) -> impl Ord + use<> {
    let is_ours = address == Some(gid.address.to_canonical());
    (
        !is_ours,
        !gid.is_roce_v2,
        Ipv6Addr::to_ipv4_mapped(&gid.address).is_none(),
        gid.address.is_unicast_link_local(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_gid_of_our_own_address_wins_and_then_routable_roce_v2() {
        let table = [
            ("fe80::1", false),
            ("fe80::1", true),
            ("::ffff:192.0.2.1", false),
            ("::ffff:192.0.2.1", true),
            ("2001:db8::1", true),
        ];
        let gids = table.iter().zip(0..).map(|(&(address, is_roce_v2), index)| Gid {
            index,
            address: address.parse().unwrap(),
            is_roce_v2,
        });
        let best = |address: &str| {
            gids.clone().min_by_key(|gid| rank(gid, address.parse().ok())).unwrap().index
        };
        assert_eq!(best("2001:db8::1"), 4);
        assert_eq!(best("192.0.2.1"), 3);
        assert_eq!(best("198.51.100.1"), 3);
    }
}
