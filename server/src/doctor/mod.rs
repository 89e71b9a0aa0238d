//! `locokv-server doctor`: what would keep a node from running well here, and what to do about it.
//!
//! `memory`, `network` and `rdma` each check one subject, and import only `finding`.

mod finding;
mod memory;
mod network;
mod rdma;

use std::io;
use std::path::Path;

use loco_core::FabricKind;
use locokv_store::Store;
use rustix::fs::{Access, access};

use crate::config::Config;
use crate::fatal::Fatal;
use finding::{Finding, Severity};

/// Fails if it finds a problem.
pub(crate) fn examine(path: Option<&Path>) -> Result<(), Fatal> {
    let mut config = path.map_or_else(|| Config::parse(""), Config::load)?;
    Store::configure(&mut config.cluster, &config.store);
    let is_verbs = config.cluster.fabric == FabricKind::Verbs;
    let mut findings: Vec<_> = config.diagnostics.iter().map(Finding::of_diagnostic).collect();
    if is_verbs || path.is_none() {
        // Without a configuration, nothing says that RDMA is wanted.
        let severity = if is_verbs { Severity::Problem } else { Severity::Warning };
        findings.extend(rdma::examine(&config.cluster, severity));
        findings.push(memory::memlock(config.cluster.region_bytes, severity));
    }
    findings.extend([
        memory::available(config.cluster.region_bytes),
        memory::huge_pages(&config.cluster),
    ]);
    findings.extend(memory::limits(&config));
    if path.is_some() {
        findings.extend(config.data_dir.as_deref().map(data_dir));
        findings.extend(network::examine(&config));
    }
    let mut out = io::stdout().lock();
    findings.iter().try_for_each(|finding| finding.print(&mut out))?;
    match findings.iter().filter(|finding| finding.severity == Severity::Problem).count() {
        0 => Ok(()),
        1 => Err("1 problem needs its remedy".into()),
        count => Err(format!("{count} problems need their remedies").into()),
    }
}

fn data_dir(path: &Path) -> Finding {
    let existing = path.ancestors().find(|ancestor| ancestor.exists()).unwrap_or(Path::new("."));
    match access(existing, Access::WRITE_OK | Access::EXEC_OK) {
        Ok(()) => Finding::fine("data_dir", format!("{path:?} can be written")),
        Err(cause) => Finding::new(
            Severity::Problem,
            "data_dir",
            format!("{existing:?} cannot be written: {cause}"),
            "Give the directory to the node's user, and run this as that user",
        ),
    }
}
