//! Devices, ports, GIDs, MTU and atomics.

use std::net::ToSocketAddrs;

use loco_core::{PortInfo, list_ports};

use super::finding::{Finding, Severity};

/// `severity` is for a host on which no port can serve.
pub(super) fn examine(config: &loco_core::Config, severity: Severity) -> Vec<Finding> {
    let own = config.peers.iter().find(|peer| peer.id == config.node);
    let address = own
        .and_then(|peer| peer.address.to_socket_addrs().ok()?.next())
        .map(|address| address.ip());
    let ports = match list_ports(&config.verbs, address) {
        Ok(ports) => ports,
        Err(error) => {
            return vec![Finding::of_error(severity, "devices", &error.to_string(), ". ")];
        }
    };
    let severity = if ports.iter().any(Result::is_ok) { Severity::Warning } else { severity };
    let mut findings = Vec::new();
    for (rank, port) in ports.iter().enumerate() {
        match port {
            Ok(port) if rank == 0 => {
                findings.push(Finding::fine(
                    "port",
                    format!("{} port {} is active, and would be used", port.device, port.port),
                ));
                findings.push(Finding::fine("atomics", format!("{} has them", port.device)));
                findings.extend([
                    gid(port, address.is_none_or(|address| address == port.gid.to_canonical())),
                    mtu(port),
                ]);
            }
            Ok(port) => findings.push(Finding::fine(
                "port",
                format!("{} port {} is active", port.device, port.port),
            )),
            Err(problem) => findings.push(Finding::of_error(severity, "port", problem, ": ")),
        }
    }
    findings
}

fn gid(port: &PortInfo, is_ours: bool) -> Finding {
    let text = format!("{} at index {}", port.gid, port.gid_index);
    let warn =
        |flaw, remedy| Finding::new(Severity::Warning, "GID", format!("{text} {flaw}"), remedy);
    if !port.is_ethernet {
        Finding::fine("GID", text)
    } else if !port.is_roce_v2 || port.gid.is_unicast_link_local() {
        warn(
            "does not pass routers",
            "Give the interface an IP address, and choose its RoCE v2 entry with `gid_index`",
        )
    } else if !is_ours {
        warn(
            "is not this node's peer address",
            "Use the RDMA interfaces' addresses in `peers`, or check that all nodes' GIDs are on one network",
        )
    } else {
        Finding::fine("GID", text + ", RoCE v2")
    }
}

fn mtu(port: &PortInfo) -> Finding {
    if port.mtu_bytes >= port.max_mtu_bytes {
        return Finding::fine("MTU", format!("{} bytes", port.mtu_bytes));
    }
    Finding::new(
        Severity::Warning,
        "MTU",
        format!(
            "{} bytes of a possible {}, which slows long values",
            port.mtu_bytes, port.max_mtu_bytes
        ),
        if port.is_ethernet {
            "Raise the MTU of all interfaces and switches to 4200 or more"
        } else {
            "Raise it in the subnet manager"
        },
    )
}
