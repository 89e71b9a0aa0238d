//! XINFO. Where Redis counts the keys and nodes of its radix tree, a stream's pages stand in for them.

use locokv_resp::{Arguments, Reply};
use locokv_store::Entry;
use locokv_store::clock::unix_ms;
use locokv_types::Result;
use locokv_types::streams::{ConsumerNumber, Group, Id, Stream};

use super::parse::all_if_zero;
use super::replies::{no_group, no_key, reply_each, reply_range};
use crate::arguments::{integer, word};
use crate::dispatch::{Call, Outcome};
use crate::handlers::collections::check_room;
use crate::refusal::Refusal;
use crate::session::Session;

/// How many entries FULL lists of the stream, of each group and of each consumer.
const DEFAULT_COUNT: u64 = 10;

type Open<'e, 'v> = Stream<&'e Entry<'v>>;

pub(crate) fn describe_stream(
    Call { arguments, entries, mut reply, session }: Call<'_, '_>,
) -> Outcome {
    let stream = open(&entries[0], session)?;
    let (full_count, history, len) = (parse_full(arguments)?, stream.history(), stream.len());
    let leaves = stream.page_count().max(1).min(len);
    reply.map(if full_count.is_some() { 9 } else { 10 });
    field(&mut reply, "length").count(len as usize);
    field(&mut reply, "radix-tree-keys").count(leaves as usize);
    field(&mut reply, "radix-tree-nodes").count(leaves as usize + 1);
    field(&mut reply, "last-generated-id").bulk(history.last_id.text());
    field(&mut reply, "max-deleted-entry-id").bulk(history.max_deleted_id.text());
    field(&mut reply, "entries-added").integer(history.entries_added);
    field(&mut reply, "recorded-first-entry-id").bulk(history.first_id.text());
    if let Some(count) = full_count {
        reply_range(&stream, 0..count.min(len), false, field(&mut reply, "entries"))?;
        field(&mut reply, "groups").array(stream.group_count()? as usize);
        stream.for_each_group(|group| {
            reply_full_group(&stream, &group, count, &mut reply).map(|()| true)
        })?;
        return Ok(());
    }
    field(&mut reply, "groups").count(stream.group_count()? as usize);
    for (name, rank) in [("first-entry", 0), ("last-entry", len.saturating_sub(1))] {
        match len {
            0 => field(&mut reply, name).null(),
            _ => reply_each(&stream, rank..rank + 1, false, field(&mut reply, name))?,
        }
    }
    Ok(())
}

pub(crate) fn describe_groups(Call { entries, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    let stream = open(&entries[0], session)?;
    reply.array(stream.group_count()? as usize);
    Ok(stream.for_each_group(|group| {
        reply.map(6);
        field(&mut reply, "name").bulk(&group.name);
        field(&mut reply, "consumers").count(stream.consumer_count(&group)? as usize);
        field(&mut reply, "pending").count(stream.pending_count(&group, None)? as usize);
        reply_position(&stream, &group, &mut reply);
        check_room(&reply).map(|()| true)
    })?)
}

pub(crate) fn describe_consumers(
    Call { arguments, entries, mut reply, session }: Call<'_, '_>,
) -> Outcome {
    let (stream, now_ms) = (open(&entries[0], session)?, unix_ms());
    let group = stream.group(&arguments[3])?.ok_or_else(|| no_group(arguments))?;
    reply.array(stream.consumer_count(&group)? as usize);
    Ok(stream.for_each_consumer(&group, |name, consumer| {
        let pending = stream.pending_count(&group, Some(consumer.number))?;
        reply.map(3);
        field(&mut reply, "name").bulk(name);
        field(&mut reply, "pending").count(pending as usize);
        field(&mut reply, "idle").integer(now_ms.saturating_sub(consumer.seen_ms) as i64);
        check_room(&reply).map(|()| true)
    })?)
}

fn open<'e, 'v>(
    entry: &'e Entry<'v>,
    session: &Session,
) -> std::result::Result<Open<'e, 'v>, Refusal> {
    Some(Stream::open(entry, session.sizes())?).filter(Stream::exists).ok_or_else(no_key)
}

/// How many entries to list, if FULL is given.
fn parse_full(arguments: Arguments<'_>) -> std::result::Result<Option<u64>, Refusal> {
    let is = |place: usize, option: &[u8]| *word(&arguments[place]) == *option;
    match arguments.len() {
        3 => Ok(None),
        4 if is(3, b"full") => Ok(Some(DEFAULT_COUNT)),
        6 if is(3, b"full") && is(4, b"count") => {
            Ok(Some(u64::try_from(integer(&arguments[5])?).map_or(DEFAULT_COUNT, all_if_zero)))
        }
        _ => Err(Refusal::misused_subcommand(arguments)),
    }
}

fn reply_full_group(
    stream: &Open<'_, '_>,
    group: &Group,
    count: u64,
    reply: &mut Reply<'_>,
) -> Result<()> {
    reply.map(7);
    field(reply, "name").bulk(&group.name);
    reply_position(stream, group, reply);
    reply_pending(stream, group, None, count, reply)?;
    field(reply, "consumers").array(stream.consumer_count(group)? as usize);
    stream.for_each_consumer(group, |name, consumer| {
        reply.map(4);
        field(reply, "name").bulk(name);
        field(reply, "seen-time").integer(consumer.seen_ms as i64);
        reply_pending(stream, group, Some(consumer.number), count, reply).map(|()| true)
    })
}

/// Three fields.
fn reply_position(stream: &Open<'_, '_>, group: &Group, reply: &mut Reply<'_>) {
    field(reply, "last-delivered-id").bulk(group.position.last_delivered_id.text());
    for (name, count) in [("entries-read", group.position.entries_read), ("lag", stream.lag(group))]
    {
        match count {
            Some(count) => field(reply, name).integer(count),
            None => field(reply, name).null(),
        }
    }
}

/// Two fields. A group's entries name their consumers.
fn reply_pending(
    stream: &Open<'_, '_>,
    group: &Group,
    owner: Option<ConsumerNumber>,
    count: u64,
    reply: &mut Reply<'_>,
) -> Result<()> {
    let found = stream.list_pending(group, owner, Id::ZERO..=Id::MAX, count, |_| true)?;
    field(reply, "pel-count").count(stream.pending_count(group, owner)? as usize);
    field(reply, "pending").array(found.len());
    for pending in found {
        reply.array(if owner.is_none() { 4 } else { 3 });
        reply.bulk(pending.id.text());
        if owner.is_none() {
            reply.bulk(stream.consumer_name(group, pending.owner)?);
        }
        reply.integer(pending.delivered_ms as i64);
        reply.integer(pending.deliveries);
        check_room(reply)?;
    }
    check_room(reply)
}

/// Writes a field's name. Its value must follow.
fn field<'r, 'o>(reply: &'r mut Reply<'o>, name: &str) -> &'r mut Reply<'o> {
    reply.bulk(name);
    reply
}
