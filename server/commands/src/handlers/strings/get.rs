//! GET and its variants.

use locokv_store::Entry;
use locokv_types::strings;

use crate::arguments::integer;
use crate::dispatch::{Call, Outcome};
use crate::memory::MAX_LOAD_BYTES;
use crate::refusal::Refusal;

pub(crate) fn get(Call { entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    reply.value(entries[0].value());
    Ok(())
}

pub(crate) fn getdel(Call { mut entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    reply.value(entries[0].value());
    entries[0].delete();
    Ok(())
}

pub(crate) fn mget(Call { entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    // The values may have grown since the pipeline reserved memory for them.
    let bytes = entries.iter().map(Entry::len).sum::<usize>();
    if bytes > MAX_LOAD_BYTES {
        return Err(Refusal::TooMuchAtOnce);
    }
    reply.reserve(bytes + 16 * entries.len());
    reply.array(entries.len());
    entries.iter().for_each(|entry| reply.value(entry.value()));
    Ok(())
}

pub(crate) fn strlen(Call { entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    reply.count(entries[0].len());
    Ok(())
}

pub(crate) fn getrange(Call { arguments, entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    let (start, end, value) =
        (integer(&arguments[2])?, integer(&arguments[3])?, entries[0].value().unwrap_or_default());
    reply.bulk(strings::get_range(value, start, end));
    Ok(())
}
