//! Redo records that are too long for a log's ring.
//!
//! Such a record goes to every node's tracker in pieces, and is kept on the heap. So a delete of any
//! number of keys needs no room in any arena. Its frame in the log names it, and is written only
//! once every tracker has it whole. A record that no frame names is never read.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

/// The records that one node holds, by number. Clones share them.
#[derive(Clone, Default)]
pub(crate) struct StagedRecords(Arc<Mutex<BTreeMap<u64, Vec<u8>>>>);

impl StagedRecords {
    pub fn extend(&self, number: u64, piece: &[u8]) {
        self.0.lock().entry(number).or_default().extend_from_slice(piece);
    }

    pub fn take(&self, number: u64) -> Option<Vec<u8>> {
        self.0.lock().remove(&number)
    }
}
