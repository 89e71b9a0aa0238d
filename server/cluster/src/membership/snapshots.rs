//! The snapshot files in this node's directory, as the ledger accounts for them.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, BufReader};
use std::path::Path;

use super::ledger::{DiskId, Group, Ledger, node_of};
use crate::data_dir::DataDir;
use crate::fatal::Fatal;
use crate::snapshot::{Block, PREFIX, Reader, SaveId};
use locokv_store::PARTITIONS;

/// For each file, how much of an arena each partition in it takes when it is loaded.
#[derive(Default)]
pub(crate) struct FileSizes(Vec<(SaveId, Vec<u64>)>);

impl FileSizes {
    /// Notes a new file, and forgets those that can no longer count.
    pub fn insert(&mut self, save: SaveId, sizes: Vec<u64>, ledger: &Ledger) {
        let is_recorded = |id| ledger.saves.iter().any(|save| save.id == id);
        self.0.retain(|&(id, _)| is_recorded(id) || id.number > ledger.last_save_number());
        self.0.push((save, sizes));
    }

    pub fn remove(&mut self, save: SaveId) {
        self.0.retain(|&(id, _)| id != save);
    }

    /// By partition, from whichever file on `disk` is its latest. Zero where none is.
    pub fn latest(&self, ledger: &Ledger, disk: DiskId) -> Vec<u64> {
        let mut latest = vec![0; PARTITIONS];
        for (_, save, partitions) in ledger.files().filter(|&(holder, ..)| holder == disk) {
            for (_, sizes) in self.0.iter().filter(|&&(id, _)| id == save) {
                partitions.iter().for_each(|each| latest[each.index()] = sizes[each.index()]);
            }
        }
        latest
    }
}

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
) -> Result<FileSizes, Fatal> {
    let mut all = FileSizes::default();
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
            let mut sizes = vec![0; PARTITIONS];
            while let Some(Block { partition, items }) = reader.next_block()? {
                sizes[partition.index()] += items.iter().map(|item| item.footprint()).sum::<u64>();
            }
            Ok(sizes)
        };
        all.0.push((save, check().map_err(|problem| refusal(&path, problem))?));
    }
    Ok(all)
}

/// The saves that have a file here which `ledger` does not name.
pub(super) fn unlisted(directory: &DataDir, disk: DiskId, ledger: &Ledger) -> Vec<SaveId> {
    let names = directory.list(PREFIX).unwrap_or_default();
    let saves = names.iter().filter_map(|name| SaveId::of_file(name));
    saves
        .filter(|&save| !ledger.files().any(|(holder, id, _)| (holder, id) == (disk, save)))
        .collect()
}

/// Removes the files that a completed save has made useless. `ledger` must be stored already.
pub(super) fn prune(directory: &DataDir, disk: DiskId, ledger: &Ledger) {
    for save in unlisted(directory, disk, ledger) {
        if save.number <= ledger.last_save_number() {
            remove(directory, &save.to_string());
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
