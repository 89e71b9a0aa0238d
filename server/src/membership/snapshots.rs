//! The snapshot files in this node's directory, as the ledger accounts for them.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, BufReader};
use std::path::Path;

use super::ledger::{DiskId, Group, Ledger, node_of};
use crate::cli::Fatal;
use crate::data_dir::DataDir;
use crate::snapshot::{PREFIX, Reader, SaveId};

pub(super) fn open(path: &Path) -> io::Result<Reader<BufReader<File>>> {
    Reader::new(BufReader::new(File::open(path)?))
}

pub(super) fn refusal(path: &Path, problem: impl Display) -> Fatal {
    format!(
        "cannot use {}: {problem}. Nothing was changed. Check the configuration, put the right file \
         back, or move the whole `data_dir` aside and start this node with an empty one",
        path.display()
    )
    .into()
}

/// Fails unless each snapshot is whole and this node's own, and none that `ledger` names is missing.
pub(super) fn check_all(
    directory: &DataDir,
    group: Option<&Group>,
    disk: DiskId,
    ledger: &Ledger,
) -> Result<(), Fatal> {
    let mut names = directory.list(PREFIX).map_err(|cause| refusal(directory.path(), cause))?;
    let listed =
        ledger.files().filter(|&(holder, ..)| holder == disk).map(|(_, save, _)| save.to_string());
    names.extend(listed);
    names.sort_unstable();
    names.dedup();
    for (name, save) in names.iter().filter_map(|name| Some((name, SaveId::of_file(name)?))) {
        let path = directory.path().join(name);
        let check = || {
            let mut reader = open(&path)?;
            let header = reader.header();
            if group.is_none_or(|group| group.id.cluster != header.cluster) {
                return Err(io::Error::other("it is from another cluster than this `data_dir`"));
            }
            if (header.node, header.save) != (node_of(disk), save) {
                return Err(io::Error::other(format!(
                    "it was written by node {} as {}",
                    header.node, header.save
                )));
            }
            while reader.next_block()?.is_some() {}
            Ok(())
        };
        check().map_err(|problem| refusal(&path, problem))?;
    }
    Ok(())
}

/// Removes the files that a completed save has made useless. `ledger` must be stored already.
pub(super) fn prune(directory: &DataDir, disk: DiskId, ledger: &Ledger) {
    let is_useless = |save: SaveId| {
        save.number <= ledger.last_save_number()
            && !ledger.files().any(|(holder, id, _)| (holder, id) == (disk, save))
    };
    for name in directory.list(PREFIX).unwrap_or_default() {
        if SaveId::of_file(&name).is_some_and(is_useless) {
            remove(directory, &name);
        }
    }
}

pub(super) fn remove(directory: &DataDir, name: &str) {
    let path = directory.path().join(name);
    match fs::remove_file(&path) {
        Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
            tracing::warn!("cannot remove {}: {cause}", path.display())
        }
        _ => {}
    }
}
