//! Commands that change part of a string.

use std::borrow::Cow;

use locokv_store::Change;
use locokv_types::strings;

use crate::arguments::integer;
use crate::dispatch::{Call, Outcome};
use crate::refusal::Refusal;

pub(crate) fn append(mut call: Call<'_, '_>) -> Outcome {
    let suffix = call.arguments.get(2);
    let len = call.entries[0].len() + suffix.len();
    call.check_length(len as u64)?;
    if call.entries[0].exists() {
        strings::append(editable(&mut call, len)?, suffix)
    } else {
        call.entries[0].set(suffix)
    }
    call.reply.count(len);
    Ok(())
}

pub(crate) fn setrange(mut call: Call<'_, '_>) -> Outcome {
    let (offset, bytes) = (integer(&call.arguments[2])?, call.arguments.get(3));
    let offset = usize::try_from(offset).map_err(|_| Refusal::other("offset is out of range"))?;
    if !bytes.is_empty() {
        let end = offset + bytes.len();
        call.check_length(end as u64)?;
        strings::set_range(editable(&mut call, end)?, offset, bytes);
    }
    call.reply.count(call.entries[0].len());
    Ok(())
}

/// The first key's value, to be changed in place, in a buffer with room for `len` bytes.
pub(crate) fn editable<'e>(
    call: &'e mut Call<'_, '_>,
    len: usize,
) -> Result<&'e mut Vec<u8>, Refusal> {
    let entry = &mut call.entries[0];
    let len = len.max(entry.len());
    let capacity = match entry.change_mut() {
        Change::Set(Cow::Owned(value), _) => value.capacity(),
        _ => 0,
    };
    if let Some(capacity) = strings::grown_capacity(capacity, len) {
        let _copy = call.session.reserve_briefly(capacity)?;
        let mut copy = Vec::with_capacity(capacity);
        copy.extend_from_slice(entry.value().unwrap_or_default());
        entry.set_with(copy, entry.attributes());
    }
    Ok(entry.edit())
}
