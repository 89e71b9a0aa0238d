//! What a writer leaves for the next holder of its lock, if that is on the same thread.
//!
//! The heir is spared the get of the slot, so a hot key takes many writes in one round trip. The
//! bytes may not have landed yet. The heir's own put follows them in the queue, so it lands only
//! after they have. An heir that writes nothing must fence before it tells anyone what it saw.

use std::cell::RefCell;

use loco_core::objects::{LockGuard, LockId};
use loco_core::{Buffer, Work};

use super::read::Fetch;
use super::slot::Location;
use super::step::Step;

/// Few locks are hot at once. Two that share a place cost each other a get.
const PLACES: usize = 64;
const MAX_BYTES: usize = 4 << 10;

pub(super) struct Handovers(RefCell<[Option<Legacy>; PLACES]>);

struct Legacy {
    /// The lock and the sequence of the one holder that may have it.
    heir: (LockId, u64),
    location: Location,
    copy: Buffer,
}

impl Handovers {
    pub fn new() -> Self {
        Self(RefCell::new([const { None }; PLACES]))
    }

    /// Notes what `step` has just overwritten its only copy with.
    #[inline]
    pub fn leave(&self, guard: &LockGuard, step: &Step) {
        if guard.is_awaited()
            && let Some((location, bytes)) =
                step.overwritten().filter(|(_, bytes)| bytes.len() <= MAX_BYTES)
        {
            let (lock, mut copy) = (step.lock(), Buffer::new());
            copy.extend_from_slice(bytes);
            self.0.borrow_mut()[lock.index as usize % PLACES] =
                Some(Legacy { heir: (lock, guard.sequence() + 1), location, copy });
        }
    }

    /// What the holder right before `guard` has left, as if it had been fetched.
    pub fn take(&self, lock: LockId, guard: &LockGuard) -> Option<Fetch> {
        let Legacy { location, copy, .. } = self.0.borrow_mut()[lock.index as usize % PLACES]
            .take_if(|legacy| legacy.heir == (lock, guard.sequence()))?;
        Some(Fetch { location, copy: Work::ready(Ok(copy)) })
    }
}
