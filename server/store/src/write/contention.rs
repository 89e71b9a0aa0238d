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
    places: Box<[Cell<Sighting>]>,
    /// A bit for each place that is in use. They stay in the cache, which the places would not.
    in_use: [Cell<u64>; PLACES / 64],
}

impl Contention {
    pub fn new() -> Self {
        Self { places: vec![Cell::default(); PLACES].into(), in_use: Default::default() }
    }

    pub fn note(&self, lock: LockId, thread: &Thread) {
        let place = lock.index as usize % PLACES;
        self.places[place].set((lock.index, thread.now() + REMEMBERED));
        self.in_use[place / 64].update(|bits| bits | 1 << (place % 64));
    }

    /// It reads the clock only for a lock that it has noted.
    #[inline]
    pub fn has(&self, lock: LockId, thread: &Thread) -> bool {
        let place = lock.index as usize % PLACES;
        let (bits, bit) = (&self.in_use[place / 64], 1 << (place % 64));
        if bits.get() & bit == 0 {
            return false;
        }
        let (index, until) = self.places[place].get();
        if index == lock.index && thread.now() >= until {
            bits.update(|bits| bits & !bit);
        }
        index == lock.index && bits.get() & bit != 0
    }
}
