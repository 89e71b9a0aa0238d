//! A write hands its new value to the next holder of its lock, if that is on the same thread.
//!
//! The next holder then skips the get of the slot, so a hot key takes many writes in one round trip.
//! The bytes may not have landed yet. The next holder's own put follows them in the queue, so it lands
//! only after they have. If it writes nothing, it must fence before it tells anyone what it saw.

use std::cell::RefCell;

use loco_core::objects::{LockGuard, LockId};
use loco_core::{Buffer, Work};

use crate::commit::Mutation;
use crate::layout::Location;
use crate::read::Fetch;

/// Few locks are hot at once. Two that share a place cost each other a get.
const PLACES: usize = 64;
const MAX_BYTES: usize = 4 << 10;

pub(super) struct Handovers {
    values: RefCell<[Option<HandedValue>; PLACES]>,
}

struct HandedValue {
    /// The lock and the sequence of the one holder that may have it.
    next_holder: (LockId, u64),
    location: Location,
    copy: Buffer,
}

impl Handovers {
    pub fn new() -> Self {
        Self { values: RefCell::new([const { None }; PLACES]) }
    }

    /// Notes what `mutation` has just overwritten its only copy with.
    #[inline]
    pub fn hand_over(&self, guard: &LockGuard, mutation: &Mutation) {
        if guard.is_awaited()
            && let Some((location, bytes)) =
                mutation.overwritten().filter(|(_, bytes)| bytes.len() <= MAX_BYTES)
        {
            let (lock, mut copy) = (mutation.lock(), Buffer::new());
            copy.extend_from_slice(bytes);
            self.values.borrow_mut()[lock.index as usize % PLACES] =
                Some(HandedValue { next_holder: (lock, guard.sequence() + 1), location, copy });
        }
    }

    /// What the holder right before `guard` has handed over, as if it had been fetched.
    pub fn take(&self, lock: LockId, guard: &LockGuard) -> Option<Fetch> {
        let HandedValue { location, copy, .. } = self.values.borrow_mut()
            [lock.index as usize % PLACES]
            .take_if(|value| value.next_holder == (lock, guard.sequence()))?;
        Some(Fetch { location, copy: Work::ready(Ok(copy)) })
    }
}
