//! Commands that change part of a string.

use locokv_store::Attributes;
use locokv_types::strings;

use super::value::{replace, write};
use crate::arguments::integer;
use crate::config::Events;
use crate::dispatch::{Call, Outcome};
use crate::refusal::Refusal;

pub(crate) fn append(mut call: Call<'_, '_>) -> Outcome {
    let (old_len, suffix) = (strings::len(&call.entries[0])?, call.arguments.get(2));
    call.check_length((old_len + suffix.len()) as u64)?;
    match &mut call.entries[0] {
        entry if entry.exists() => write(entry, old_len, suffix, call.session)?,
        entry => replace(entry, suffix, Attributes::default(), call.session)?,
    }
    call.session.emit(Events::STRING, "append", 0);
    call.reply.count(old_len + suffix.len());
    Ok(())
}

pub(crate) fn setrange(mut call: Call<'_, '_>) -> Outcome {
    let (offset, bytes) = (integer(&call.arguments[2])?, call.arguments.get(3));
    let offset = usize::try_from(offset).map_err(|_| Refusal::other("offset is out of range"))?;
    strings::len(&call.entries[0])?;
    if !bytes.is_empty() {
        call.check_length((offset + bytes.len()) as u64)?;
        write(&mut call.entries[0], offset, bytes, call.session)?;
        call.session.emit(Events::STRING, "setrange", 0);
    }
    call.reply.count(call.entries[0].string_len());
    Ok(())
}
