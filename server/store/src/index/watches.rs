//! How often the index has lost a slot of each hash that some client watches.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicUsize, fence};

use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::layout::KeyHash;

#[derive(Default)]
pub(crate) struct Watches {
    /// The size of the map. A watcher looks its key up after raising this, and a remover reads it
    /// after its removal, each with a fence between. So one of the two sees the other.
    len: AtomicUsize,
    /// How many watch each hash, and how often one of its slots has been removed.
    hashes: Mutex<HashMap<KeyHash, (usize, u64)>>,
}

impl Watches {
    /// Adds a watcher, and gives the hash's count of removals.
    pub fn register(&self, hash: KeyHash) -> u64 {
        let mut hashes = self.hashes.lock();
        let (watchers, removals) = hashes.entry(hash).or_default();
        *watchers += 1;
        let removals = *removals;
        self.len.store(hashes.len(), Relaxed);
        fence(SeqCst);
        removals
    }

    pub fn unregister(&self, hash: KeyHash) {
        let mut hashes = self.hashes.lock();
        let watchers = &mut hashes.get_mut(&hash).expect("it is watched").0;
        *watchers -= 1;
        if *watchers == 0 {
            hashes.remove(&hash);
            self.len.store(hashes.len(), Relaxed);
        }
    }

    /// The hash must have a watcher.
    pub fn removals(&self, hash: KeyHash) -> u64 {
        self.hashes.lock()[&hash].1
    }

    #[inline]
    pub fn note_removal(&self, hash: KeyHash) {
        fence(SeqCst);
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
