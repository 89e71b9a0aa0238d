//! A key's string as handlers need it, whether or not it has pages.

use std::borrow::Cow;
use std::ops::Range;

use locokv_resp::Reply;
use locokv_store::{Attributes, Entry};
use locokv_types::strings;

use crate::dispatch::Outcome;
use crate::refusal::Refusal;
use crate::session::Session;

/// Replies with the string, or with nil.
#[inline(always)]
pub(super) fn reply_value(entry: &Entry<'_>, reply: &mut Reply<'_>) -> Outcome {
    let len = strings::len(entry)?;
    if entry.is_paged() {
        return reply_range(entry, 0..len, reply);
    }
    reply.value(entry.value());
    Ok(())
}

#[inline(never)]
pub(super) fn reply_range(
    entry: &Entry<'_>,
    range: Range<usize>,
    reply: &mut Reply<'_>,
) -> Outcome {
    entry.expect_pages(range.len())?;
    if reply.start_bulk(range.len()) {
        strings::for_each_part(entry, range, |part| {
            reply.part(part);
            true
        })?;
        reply.end_bulk();
    }
    Ok(())
}

/// The string, cut off where it is too long to be a number. `None` if the key is absent.
#[inline(always)]
pub(super) fn as_number<'e>(entry: &'e Entry<'_>) -> Result<Option<Cow<'e, [u8]>>, Refusal> {
    let len = strings::len(entry)?.min(strings::MAX_NUMBER_BYTES);
    Ok(entry.exists().then(|| strings::read(entry, 0..len)).transpose()?)
}

/// Replaces whatever the key holds.
#[inline(always)]
pub(crate) fn replace<'a>(
    entry: &mut Entry<'a>,
    value: impl Into<Cow<'a, [u8]>>,
    attributes: Attributes,
    session: &Session,
) -> Outcome {
    let value = value.into();
    let _pages = session.reserve_briefly(strings::replace_cost(session.sizes(), value.len()))?;
    strings::replace(entry, session.sizes(), value, attributes);
    Ok(())
}

/// Overwrites the string from `offset` on, and pads it if it is too short.
pub(crate) fn write(
    entry: &mut Entry<'_>,
    offset: usize,
    bytes: &[u8],
    session: &Session,
) -> Outcome {
    let _copy = session.reserve_briefly(strings::write_cost(entry, offset, bytes.len()))?;
    Ok(strings::write(entry, session.sizes(), offset, bytes)?)
}
