//! GET and its variants.

use locokv_types::strings;

use super::value::{reply_range, reply_value};
use crate::arguments::integer;
use crate::config::Events;
use crate::dispatch::{Call, Outcome};
use crate::memory::MAX_LOAD_BYTES;
use crate::refusal::Refusal;

// It uses the call in place: a copy would wait for the narrow stores that have just built it.
pub(crate) fn get(mut call: Call<'_, '_>) -> Outcome {
    reply_value(&call.entries[0], &mut call.reply)
}

pub(crate) fn getdel(Call { mut entries, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    session.emit_if(entries[0].exists(), Events::GENERIC, "del");
    reply_value(&entries[0], &mut reply).map(|()| entries[0].delete())
}

pub(crate) fn mget(Call { entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    // The values may have grown since the pipeline reserved memory for them.
    let bytes = entries.iter().filter_map(|entry| strings::len(entry).ok()).sum::<usize>();
    if bytes > MAX_LOAD_BYTES {
        return Err(Refusal::TooMuchAtOnce);
    }
    reply.reserve(bytes + 16 * entries.len());
    reply.array(entries.len());
    for entry in entries.iter() {
        if strings::len(entry).is_ok() { reply_value(entry, &mut reply)? } else { reply.null() }
    }
    Ok(())
}

pub(crate) fn strlen(Call { entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    reply.count(strings::len(&entries[0])?);
    Ok(())
}

pub(crate) fn getrange(Call { arguments, entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    let (start, end) = (integer(&arguments[2])?, integer(&arguments[3])?);
    reply_range(
        &entries[0],
        strings::byte_range(strings::len(&entries[0])?, start, end),
        &mut reply,
    )
}
