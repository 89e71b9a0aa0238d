//! The locks that a worker has lately found contended. Their keys' writes are better forwarded.

use std::cell::Cell;
use std::time::Duration;

use loco_core::Thread;
use loco_core::objects::LockId;

/// Few locks are hot at once. Two that share a place take it from each other.
const PLACES: usize = 1024;
/// Many round trips, and little time to a person.
const REMEMBERED: Duration = Duration::from_millis(20);

/// A lock's index, and until when it counts as contended.
type Sighting = (u32, Duration);

pub(super) struct Contention {
    places: Box<[Cell<Option<Sighting>>]>,
}

impl Contention {
    pub fn new() -> Self {
        Self { places: vec![Cell::new(None); PLACES].into() }
    }

    pub fn note(&self, lock: LockId, thread: &Thread) {
        self.places[lock.index as usize % PLACES]
            .set(Some((lock.index, thread.now() + REMEMBERED)));
    }

    /// It reads the clock only for a lock that it has noted.
    #[inline]
    pub fn has(&self, lock: LockId, thread: &Thread) -> bool {
        let place = &self.places[lock.index as usize % PLACES];
        let Some((_, until)) = place.get().filter(|&(index, _)| index == lock.index) else {
            return false;
        };
        if thread.now() >= until {
            place.set(None);
        }
        place.get().is_some()
    }
}
