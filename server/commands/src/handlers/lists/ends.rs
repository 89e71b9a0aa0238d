//! Commands on the ends of a list.

use locokv_resp::Reply;
use locokv_store::{Entry, ValueType};
use locokv_types::check_type;
use locokv_types::lists::List;

use crate::arguments::{pop_count, timeout_seconds, word};
use crate::config::Events;
use crate::dispatch::{Call, Outcome};
use crate::handlers::collections::{MultiPop, check_room};
use crate::refusal::Refusal;

type Open<'e, 'v> = List<&'e mut Entry<'v>>;

#[derive(Clone, Copy, PartialEq)]
enum End {
    Left,
    Right,
}

impl End {
    fn parse(text: &[u8]) -> Result<Self, Refusal> {
        match &word(text)[..] {
            b"left" => Ok(Self::Left),
            b"right" => Ok(Self::Right),
            _ => Err(Refusal::Syntax),
        }
    }

    fn push_event(self) -> &'static str {
        if self == Self::Left { "lpush" } else { "rpush" }
    }

    fn pop_event(self) -> &'static str {
        if self == Self::Left { "lpop" } else { "rpop" }
    }

    /// Where the `count` elements at this end of a list start.
    #[inline]
    fn start_in(self, list: &Open<'_, '_>, count: u64) -> u64 {
        if self == Self::Left { 0 } else { list.len() - count }
    }
}

pub(crate) fn lpush(call: Call<'_, '_>) -> Outcome {
    push(call, End::Left, true)
}

pub(crate) fn rpush(call: Call<'_, '_>) -> Outcome {
    push(call, End::Right, true)
}

pub(crate) fn lpushx(call: Call<'_, '_>) -> Outcome {
    push(call, End::Left, false)
}

pub(crate) fn rpushx(call: Call<'_, '_>) -> Outcome {
    push(call, End::Right, false)
}

pub(crate) fn lpop(call: Call<'_, '_>) -> Outcome {
    pop(call, End::Left)
}

pub(crate) fn rpop(call: Call<'_, '_>) -> Outcome {
    pop(call, End::Right)
}

pub(crate) fn lmpop(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let MultiPop { is_from_end, count } = MultiPop::parse(arguments, ["left", "right"])?;
    let Some(first) = entries.iter().position(Entry::exists) else {
        reply.null_array();
        return Ok(());
    };
    let list = List::open(&mut entries[first], session.sizes())?;
    reply.array(2);
    reply.bulk(&arguments[2 + first]);
    let end = if is_from_end { End::Right } else { End::Left };
    session.emit(Events::LIST, end.pop_event(), first);
    pop_many(list, end, count, &mut reply)
}

pub(crate) fn blpop(call: Call<'_, '_>) -> Outcome {
    pop_first(call, End::Left)
}

pub(crate) fn brpop(call: Call<'_, '_>) -> Outcome {
    pop_first(call, End::Right)
}

pub(crate) fn blmpop(call: Call<'_, '_>) -> Outcome {
    MultiPop::parse(call.arguments.skip(1), ["left", "right"])?;
    timeout_seconds(&call.arguments[1])?;
    lmpop(Call { arguments: call.arguments.skip(1), ..call })
}

pub(crate) fn blmove(call: Call<'_, '_>) -> Outcome {
    let (from, to) = (End::parse(&call.arguments[3])?, End::parse(&call.arguments[4])?);
    timeout_seconds(&call.arguments[5])?;
    transfer(call, from, to)
}

pub(crate) fn brpoplpush(call: Call<'_, '_>) -> Outcome {
    timeout_seconds(&call.arguments[3])?;
    rpoplpush(call)
}

pub(crate) fn lmove(call: Call<'_, '_>) -> Outcome {
    let (from, to) = (End::parse(&call.arguments[3])?, End::parse(&call.arguments[4])?);
    transfer(call, from, to)
}

pub(crate) fn rpoplpush(call: Call<'_, '_>) -> Outcome {
    transfer(call, End::Right, End::Left)
}

#[inline]
fn push(
    Call { arguments, mut entries, mut reply, session }: Call<'_, '_>,
    end: End,
    creates: bool,
) -> Outcome {
    let _pages = session.reserve_briefly(arguments.wire_len())?;
    let mut list = List::open(&mut entries[0], session.sizes())?;
    if creates || !list.is_empty() {
        arguments.from(2).try_for_each(|element| list.insert(end.start_in(&list, 0), element))?;
        session.emit(Events::LIST, end.push_event(), 0);
    }
    reply.count(list.len() as usize);
    list.save();
    Ok(())
}

#[inline]
fn pop(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>, end: End) -> Outcome {
    if arguments.len() > 3 {
        return Err(Refusal::Arity(end.pop_event()));
    }
    let (count, mut list) = (pop_count(arguments)?, List::open(&mut entries[0], session.sizes())?);
    session.emit_if(!list.is_empty() && count != Some(0), Events::LIST, end.pop_event());
    match (count, list.is_empty()) {
        (None, true) => reply.null(),
        (Some(_), true) => reply.null_array(),
        (None, false) => {
            list.take(end.start_in(&list, 1), |element| reply.bulk(element))?;
            list.save();
        }
        (Some(count), false) => pop_many(list, end, count, &mut reply)?,
    }
    Ok(())
}

/// From the first key that exists.
fn pop_first(
    Call { arguments, mut entries, mut reply, session }: Call<'_, '_>,
    end: End,
) -> Outcome {
    timeout_seconds(&arguments[arguments.len() - 1])?;
    let Some(first) = entries.iter().position(Entry::exists) else {
        reply.null_array();
        return Ok(());
    };
    let mut list = List::open(&mut entries[first], session.sizes())?;
    reply.array(2);
    reply.bulk(&arguments[1 + first]);
    list.take(end.start_in(&list, 1), |element| reply.bulk(element))?;
    list.save();
    session.emit(Events::LIST, end.pop_event(), first);
    Ok(())
}

fn pop_many(mut list: Open<'_, '_>, end: End, count: u64, reply: &mut Reply<'_>) -> Outcome {
    let count = count.min(list.len());
    let indexes = end.start_in(&list, count)..end.start_in(&list, count) + count;
    reply.array(count as usize);
    list.for_each(indexes.clone(), end == End::Right, |element| {
        reply.bulk(element);
        check_room(reply)
    })?;
    list.remove_range(indexes)?;
    list.save();
    Ok(())
}

fn transfer(
    Call { mut entries, mut reply, session, .. }: Call<'_, '_>,
    from: End,
    to: End,
) -> Outcome {
    if !entries[0].exists() {
        reply.null();
        return Ok(());
    }
    check_type(&entries[1], ValueType::List)?;
    let is_one_key = entries.places[0] == entries.places[1];
    let mut list = List::open(&mut entries[0], session.sizes())?;
    let element = list.take(from.start_in(&list, 1), <[u8]>::to_vec)?;
    // A list that is rotated must not be saved while it is empty, or it would lose its expiry.
    if !is_one_key {
        list.save();
        list = List::open(&mut entries[1], session.sizes())?;
    }
    list.insert(to.start_in(&list, 0), &element)?;
    list.save();
    session.emit(Events::LIST, to.push_event(), 1);
    session.emit(Events::LIST, from.pop_event(), 0);
    reply.bulk(element);
    Ok(())
}
