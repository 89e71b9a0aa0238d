//! The simulated nodes' snapshots, in the real format.

use std::rc::Rc;

use loco_core::NodeId;
use rand::Rng;

use super::series::Series;
use crate::membership::ledger::{Ledger, PartitionSet, Save};
use crate::membership::save_steps::{Done, SaveError, write_copies};
use crate::membership::saves::files_that_count;
use crate::membership::snapshots::FileSizes;
use crate::snapshot::{ClusterId, Header, SaveId};

#[derive(Default)]
pub struct Disk {
    files: Vec<(SaveId, Rc<[u8]>)>,
    /// `None` if it never fills.
    pub capacity_bytes: Option<usize>,
    pub sizes: FileSizes,
}

impl Disk {
    /// The latest files of `partitions`, each with those that it is wanted for.
    pub fn files_with(
        &self,
        ledger: &Ledger,
        node: NodeId,
        partitions: PartitionSet,
    ) -> Vec<(Rc<[u8]>, PartitionSet)> {
        let ours = ledger.files().filter(|&(disk, ..)| disk == u64::from(node.0));
        let wanted = ours.map(|(_, save, held)| {
            let (_, bytes) = self.files.iter().find(|&&(id, _)| id == save).unwrap();
            (bytes.clone(), partitions.iter().filter(|&each| held.contains(each)).collect())
        });
        wanted.filter(|(_, wanted): &(_, PartitionSet)| !wanted.is_empty()).collect()
    }
}

impl Series {
    /// Saves what serves, and gives whether that counts. All members must be sound, and no client at work.
    pub fn save(&mut self) -> bool {
        self.await_keepers();
        while self.step() {}
        let id = SaveId { number: self.ledger.last_save_number() + 1, nonce: self.random.random() };
        let mut synced = Vec::new();
        for node in self.members() {
            let (hold, mut bytes) =
                (self.process(node).store.as_ref().unwrap().freeze(), Vec::new());
            let header = Header { cluster: ClusterId(1), save: id, node };
            let (partitions, sizes) =
                write_copies(&mut bytes, header, &hold, &self.ledger.view).unwrap();
            let (disk, name) = (self.disks.get_mut(&node).unwrap(), u64::from(node.0));
            disk.files.retain(|&(kept, _)| {
                self.ledger.files().any(|(on, id, _)| (on, id) == (name, kept))
            });
            let used = disk.files.iter().map(|(_, bytes)| bytes.len()).sum::<usize>() + bytes.len();
            if disk.capacity_bytes.is_some_and(|capacity| used > capacity) {
                synced.push(Err(SaveError::Failed("the disk is full".into())));
                continue;
            }
            disk.files.push((id, bytes.into()));
            disk.sizes.insert(id, sizes, &self.ledger);
            synced.push(Ok(Done { file: Some((name, partitions)), ..Done::default() }));
        }
        let Ok(files) = files_that_count(&self.ledger.view, synced) else { return false };
        let epoch = self.ledger.view.epoch;
        self.ledger = self.ledger.with_save(Save { id, epoch, unix_seconds: 0, files });
        true
    }
}
