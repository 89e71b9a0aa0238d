//! XACK and XPENDING.

use std::ops::RangeInclusive;

use locokv_resp::{Arguments, Reply};
use locokv_store::Entry;
use locokv_store::clock::unix_ms;
use locokv_types::streams::{Group, Id, Pending, Stream};

use super::parse::{clamped, end_id, exact_id, start_id};
use super::replies::no_key_or_group;
use crate::dispatch::{Call, Outcome};
use crate::handlers::collections::check_room;
use crate::refusal::Refusal;

/// Which entries XPENDING is to list.
struct Filter<'a> {
    min_idle_ms: u64,
    count: u64,
    ids: RangeInclusive<Id>,
    consumer: Option<&'a [u8]>,
}

pub(crate) fn xack(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let (mut stream, mut acknowledged) = (Stream::open(&mut entries[0], session.sizes())?, 0);
    if let Some(group) = stream.group(&arguments[2])? {
        for id in arguments.from(3).map(exact_id).collect::<Result<Vec<_>, _>>()? {
            acknowledged += usize::from(stream.acknowledge(&group, id)?);
        }
    }
    stream.save();
    reply.count(acknowledged);
    Ok(())
}

pub(crate) fn xpending(Call { arguments, entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let filter = (arguments.len() > 3).then(|| Filter::parse(arguments)).transpose()?;
    let stream = Stream::open(&entries[0], session.sizes())?;
    let group = stream.group(&arguments[2])?;
    let group = group.ok_or_else(|| no_key_or_group(&arguments[1], &arguments[2], ""))?;
    match filter {
        Some(filter) => list(&stream, &group, filter, &mut reply),
        None => summarize(&stream, &group, &mut reply),
    }
}

impl<'a> Filter<'a> {
    fn parse(arguments: Arguments<'a>) -> Result<Self, Refusal> {
        if !(6..=9).contains(&arguments.len()) {
            return Err(Refusal::Syntax);
        }
        let (min_idle_ms, rest) = match arguments[3].eq_ignore_ascii_case(b"idle") {
            true => (clamped(&arguments[4])?, arguments.skip(5)),
            false => (0, arguments.skip(3)),
        };
        let count = clamped(rest.from(0).nth(2).ok_or(Refusal::Syntax)?)?;
        let ids = start_id(&rest[0])?..=end_id(&rest[1])?;
        Ok(Self { min_idle_ms, count, ids, consumer: rest.from(3).next() })
    }
}

fn list(
    stream: &Stream<&Entry<'_>>,
    group: &Group,
    Filter { min_idle_ms, count, ids, consumer }: Filter<'_>,
    reply: &mut Reply<'_>,
) -> Outcome {
    let now_ms = unix_ms();
    let is_idle = |pending: Pending| pending.idle_ms(now_ms) >= min_idle_ms;
    let found = match consumer.map(|name| stream.consumer(group, name)).transpose()? {
        Some(None) => Vec::new(),
        known => {
            let owner = known.flatten().map(|consumer| consumer.number);
            stream.list_pending(group, owner, ids, count, is_idle)?
        }
    };
    reply.array(found.len());
    for run in found.chunk_by(|one, next| one.owner == next.owner) {
        let name = stream.consumer_name(group, run[0].owner)?;
        for pending in run {
            reply.array(4);
            reply.bulk(pending.id.text());
            reply.bulk(&name);
            reply.integer(pending.idle_ms(now_ms) as i64);
            reply.integer(pending.deliveries);
            check_room(reply)?;
        }
    }
    Ok(())
}

fn summarize(stream: &Stream<&Entry<'_>>, group: &Group, reply: &mut Reply<'_>) -> Outcome {
    reply.array(4);
    reply.count(stream.pending_count(group, None)? as usize);
    let Some(bounds) = stream.pending_bounds(group)? else {
        reply.null();
        reply.null();
        reply.null_array();
        return Ok(());
    };
    bounds.iter().for_each(|id| reply.bulk(id.text()));
    let mut counts = Vec::new();
    stream.for_each_consumer(group, |_, consumer| {
        let count = stream.pending_count(group, Some(consumer.number))?;
        counts.extend((count > 0).then_some((consumer.number, count)));
        Ok(true)
    })?;
    reply.array(counts.len());
    for (consumer, count) in counts {
        reply.array(2);
        reply.bulk(stream.consumer_name(group, consumer)?);
        reply.bulk(count.to_string());
        check_room(reply)?;
    }
    Ok(())
}
