//! `locokv-server doctor`: what would keep a node from running well here, and what to do about it.

mod memory;
mod network;
mod rdma;

use std::io::{self, Write};
use std::path::Path;

use loco_core::FabricKind;
use rustix::fs::{Access, access};

use crate::config::{Concern, Config};
use crate::fatal::Fatal;
use locokv_store::Store;

#[derive(Clone, Copy, PartialEq)]
enum Grade {
    Fine,
    /// A node runs, but could do better.
    Warning,
    Problem,
}

struct Finding {
    grade: Grade,
    subject: &'static str,
    text: String,
    /// Empty if all is fine.
    remedy: String,
}

/// Fails if it finds a problem.
pub(crate) fn examine(path: Option<&Path>) -> Result<(), Fatal> {
    let mut config = path.map_or_else(|| Config::parse(""), Config::load)?;
    Store::configure(&mut config.cluster, &config.store);
    let is_verbs = config.cluster.fabric == FabricKind::Verbs;
    let mut findings: Vec<_> = config.concerns.iter().map(Finding::of_concern).collect();
    if is_verbs || path.is_none() {
        // Without a configuration, nothing says that RDMA is wanted.
        let grade = if is_verbs { Grade::Problem } else { Grade::Warning };
        findings.extend(rdma::examine(&config.cluster, grade));
        findings.push(memory::memlock(config.cluster.region_bytes, grade));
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
    match findings.iter().filter(|finding| finding.grade == Grade::Problem).count() {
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
            Grade::Problem,
            "data_dir",
            format!("{existing:?} cannot be written: {cause}"),
            "Give the directory to the node's user, and run this as that user",
        ),
    }
}

impl Finding {
    fn fine(subject: &'static str, text: String) -> Self {
        Self::new(Grade::Fine, subject, text, "")
    }

    fn new(
        grade: Grade,
        subject: &'static str,
        text: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Self {
        Self { grade, subject, text: text.into(), remedy: remedy.into() }
    }

    fn of_concern(Concern { is_problem, subject, text, remedy }: &Concern) -> Self {
        Self::new(if *is_problem { Grade::Problem } else { Grade::Warning }, subject, text, remedy)
    }

    /// The library's errors give a cause, and then their remedy.
    fn of_error(grade: Grade, subject: &'static str, message: &str, separator: &str) -> Self {
        let (text, remedy) = message.split_once(separator).unwrap_or((message, ""));
        Self::new(grade, subject, text, remedy)
    }

    fn print(&self, out: &mut impl Write) -> io::Result<()> {
        let grade = ["ok", "warning", "PROBLEM"][self.grade as usize];
        writeln!(out, "{grade:8} {:11} {}", self.subject, self.text)?;
        if self.remedy.is_empty() { Ok(()) } else { writeln!(out, "{:20} -> {}", "", self.remedy) }
    }
}
