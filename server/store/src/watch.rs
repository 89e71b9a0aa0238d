//! Noticing that a key has been written, without holding its lock.
//!
//! A key that exists has another version after each write. One that is absent before and after may
//! have come and gone, which every node learns when its index forgets the slot. Another key with the
//! same hash can so fail a transaction, which is safe, and happens to one pair of keys in 2^37.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::placement::KeyHash;
use super::{Entry, Key, Worker};

#[derive(Default)]
pub(super) struct Watches {
    /// The size of the map. A watcher looks its key up after raising this, and a remover reads it
    /// after its removal, so the index's own lock orders the two.
    len: AtomicUsize,
    /// How many watch each hash, and how often one of its slots has been removed.
    hashes: Mutex<HashMap<KeyHash, (usize, u64)>>,
}

pub struct Watch {
    watches: Arc<Watches>,
    hash: KeyHash,
    removals: u64,
    version: Option<u64>,
}

impl Watches {
    #[inline]
    pub fn note_removal(&self, hash: KeyHash) {
        if self.len.load(Relaxed) > 0 {
            self.hashes.lock().entry(hash).and_modify(|(_, removals)| *removals += 1);
        }
    }

    pub fn note_removals(&self, is_removed: impl Fn(KeyHash) -> bool) {
        self.hashes
            .lock()
            .iter_mut()
            .for_each(|(&hash, (_, removals))| *removals += u64::from(is_removed(hash)));
    }
}

impl Worker {
    /// The key must be read after this, and its entry shown to [`Watch::start_from`].
    pub fn watch(&self, key: &Key<'_>) -> Watch {
        let watches = self.node().holdings.watches.clone();
        let mut hashes = watches.hashes.lock();
        let (watchers, removals) = hashes.entry(key.hash).or_default();
        *watchers += 1;
        let removals = *removals;
        watches.len.store(hashes.len(), Relaxed);
        drop(hashes);
        Watch { watches, hash: key.hash, removals, version: None }
    }
}

impl Watch {
    pub fn start_from(&mut self, entry: &Entry<'_>) {
        self.version = entry.version();
    }

    pub fn is_unchanged(&self, entry: &Entry<'_>) -> bool {
        match self.version {
            Some(_) => entry.version() == self.version,
            // One that has come and expired has not been removed yet.
            None => {
                entry.found.is_none() && self.watches.hashes.lock()[&self.hash].1 == self.removals
            }
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut hashes = self.watches.hashes.lock();
        let watchers = &mut hashes.get_mut(&self.hash).expect("it is watched").0;
        *watchers -= 1;
        if *watchers == 0 {
            hashes.remove(&self.hash);
            self.watches.len.store(hashes.len(), Relaxed);
        }
    }
}
