//! Noticing that a key has been written, without holding its lock.
//!
//! A key that exists has another version after each write. One that is absent before and after may
//! have come and gone, which every node learns when its index forgets the slot. Another key with the
//! same hash can so fail a transaction, which is safe, and happens to one pair of keys in 2^37.

use std::sync::Arc;

use super::entry::Entry;
use super::key::Key;
use crate::index::Watches;
use crate::layout::KeyHash;

pub struct Watch {
    watches: Arc<Watches>,
    hash: KeyHash,
    removals: u64,
    version: Option<u64>,
}

impl Watch {
    pub(crate) fn new(watches: &Arc<Watches>, key: &Key<'_>) -> Self {
        let removals = watches.register(key.hash);
        Self { watches: watches.clone(), hash: key.hash, removals, version: None }
    }

    pub fn start_from(&mut self, entry: &Entry<'_>) {
        self.version = entry.version();
    }

    pub fn is_unchanged(&self, entry: &Entry<'_>) -> bool {
        match self.version {
            Some(_) => entry.version() == self.version,
            // One that has come and expired has not been removed yet.
            None => entry.found.is_none() && self.watches.removals(self.hash) == self.removals,
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.watches.unregister(self.hash);
    }
}
