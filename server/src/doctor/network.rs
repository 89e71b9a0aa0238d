//! This node's own addresses, and its peers.

use std::io::ErrorKind;
use std::net::TcpListener;

use loco_core::{Error, Peer};

use super::finding::{Finding, Severity};
use crate::config::Config;

pub(super) fn examine(config: &Config) -> Vec<Finding> {
    let cluster = &config.cluster;
    let (own, others): (Vec<_>, Vec<_>) =
        cluster.peers.iter().partition(|peer| peer.id == cluster.node);
    let ports = [
        ("clients", Some(&config.resp)),
        ("metrics", config.metrics.as_ref()),
        ("peers", own.first().map(|peer| &peer.address)),
    ];
    let mut findings: Vec<_> =
        ports.into_iter().filter_map(|(whom, address)| Some(own_port(whom, address?))).collect();
    // At once, since each silent peer takes seconds.
    std::thread::scope(|scope| {
        let probes: Vec<_> =
            others.into_iter().map(|other| scope.spawn(|| peer(cluster, other))).collect();
        findings
            .extend(probes.into_iter().map(|probe| probe.join().expect("a probe does not panic")));
    });
    findings
}

fn own_port(whom: &str, address: &str) -> Finding {
    match TcpListener::bind(address) {
        Ok(_) => Finding::fine("listening", format!("{address} is free for {whom}")),
        Err(cause) if cause.kind() == ErrorKind::AddrInUse => Finding::new(
            Severity::Warning,
            "listening",
            format!("{address}, for {whom}, is in use"),
            "Unless that is this node, stop what uses it or choose another port",
        ),
        Err(cause) => Finding::new(
            Severity::Problem,
            "listening",
            format!("cannot listen for {whom} on {address}: {cause}"),
            "Use an address of this host and a port from 1024 up, and check that `id` is this host's",
        ),
    }
}

fn peer(cluster: &loco_core::Config, Peer { id, address }: &Peer) -> Finding {
    let name = format!("node {id} at {address}");
    match cluster.probe(*id) {
        Ok(()) => {
            Finding::fine("peer", format!("{name} answers, with the same secret and settings"))
        }
        Err(Error::Mismatch { reason, .. }) => {
            Finding::of_error(Severity::Problem, "peer", &format!("{name}: {reason}"), ". ")
        }
        Err(Error::System { cause, .. }) if cause.kind() == ErrorKind::ConnectionRefused => {
            Finding::new(
                Severity::Warning,
                "peer",
                format!("{name} is not running"),
                "Start it, or check its port",
            )
        }
        Err(error) => Finding::new(
            Severity::Problem,
            "peer",
            format!("{error}, at {address}"),
            "Check its name and route, that it is not stopped, and that no firewall closes its port",
        ),
    }
}
