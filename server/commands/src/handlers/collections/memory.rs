//! What a command on collections counts against its client's memory before it takes it.

use locokv_store::Entry;
use locokv_types::{Error, Result};

use crate::memory::{MAX_LOAD_BYTES, Reservation, SMALL_BYTES};
use crate::refusal::Refusal;
use crate::session::Session;

/// Buffers double, and a command that stores what it has gathered holds it once more.
const COPIES: usize = 3;
/// About how much of a hash, a set or a sorted set is copied in order to change one member.
pub(crate) const MEMBER_PAGE_BYTES: usize = 2 << 10;
/// Likewise of a list.
pub(crate) const ELEMENT_PAGE_BYTES: usize = 8 << 10;

/// Memory that grows as a command goes.
pub(crate) struct Meter<'s> {
    bytes: usize,
    memory: Reservation,
    session: &'s Session,
}

impl<'s> Meter<'s> {
    pub fn new(session: &'s Session) -> Self {
        Self { bytes: 0, memory: session.budget().reservation(), session }
    }

    pub fn add(&mut self, bytes: usize) -> Result<()> {
        self.bytes += bytes;
        let needed = COPIES * self.bytes;
        if self.bytes > MAX_LOAD_BYTES {
            return Err(Error::TooLarge);
        } else if needed > self.memory.bytes().max(SMALL_BYTES)
            && !self.memory.try_resize(needed + SMALL_BYTES)
        {
            // The client is told of that, whatever the command fails with.
            drop(self.session.out_of_memory());
            return Err(Error::TooLarge);
        }
        Ok(())
    }
}

/// Reserves for a command that adds so many bytes to a value, and copies at most so many of its pages.
#[inline]
pub(crate) fn reserve_edit(
    entry: &Entry<'_>,
    added_bytes: usize,
    page_bytes: usize,
    session: &Session,
) -> std::result::Result<Option<Reservation>, Refusal> {
    let copied = if page_bytes > SMALL_BYTES { page_bytes.min(entry.footprint(0)) } else { 0 };
    session.reserve_briefly(2 * added_bytes + copied)
}
