//! A set of partitions, with one bit for each.

use locokv_store::{PARTITIONS, Partition};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PartitionSet([u64; PARTITIONS / 64]);

impl PartitionSet {
    pub fn insert(&mut self, partition: Partition) {
        self.0[partition.index() / 64] |= 1 << (partition.index() % 64);
    }

    pub fn contains(&self, partition: Partition) -> bool {
        self.0[partition.index() / 64] >> (partition.index() % 64) & 1 == 1
    }

    pub fn iter(&self) -> impl Iterator<Item = Partition> {
        Partition::all().filter(|&partition| self.contains(partition))
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn remove_all(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(ours, theirs)| *ours &= !theirs);
    }
}

impl Extend<Partition> for PartitionSet {
    fn extend<I: IntoIterator<Item = Partition>>(&mut self, partitions: I) {
        partitions.into_iter().for_each(|partition| self.insert(partition));
    }
}

impl FromIterator<Partition> for PartitionSet {
    fn from_iter<I: IntoIterator<Item = Partition>>(partitions: I) -> Self {
        let mut set = Self::default();
        set.extend(partitions);
        set
    }
}
