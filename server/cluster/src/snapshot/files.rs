//! The snapshot files in this node's directory, as the cluster state accounts for them.

use std::io::{self, BufReader};

use locokv_store::{PARTITIONS, Partition};

use super::reader::{Block, Reader};
use crate::data_dir::refusal;
use crate::disk::{Disk, ReadSeek};
use crate::fatal::Fatal;
use crate::state::{ClusterState, DiskId, Group, SNAPSHOT_PREFIX, SaveId, node_of};

/// For each file, how much of an arena each partition in it takes when it is loaded.
#[derive(Default)]
pub(crate) struct FileSizes(Vec<(SaveId, Vec<u64>)>);

impl FileSizes {
    /// Notes a new file, and forgets those that can no longer count.
    pub fn insert(&mut self, save: SaveId, sizes: Vec<u64>, cluster_state: &ClusterState) {
        let is_recorded = |id| cluster_state.saves.iter().any(|save| save.id == id);
        self.0.retain(|&(id, _)| is_recorded(id) || id.number > cluster_state.last_save_number());
        self.0.push((save, sizes));
    }

    pub fn remove(&mut self, save: SaveId) {
        self.0.retain(|&(id, _)| id != save);
    }

    pub fn of(&self, save: SaveId, partition: Partition) -> Option<u64> {
        self.0.iter().find(|&&(id, _)| id == save).map(|(_, sizes)| sizes[partition.index()])
    }
}

pub(crate) fn open(
    directory: &dyn Disk,
    name: &str,
) -> io::Result<Reader<BufReader<Box<dyn ReadSeek>>>> {
    Reader::new(BufReader::new(directory.open(name)?))
}

/// Fails unless each snapshot is whole and this node's own, and none that `cluster_state` names is
/// missing.
pub(crate) fn check_all(
    directory: &dyn Disk,
    group: Option<&Group>,
    disk: DiskId,
    cluster_state: &ClusterState,
) -> Result<FileSizes, Fatal> {
    let mut all = FileSizes::default();
    let mut names =
        directory.list(SNAPSHOT_PREFIX).map_err(|cause| refusal(directory.path(), cause))?;
    let listed = cluster_state
        .files()
        .filter(|&(holder, ..)| holder == disk)
        .map(|(_, save, _)| save.to_string());
    names.extend(listed);
    names.sort_unstable();
    names.dedup();
    for (name, save) in names.iter().filter_map(|name| Some((name, SaveId::of_file(name)?))) {
        let path = directory.path().join(name);
        let check = || {
            let mut reader = open(directory, name)?;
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
            while let Some(Block { partition, items, .. }) = reader.next_block()? {
                sizes[partition.index()] += items.iter().map(|item| item.footprint()).sum::<u64>();
            }
            Ok(sizes)
        };
        all.0.push((save, check().map_err(|problem| refusal(&path, problem))?));
    }
    Ok(all)
}

/// The saves that have a file here which `cluster_state` does not name.
pub(crate) fn unlisted(
    directory: &dyn Disk,
    disk: DiskId,
    cluster_state: &ClusterState,
) -> Vec<SaveId> {
    let names = directory.list(SNAPSHOT_PREFIX).unwrap_or_default();
    let saves = names.iter().filter_map(|name| SaveId::of_file(name));
    saves
        .filter(|&save| !cluster_state.files().any(|(holder, id, _)| (holder, id) == (disk, save)))
        .collect()
}

/// Removes the files that a completed save has made useless. `cluster_state` must be stored
/// already.
pub(crate) fn prune(directory: &dyn Disk, disk: DiskId, cluster_state: &ClusterState) {
    for save in unlisted(directory, disk, cluster_state) {
        if save.number <= cluster_state.last_save_number() {
            directory.remove(&save.to_string());
        }
    }
}
