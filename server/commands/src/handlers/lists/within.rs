//! Commands on any place in a list.

use std::ops::Range;

use locokv_types::lists::List;

use crate::arguments::{at_least, integer, ranks_between, word};
use crate::config::Events;
use crate::dispatch::{Call, Outcome};
use crate::handlers::collections::{ELEMENT_PAGE_BYTES, Meter, check_room, reserve_edit};
use crate::refusal::Refusal;

pub(crate) fn llen(Call { entries, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    reply.count(List::open(&entries[0], session.sizes())?.len() as usize);
    Ok(())
}

pub(crate) fn lindex(Call { arguments, entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let list = List::open(&entries[0], session.sizes())?;
    match (!list.is_empty()).then(|| index_in(list.len(), &arguments[2])).transpose()?.flatten() {
        Some(index) => list.get(index, |element| reply.bulk(element))?,
        None => reply.null(),
    }
    Ok(())
}

pub(crate) fn lset(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let mut list = List::open(&mut entries[0], session.sizes())?;
    if list.is_empty() {
        return Err(Refusal::other("no such key"));
    }
    let index =
        index_in(list.len(), &arguments[2])?.ok_or_else(|| Refusal::other("index out of range"))?;
    list.set(index, &arguments[3])?;
    list.save();
    session.emit(Events::LIST, "lset", 0);
    reply.ok();
    Ok(())
}

pub(crate) fn lrange(Call { arguments, entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let (start, end) = (integer(&arguments[2])?, integer(&arguments[3])?);
    let list = List::open(&entries[0], session.sizes())?;
    let indexes = ranks_between(start, end, list.len());
    reply.array((indexes.end - indexes.start) as usize);
    Ok(list.for_each(indexes, false, |element| {
        reply.bulk(element);
        check_room(&reply)
    })?)
}

pub(crate) fn ltrim(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let (start, end) = (integer(&arguments[2])?, integer(&arguments[3])?);
    let mut list = List::open(&mut entries[0], session.sizes())?;
    let kept = ranks_between(start, end, list.len());
    reply.ok();
    session.emit_if(!list.is_empty(), Events::LIST, "ltrim");
    if kept.is_empty() {
        entries[0].delete();
        return Ok(());
    }
    list.remove_range(kept.end..list.len())?;
    list.remove_range(0..kept.start)?;
    list.touch();
    list.save();
    Ok(())
}

pub(crate) fn linsert(
    Call { arguments, mut entries, mut reply, session }: Call<'_, '_>,
) -> Outcome {
    let is_after = match &word(&arguments[2])[..] {
        b"before" => false,
        b"after" => true,
        _ => return Err(Refusal::Syntax),
    };
    let (mut list, mut pivot) = (List::open(&mut entries[0], session.sizes())?, None);
    list.find(&arguments[3], 0..list.len(), false, |index| Ok(pivot.replace(index).is_some()))?;
    pivot.map_or(Ok(()), |index| list.insert(index + u64::from(is_after), &arguments[4]))?;
    session.emit_if(pivot.is_some(), Events::LIST, "linsert");
    reply.integer(if pivot.is_some() || list.is_empty() { list.len() as i64 } else { -1 });
    list.save();
    Ok(())
}

pub(crate) fn lrem(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let (count, mut list) =
        (integer(&arguments[2])?, List::open(&mut entries[0], session.sizes())?);
    let (mut runs, mut found) = (Vec::<Range<u64>>::new(), 0);
    let mut meter = Meter::new(session);
    list.find(&arguments[3], 0..list.len(), count < 0, |index| {
        match runs.last_mut() {
            Some(run) if run.end == index => run.end += 1,
            Some(run) if run.start == index + 1 => run.start -= 1,
            _ => meter.add(size_of::<Range<u64>>()).map(|()| runs.push(index..index + 1))?,
        }
        found += 1;
        Ok(found != count.unsigned_abs())
    })?;
    let _pages = reserve_edit(list.entry(), 0, runs.len() * ELEMENT_PAGE_BYTES, session)?;
    // From the last, so that the indexes of the others hold.
    runs.sort_unstable_by_key(|run| !run.start);
    runs.into_iter().try_for_each(|run| list.remove_range(run))?;
    list.save();
    session.emit_if(found > 0, Events::LIST, "lrem");
    reply.count(found as usize);
    Ok(())
}

pub(crate) fn lpos(Call { arguments, entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let (mut rank, mut count, mut most, mut options) = (1, None, 0, arguments.from(3));
    while let Some(option) = options.next() {
        match (&word(option)[..], options.next().ok_or(Refusal::Syntax)?) {
            (b"rank", given) => {
                rank = Some(integer(given)?).filter(|&rank| rank != 0).ok_or_else(|| {
                    Refusal::other("RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative to start from the end of the list")
                })?
            }
            (b"count", given) => count = Some(at_least(0, given, "COUNT can't be negative")?),
            (b"maxlen", given) => most = at_least(0, given, "MAXLEN can't be negative")?,
            _ => return Err(Refusal::Syntax),
        }
    }
    let list = List::open(&entries[0], session.sizes())?;
    let looked_at = if most == 0 { list.len() } else { most.min(list.len()) };
    let indexes = if rank < 0 { list.len() - looked_at..list.len() } else { 0..looked_at };
    let (mut skipped, mut found, mut meter) =
        (1..rank.unsigned_abs(), Vec::new(), Meter::new(session));
    list.find(&arguments[2], indexes, rank < 0, |index| {
        if skipped.next().is_none() {
            meter.add(size_of_val(&index)).map(|()| found.push(index))?;
        }
        Ok(found.is_empty() || found.len() as u64 != count.unwrap_or(1))
    })?;
    match count {
        Some(_) => reply.array(found.len()),
        None if found.is_empty() => reply.null(),
        None => {}
    }
    found.into_iter().for_each(|index| reply.count(index as usize));
    Ok(())
}

/// The element that an index names, if a list of `len` has it.
fn index_in(len: u64, text: &[u8]) -> Result<Option<u64>, Refusal> {
    let index = integer(text)?;
    Ok(u64::try_from(if index < 0 { index + len as i64 } else { index })
        .ok()
        .filter(|&index| index < len))
}
