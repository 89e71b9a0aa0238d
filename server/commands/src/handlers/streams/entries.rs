//! Commands that add, list and remove entries.

use locokv_store::clock::unix_ms;
use locokv_types::streams::{Id, NewId, Stream};

use super::parse::{AddOptions, clamped, end_id, exact_id, start_id};
use super::replies::{no_key, refusal, reply_range};
use crate::arguments::{integer, word};
use crate::config::Events;
use crate::dispatch::{Call, Outcome};
use crate::refusal::Refusal;

pub(crate) fn xadd(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let AddOptions { trim, must_exist, id, end } = AddOptions::parse(arguments, true)?;
    let has_pairs = end < arguments.len() && (arguments.len() - end).is_multiple_of(2);
    let id = id.filter(|_| has_pairs).ok_or(Refusal::Arity("xadd"))?;
    if id == NewId::Exact(Id::ZERO) {
        return Err(Refusal::other("The ID specified in XADD must be greater than 0-0"));
    }
    // A long entry is held twice: as its payload, and as its pages.
    let _copies = session.reserve_briefly(2 * arguments.wire_len())?;
    let mut stream = Stream::open(&mut entries[0], session.sizes())?;
    if must_exist && !stream.exists() {
        reply.null();
        return Ok(());
    }
    reply.bulk(stream.add(id, arguments.from(end), unix_ms()).map_err(refusal)?.text());
    let trimmed = trim.map_or(Ok(0), |trim| stream.trim(trim))?;
    session.emit(Events::STREAM, "xadd", 0);
    session.emit_if(trimmed > 0, Events::STREAM, "xtrim");
    stream.save();
    Ok(())
}

pub(crate) fn xlen(Call { entries, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    reply.count(Stream::open(&entries[0], session.sizes())?.len() as usize);
    Ok(())
}

pub(crate) fn xrange(call: Call<'_, '_>) -> Outcome {
    range(call, false)
}

pub(crate) fn xrevrange(call: Call<'_, '_>) -> Outcome {
    range(call, true)
}

pub(crate) fn xdel(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let (mut stream, mut deleted) = (Stream::open(&mut entries[0], session.sizes())?, 0);
    if stream.exists() {
        for id in arguments.from(2).map(exact_id).collect::<Result<Vec<_>, _>>()? {
            deleted += usize::from(stream.delete(id)?);
        }
    }
    stream.save();
    session.emit_if(deleted > 0, Events::STREAM, "xdel");
    reply.count(deleted);
    Ok(())
}

pub(crate) fn xtrim(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let trim = AddOptions::parse(arguments, false)?.trim.expect("it is refused without one");
    let mut stream = Stream::open(&mut entries[0], session.sizes())?;
    let trimmed = stream.trim(trim)?;
    session.emit_if(trimmed > 0, Events::STREAM, "xtrim");
    reply.count(trimmed as usize);
    stream.save();
    Ok(())
}

pub(crate) fn xsetid(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let (last_id, mut rest) = (exact_id(&arguments[2])?, arguments.from(3));
    let (mut entries_added, mut max_deleted_id) = (None, None);
    while let Some(option) = rest.next() {
        match (&word(option)[..], rest.next().ok_or(Refusal::Syntax)?) {
            (b"entriesadded", given) => match integer(given)? {
                ..0 => return Err(Refusal::other("entries_added must be positive")),
                count => entries_added = Some(count),
            },
            (b"maxdeletedid", given) => match exact_id(given)? {
                id if id > last_id => {
                    return Err(Refusal::other(
                        "The ID specified in XSETID is smaller than the provided max_deleted_entry_id",
                    ));
                }
                id => max_deleted_id = (id != Id::ZERO).then_some(id),
            },
            _ => return Err(Refusal::Syntax),
        }
    }
    let mut stream = Stream::open(&mut entries[0], session.sizes())?;
    if !stream.exists() {
        return Err(no_key());
    }
    stream.set_history(last_id, entries_added, max_deleted_id).map_err(refusal)?;
    stream.save();
    session.emit(Events::STREAM, "xsetid", 0);
    reply.ok();
    Ok(())
}

fn range(
    Call { arguments, entries, mut reply, session }: Call<'_, '_>,
    is_reversed: bool,
) -> Outcome {
    let (start, end) = if is_reversed { (3, 2) } else { (2, 3) };
    let ids = start_id(&arguments[start])?..=end_id(&arguments[end])?;
    let (mut count, mut rest) = (u64::MAX, arguments.from(4));
    while let Some(option) = rest.next() {
        let given = rest.next().filter(|_| option.eq_ignore_ascii_case(b"count"));
        count = clamped(given.ok_or(Refusal::Syntax)?)?;
    }
    let stream = Stream::open(&entries[0], session.sizes())?;
    if count == 0 && stream.exists() {
        reply.null_array();
        return Ok(());
    }
    let ranks = stream.ranks(ids)?;
    let count = count.min(ranks.end - ranks.start);
    let first = if is_reversed { ranks.end - count } else { ranks.start };
    Ok(reply_range(&stream, first..first + count, is_reversed, &mut reply)?)
}
