//! Bounds on what one command does at a time.

use std::ops::Range;

use locokv_resp::Reply;
use locokv_types::{Error, Result};

use crate::memory::MAX_LOAD_BYTES;

/// The members whose pages are asked for behind one doorbell.
pub(super) const BATCH_MEMBERS: usize = 128;

/// Fails once a reply is too long, or has been denied memory. A loop that writes one stops on that.
#[inline]
pub(crate) fn check_room(reply: &Reply<'_>) -> Result<()> {
    if reply.is_within(MAX_LOAD_BYTES) { Ok(()) } else { Err(Error::TooLarge) }
}

/// Splits the places of some arguments, of which each member has `step`, into batches.
#[inline]
pub(crate) fn in_batches(
    places: Range<usize>,
    step: usize,
) -> impl Iterator<Item = impl Iterator<Item = usize> + Clone> {
    let (end, batch) = (places.end, step * BATCH_MEMBERS);
    places.step_by(batch).map(move |start| (start..end.min(start + batch)).step_by(step))
}
