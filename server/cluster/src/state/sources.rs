//! What the nodes' disks have of each partition.

use std::collections::BTreeMap;
use std::sync::Arc;

use locokv_store::{PARTITIONS, Partition, Stamp};
use serde::{Deserialize, Serialize};

use super::ids::{DiskId, SaveId};
use super::partition_set::PartitionSet;

/// By partition. Most partitions have the same sources as many others, and are stored together with those.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "Grouped", into = "Grouped")]
pub(crate) struct Sources(Vec<Arc<[Source]>>);

type Grouped = Vec<(PartitionSet, Arc<[Source]>)>;

/// One disk's way to make a partition again: a snapshot or nothing, and then some stretches of its log.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Source {
    pub disk: DiskId,
    pub snapshot: Option<SaveId>,
    /// In order. Between two of them lies what a power cut has undone.
    pub spans: Vec<Span>,
    /// Whether it lacks writes that another source has had. It is then a last resort.
    pub is_behind: bool,
}

/// The entries with these stamps and those between, as far as the log has a cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Span {
    pub first: Stamp,
    /// [`Stamp::MAX`] while the disk's node logs the partition's writes.
    pub last: Stamp,
}

impl Sources {
    pub fn of(&self, partition: Partition) -> &[Source] {
        &self.0[partition.index()]
    }

    pub fn on(&self, partition: Partition, disk: DiskId) -> Option<&Source> {
        self.of(partition).iter().find(|source| source.disk == disk)
    }

    pub fn set(&mut self, partition: Partition, sources: &[Source]) {
        if self.of(partition) != sources {
            self.0[partition.index()] = sources.into();
        }
    }

    pub fn change(&mut self, partition: Partition, change: impl FnOnce(&mut Vec<Source>)) {
        let mut sources = self.of(partition).to_vec();
        change(&mut sources);
        self.set(partition, &sources);
    }

    pub fn all_on(&self, disk: DiskId) -> impl Iterator<Item = (Partition, &Source)> {
        Partition::all().filter_map(move |partition| Some((partition, self.on(partition, disk)?)))
    }
}

impl Default for Sources {
    fn default() -> Self {
        Self(vec![Arc::default(); PARTITIONS])
    }
}

impl From<Grouped> for Sources {
    fn from(groups: Grouped) -> Self {
        let mut all = Self::default();
        for (partitions, sources) in groups {
            partitions.iter().for_each(|partition| all.0[partition.index()] = sources.clone());
        }
        all
    }
}

impl From<Sources> for Grouped {
    fn from(all: Sources) -> Self {
        let mut groups = BTreeMap::<_, PartitionSet>::new();
        for (partition, sources) in Partition::all().zip(all.0) {
            groups.entry(sources).or_default().insert(partition);
        }
        groups.into_iter().map(|(sources, partitions)| (partitions, sources)).collect()
    }
}

impl Source {
    /// One that starts from nothing, and has every write from `first` on.
    pub fn logged_from(disk: DiskId, first: Stamp) -> Self {
        Self { disk, snapshot: None, spans: vec![Span::open(first)], is_behind: false }
    }

    pub fn is_open(&self) -> bool {
        self.spans.last().is_some_and(|span| span.last == Stamp::MAX)
    }

    /// Ends an open one at `last`. Gives whether its last span has any stamp.
    pub fn close(&mut self, last: Stamp) -> bool {
        let Span { first, .. } = self.spans.pop().expect("it is open");
        self.spans.extend((first <= last).then_some(Span { first, last }));
        first <= last
    }
}

impl Span {
    pub fn open(first: Stamp) -> Self {
        Self { first, last: Stamp::MAX }
    }

    #[inline]
    pub fn contains(&self, stamp: Stamp) -> bool {
        self.first <= stamp && stamp <= self.last
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.first.max(other.first) <= self.last.min(other.last)
    }
}
