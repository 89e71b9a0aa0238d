//! Reading a long value straight into the caller's buffer.
//!
//! The slot's head has been read and validated by itself, and holds the value's checksum. Bytes that
//! match it are that head's value, whatever has become of the slot since. So the read takes effect when
//! the head was read, as a [hit](super::lock_free) does.

use super::reader::Reader;
use crate::fault::Fault;
use crate::layout::slot;
use crate::layout::words::WORD;
use crate::operation::{Entry, Key};

/// Appends the value of an entry whose head has been [read at once](super::read_at_once). Gives false
/// if the key has to take the general path. What has been appended then means nothing.
pub(crate) fn append_long_value(
    reader: &Reader,
    key: &Key<'_>,
    entry: &Entry<'_>,
    into: &mut Vec<u8>,
) -> bool {
    let Some(found) = &entry.found else { return false };
    let Some(expected) = slot::value_checksum(found.bytes()) else { return false };
    let (context, node) = (reader.context(), reader.context().node());

    // The head's copy ends with a word, somewhere in the value or behind it.
    let (start, head) = (into.len(), found.copy.len());
    into.extend_from_slice(&found.copy[found.value.start..head.min(found.value.end)]);
    if let Some(rest) = found.value.end.checked_sub(head).filter(|&rest| rest > 0) {
        let address = node.arenas.address_in(key.primary(), found.location, head - found.start);
        context.thread().read_rest(address, rest.next_multiple_of(WORD), into);
        into.truncate(start + found.value.len());
    }
    let is_intact = node.objects.seal.checksum(&into[start..]) == expected
        || node.options.has(Fault::NoChecksum);
    context.counters().checksum_retries.add((!is_intact).into());
    is_intact
}
