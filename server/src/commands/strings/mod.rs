//! Commands on string values.

mod float;
mod lcs;
mod numbers;
mod set;

use std::borrow::Cow;

use super::{Call, MAX_LOAD_BYTES, Outcome, Refusal, integer};
pub(super) use lcs::lcs;
use locokv_store::{Change, Entry};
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
    let bytes = entries.iter().map(Entry::len).sum::<usize>();
    if bytes > MAX_LOAD_BYTES {
        return Err(Refusal::TooMuchAtOnce);
    }
    reply.reserve(bytes + 16 * entries.len());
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
    let (old, len) = (call.entries[0].len(), call.entries[0].len() + suffix.len());
    call.check_length(len as u64)?;
    if call.entries[0].exists() {
        grown(&mut call, len)?[old..].copy_from_slice(suffix)
    } else {
        call.entries[0].set(suffix)
    }
    call.reply.count(len);
    Ok(())
}

pub(super) fn setrange(mut call: Call<'_, '_>) -> Outcome {
    let (offset, bytes) = (integer(&call.arguments[2])?, call.arguments.get(3));
    let offset = usize::try_from(offset).map_err(|_| Refusal::other("offset is out of range"))?;
    if !bytes.is_empty() {
        let end = offset + bytes.len();
        call.check_length(end as u64)?;
        grown(&mut call, end)?[offset..end].copy_from_slice(bytes);
    }
    call.reply.count(call.entries[0].len());
    Ok(())
}

/// The first key's value, padded with zeros to at least `len` bytes.
pub(super) fn grown<'e>(call: &'e mut Call<'_, '_>, len: usize) -> Result<&'e mut [u8], Refusal> {
    let entry = &mut call.entries[0];
    let len = len.max(entry.len());
    let capacity = match entry.change_mut() {
        Change::Set(Cow::Owned(value), _) => value.capacity(),
        _ => 0,
    };
    if capacity < len {
        // A value that grows a second time before its commit may well grow again.
        let capacity = len.max(capacity + capacity / 4);
        let _copy = call.session.reserve_briefly(capacity)?;
        let mut copy = Vec::with_capacity(capacity);
        copy.extend_from_slice(entry.value().unwrap_or_default());
        entry.set_with(copy, entry.attributes());
    }
    let value = entry.edit();
    value.resize(len, 0);
    Ok(value)
}
