//! Redo records that are too long for a log's ring.
//!
//! Such a record goes to every node's tracker in pieces, and is kept on the heap. So a delete of any
//! number of keys needs no room in any arena. Its frame in the log names it, and is written only
//! once every tracker has it whole. A record that no frame names is never read.

use std::collections::BTreeMap;
use std::sync::Arc;

use loco_core::Unreachable;
use parking_lot::Mutex;

use super::Worker;
use super::message::{Line, Message};

/// A record's number, which no other has in this epoch: `| node: 8 bits | thread: 8 | count: 48 |`.
#[derive(Clone, Copy)]
pub(super) struct Staged(pub u64);

/// The records that one node holds, by number. Clones share them.
#[derive(Clone, Default)]
pub(super) struct StagedRecords(Arc<Mutex<BTreeMap<u64, Vec<u8>>>>);

impl StagedRecords {
    pub fn extend(&self, number: u64, piece: &[u8]) {
        self.0.lock().entry(number).or_default().extend_from_slice(piece);
    }

    pub fn take(&self, number: u64) -> Option<Vec<u8>> {
        self.0.lock().remove(&number)
    }
}

impl Worker {
    pub(super) fn next_staged(&self) -> Staged {
        let (me, count) = (self.thread().id(), self.0.staged.replace(self.0.staged.get() + 1));
        Staged(u64::from(me.node.0) << 56 | u64::from(me.thread.0) << 48 | count)
    }

    /// Returns once every node has all of `bytes`.
    pub(super) async fn stage(
        &self,
        Staged(record): Staged,
        bytes: &[u8],
    ) -> Result<(), Unreachable> {
        let ring = &self.node().announcements[&self.thread().id()][Line::Slots as usize];
        let mut last = None;
        for piece in bytes.chunks(ring.max_message() / 32 * 8) {
            last = Some(self.announce(&Message::Stage { record, piece: piece.to_vec() }).await);
        }
        self.applied(last.expect("a record is not empty")).await
    }

    /// Lets the nodes drop a record whose commit has left nothing for recovery to do.
    pub(super) async fn unstage(&self, Staged(record): Staged) {
        self.announce(&Message::Unstage { record }).await;
    }
}
