//! Commands on string values.

mod float;
mod lcs;
mod numbers;
mod set;

use super::{Call, MAX_LOAD_BYTES, Outcome, Refusal, integer};
use crate::store::Entry;
pub(super) use lcs::lcs;
pub(super) use numbers::{decr, decrby, incr, incrby, incrbyfloat};
pub(super) use set::{delifeq, getex, getset, mset, msetnx, psetex, set, set_loads, setex, setnx};

pub(super) fn get(Call { entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    reply.value(entries[0].value());
    Ok(())
}

pub(super) fn getdel(Call { mut entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    reply.value(entries[0].value());
    entries[0].delete();
    Ok(())
}

pub(super) fn mget(Call { entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    // The values may have grown since the wave sized them up.
    if entries.iter().map(Entry::len).sum::<usize>() > MAX_LOAD_BYTES {
        return Err(Refusal::TooMuchAtOnce);
    }
    reply.array(entries.len());
    entries.iter().for_each(|entry| reply.value(entry.value()));
    Ok(())
}

pub(super) fn strlen(Call { entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    reply.count(entries[0].len());
    Ok(())
}

pub(super) fn getrange(Call { arguments, entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    let (start, end, value) =
        (integer(&arguments[2])?, integer(&arguments[3])?, entries[0].value().unwrap_or_default());
    let range = clamp_range(start, end, value.len() as i64).filter(|_| !(end < start && start < 0));
    reply.bulk(range.map_or(&[][..], |(first, last)| &value[first as usize..=last as usize]));
    Ok(())
}

/// The first and last places that two indexes name, where a negative one counts from the end.
pub(super) fn clamp_range(start: i64, end: i64, len: i64) -> Option<(u64, u64)> {
    let [first, last] =
        [start, end].map(|index| if index < 0 { (len + index).max(0) } else { index });
    let last = last.min(len - 1);
    (first <= last).then_some((first as u64, last as u64))
}

pub(super) fn append(mut call: Call<'_, '_>) -> Outcome {
    let suffix = call.arguments.get(2);
    call.check_length((call.entries[0].len() + suffix.len()) as u64)?;
    let entry = &mut call.entries[0];
    if entry.exists() {
        entry.edit().extend_from_slice(suffix)
    } else {
        entry.set(suffix)
    }
    call.reply.count(entry.len());
    Ok(())
}

pub(super) fn setrange(mut call: Call<'_, '_>) -> Outcome {
    let (offset, bytes) = (integer(&call.arguments[2])?, call.arguments.get(3));
    let offset = usize::try_from(offset).map_err(|_| Refusal::other("offset is out of range"))?;
    if !bytes.is_empty() {
        let end = offset + bytes.len();
        call.check_length(end as u64)?;
        grown(&mut call.entries[0], end)[offset..end].copy_from_slice(bytes);
    }
    call.reply.count(call.entries[0].len());
    Ok(())
}

/// The value, padded with zeros to at least `len` bytes.
pub(super) fn grown<'e>(entry: &'e mut Entry<'_>, len: usize) -> &'e mut [u8] {
    let value = entry.edit();
    value.resize(value.len().max(len), 0);
    value
}
