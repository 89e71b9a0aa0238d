//! The cluster state, which is Raft's state machine: the current view and the recorded saves.

use locokv_store::{Epoch, Partition, Stamp};
use serde::{Deserialize, Serialize};

use super::ids::{DiskId, SaveId};
use super::partition_set::PartitionSet;
use super::sources::{Source, Span};
use super::view::View;

/// A proposal is a whole cluster state, and takes effect only if its version is the next.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ClusterState {
    pub version: u64,
    pub view: View,
    /// The saves that still hold the latest state of some partition, oldest first.
    pub saves: Vec<Save>,
    /// A save can be recorded only while this is as it was when the save began. Raising it makes
    /// the files of all unrecorded saves useless for good.
    pub save_fence: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Save {
    pub id: SaveId,
    pub epoch: Epoch,
    pub unix_seconds: u64,
    /// Who has a file of it, and for which partitions that is the latest.
    pub files: Vec<(DiskId, PartitionSet)>,
    /// The files have every write up to this.
    pub start: Stamp,
    /// If writes went on meanwhile: the cut up to which the logs are needed to make the files exact.
    pub end: Option<Stamp>,
}

impl ClusterState {
    pub fn with_view(&self, view: View) -> Self {
        Self { version: self.version + 1, view, ..self.clone() }
    }

    pub fn with_save_fence(&self) -> Self {
        Self { version: self.version + 1, save_fence: self.save_fence + 1, ..self.clone() }
    }

    /// The save must be of this view.
    pub fn with_save(&self, save: Save) -> Self {
        let mut saves = self.saves.clone();
        for older in &mut saves {
            for (_, partitions) in &mut older.files {
                save.files.iter().for_each(|(_, newer)| partitions.remove_all(newer));
            }
            older.files.retain(|(_, partitions)| !partitions.is_empty());
        }
        saves.retain(|older| !older.files.is_empty());
        let mut view = self.view.clone();
        let last = if view.sync.is_on() { Some(Stamp::MAX) } else { save.end };
        let span = last
            .map(|last| Span { first: save.start.next(), last })
            .filter(|span| span.first <= span.last);
        for partition in Partition::all() {
            let files = save.files.iter().filter(|(_, partitions)| partitions.contains(partition));
            let source = |&(disk, _): &(DiskId, _)| Source {
                disk,
                snapshot: Some(save.id),
                spans: Vec::from_iter(span),
                is_behind: false,
            };
            let sources: Vec<_> = files.map(source).collect();
            if !sources.is_empty() {
                view.sources.set(partition, &sources);
            }
        }
        saves.push(save);
        Self { version: self.version + 1, view, saves, save_fence: self.save_fence }
    }

    pub fn last_save_number(&self) -> u64 {
        self.saves.last().map_or(0, |save| save.id.number)
    }

    pub fn save(&self, id: SaveId) -> Option<&Save> {
        self.saves.iter().find(|save| save.id == id)
    }

    pub fn files(&self) -> impl Iterator<Item = (DiskId, SaveId, &PartitionSet)> {
        self.saves.iter().flat_map(|save| {
            save.files.iter().map(|(disk, partitions)| (*disk, save.id, partitions))
        })
    }

    /// Whether writes have stopped, and all that can be saved is.
    pub fn is_quiesced(&self) -> bool {
        self.final_save().is_some()
            || (self.view.halt.is_some() && self.view.lacking_data_dir().is_some())
    }

    /// The last save, if writes stopped before it.
    pub fn final_save(&self) -> Option<&Save> {
        self.saves.last().filter(|save| self.view.halt.is_some_and(|halt| save.epoch >= halt.since))
    }
}
