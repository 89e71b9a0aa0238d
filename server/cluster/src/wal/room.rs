//! How much of the disk the log leaves free. A log that filled it could never be replaced by a snapshot.

use crate::disk::{HEADROOM_BYTES, STREAM_BYTES};
use crate::state::SaveId;

/// However little room a disk has, a save waits for this share of the data in the log.
const SHORT_SHARE: u64 = 16;
/// The data may grow by so much between two writes of the log, and so claim room that the log has just taken.
const OVERSHOOT_BYTES: u64 = 64 << 20;
/// For what a snapshot has besides its items, and what the log writes without asking again.
const MARGIN_BYTES: u64 = 128 << 10;
/// So much of a snapshot may not have reached its file yet.
const BUFFERED_BYTES: u64 = 2 * STREAM_BYTES as u64;

#[derive(Default)]
pub(super) struct Room {
    /// The snapshot that is being written, or whose predecessor is not yet removed, with what it has taken so far.
    saving: Option<(SaveId, u64)>,
    has_failed: bool,
    /// Of the arena: when the log was last written, and when the last save began.
    used_bytes: u64,
    used_before_save: u64,
}

#[derive(Clone, Copy)]
pub(super) struct Sizes {
    pub free_bytes: u64,
    pub log_bytes: u64,
    /// Of the arena. A snapshot takes no more.
    pub used_bytes: u64,
}

impl Room {
    pub fn note_used(&mut self, used_bytes: u64) {
        self.used_bytes = used_bytes;
    }

    pub fn note_begun(&mut self) {
        self.used_before_save = self.used_bytes;
    }

    pub fn note_saved(&mut self, save: SaveId, bytes: u64) {
        let before = self.saving.filter(|&(id, _)| id == save).map_or(0, |(_, bytes)| bytes);
        self.saving = Some((save, before + bytes));
    }

    pub fn note_failed_snapshot(&mut self) {
        self.has_failed = true;
    }

    pub fn note_discarded(&mut self, save: SaveId) {
        self.saving.take_if(|(id, _)| *id == save);
    }

    /// The files that this save has replaced are gone.
    pub fn note_pruned(&mut self, number: u64) {
        self.has_failed &= self.saving.take_if(|(id, _)| id.number <= number).is_none();
    }

    /// What must stay free beside the headroom. `None` if the disk cannot hold a snapshot anyway: the log may then use
    /// all of it.
    pub fn reserved_bytes(&self, sizes: Sizes) -> Option<u64> {
        let saved_bytes = self.saving.map_or(0, |(_, bytes)| bytes);
        let (wanted, short) = (sizes.used_bytes + MARGIN_BYTES, short_bytes(sizes.used_bytes));
        let overshoot = if self.has_failed { 0 } else { OVERSHOOT_BYTES };
        let available = sizes.free_bytes + saved_bytes + sizes.log_bytes.min(short + overshoot);
        // The files that a save replaces make room for the next snapshot, but not for what the data has grown by since.
        let growth =
            self.saving.map_or(0, |_| sizes.used_bytes.saturating_sub(self.used_before_save));
        (available >= wanted + HEADROOM_BYTES + short)
            .then(|| wanted.saturating_sub(saved_bytes.saturating_sub(BUFFERED_BYTES)) + growth)
    }

    /// Whether the log has taken half of what it may, so that the rest lasts while a save runs.
    pub fn is_tight(&self, sizes: Sizes, unsaved_bytes: u64) -> bool {
        unsaved_bytes >= short_bytes(sizes.used_bytes)
            && self
                .reserved_bytes(sizes)
                .is_some_and(|kept| kept + HEADROOM_BYTES + unsaved_bytes >= sizes.free_bytes)
    }
}

fn short_bytes(used_bytes: u64) -> u64 {
    (used_bytes / SHORT_SHARE).max(HEADROOM_BYTES / 2)
}

#[cfg(test)]
mod tests {
    use super::*;

    const GIB: u64 = 1 << 30;
    const WANTED: u64 = 10 * GIB + MARGIN_BYTES;

    fn sizes(free_bytes: u64, log_bytes: u64) -> Sizes {
        Sizes { free_bytes, log_bytes, used_bytes: 10 * GIB }
    }

    #[test]
    fn room_that_is_nearly_there_is_kept_until_a_snapshot_has_not_fitted() {
        let (mut room, nearly) = (Room::default(), sizes(WANTED - 4096, 5 * GIB));
        assert_eq!(room.reserved_bytes(nearly), Some(WANTED));
        assert!(room.is_tight(nearly, 5 * GIB));
        assert_eq!(room.reserved_bytes(sizes(9 * GIB, 5 * GIB)), None);
        room.note_failed_snapshot();
        assert_eq!(room.reserved_bytes(nearly), None);
        assert_eq!(room.reserved_bytes(sizes(WANTED + HEADROOM_BYTES, 5 * GIB)), Some(WANTED));
    }

    #[test]
    fn a_snapshot_counts_as_room_until_the_one_before_it_is_gone() {
        let (mut room, save) = (Room::default(), SaveId { number: 7, nonce: 1 });
        room.note_used(9 * GIB);
        room.note_begun();
        room.note_saved(save, 4 * GIB);
        room.note_saved(save, 6 * GIB);
        room.note_pruned(6);
        assert_eq!(
            room.reserved_bytes(sizes(2 * GIB, 3 * GIB)),
            Some(GIB + MARGIN_BYTES + BUFFERED_BYTES)
        );
        assert!(!room.is_tight(sizes(3 * GIB, 3 * GIB), GIB));
        room.note_pruned(7);
        assert_eq!(room.reserved_bytes(sizes(14 * GIB, GIB)), Some(WANTED));
    }
}
