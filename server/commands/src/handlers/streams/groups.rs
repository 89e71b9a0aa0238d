//! XGROUP.

use locokv_resp::Arguments;
use locokv_store::Entry;
use locokv_store::clock::unix_ms;
use locokv_types::streams::{Group, Position, Stream};

use super::parse::{exact_id, id_or_extreme};
use super::replies::no_group;
use crate::arguments::{integer, word};
use crate::config::Events;
use crate::dispatch::{Call, Outcome};
use crate::refusal::Refusal;
use crate::session::Session;

type Open<'e, 'v> = Stream<&'e mut Entry<'v>>;

pub(crate) fn create_group(
    Call { arguments, mut entries, mut reply, session }: Call<'_, '_>,
) -> Outcome {
    let (entries_read, makes_stream) = parse_options(arguments, true)?;
    let mut stream = open(&mut entries[0], makes_stream, session)?;
    let last_delivered_id = match &arguments[4] {
        _ if arguments.len() > 8 => return Err(Refusal::misused_subcommand(arguments)),
        b"$" => stream.history().last_id,
        given => exact_id(given)?,
    };
    if !stream.create_group(&arguments[3], Position { last_delivered_id, entries_read })? {
        return Err(Refusal::coded("BUSYGROUP Consumer Group name already exists"));
    }
    stream.save();
    session.emit(Events::STREAM, "xgroup-create", 0);
    reply.ok();
    Ok(())
}

pub(crate) fn move_group(
    Call { arguments, mut entries, mut reply, session }: Call<'_, '_>,
) -> Outcome {
    let (entries_read, _) = parse_options(arguments, false)?;
    let (mut stream, mut group) = open_group(&mut entries[0], arguments, session)?;
    let last_delivered_id = match &arguments[4] {
        _ if arguments.len() > 7 => return Err(Refusal::misused_subcommand(arguments)),
        b"$" => stream.history().last_id,
        given => id_or_extreme(given, 0)?,
    };
    stream.move_group(&mut group, Position { last_delivered_id, entries_read })?;
    stream.save();
    session.emit(Events::STREAM, "xgroup-setid", 0);
    reply.ok();
    Ok(())
}

pub(crate) fn destroy_group(
    Call { arguments, mut entries, mut reply, session }: Call<'_, '_>,
) -> Outcome {
    let mut stream = open(&mut entries[0], false, session)?;
    let destroyed = stream.group(&arguments[3])?.map(|group| stream.destroy_group(group));
    let is_destroyed = destroyed.transpose()?.is_some();
    session.emit_if(is_destroyed, Events::STREAM, "xgroup-destroy");
    reply.flag(is_destroyed);
    stream.save();
    Ok(())
}

pub(crate) fn create_consumer(
    Call { arguments, mut entries, mut reply, session }: Call<'_, '_>,
) -> Outcome {
    let (mut stream, group) = open_group(&mut entries[0], arguments, session)?;
    let is_new = stream.create_consumer(&group, &arguments[4], unix_ms())?;
    session.emit_if(is_new, Events::STREAM, "xgroup-createconsumer");
    reply.flag(is_new);
    stream.save();
    Ok(())
}

pub(crate) fn delete_consumer(
    Call { arguments, mut entries, mut reply, session }: Call<'_, '_>,
) -> Outcome {
    let (mut stream, group) = open_group(&mut entries[0], arguments, session)?;
    session.emit_if(
        stream.consumer(&group, &arguments[4])?.is_some(),
        Events::STREAM,
        "xgroup-delconsumer",
    );
    reply.count(stream.delete_consumer(&group, &arguments[4])? as usize);
    stream.save();
    Ok(())
}

/// Runs a step that creates a consumer if it needs one, and has an event for that. `key` is the stream's place.
pub(super) fn noting_new_consumer<'e, 'v, T>(
    stream: &mut Open<'e, 'v>,
    (group, consumer): (&Group, &[u8]),
    (session, key): (&Session, usize),
    step: impl FnOnce(&mut Open<'e, 'v>) -> Result<T, Refusal>,
) -> Result<T, Refusal> {
    let is_absent =
        session.emitter().is_collecting() && stream.consumer(group, consumer)?.is_none();
    let outcome = step(stream)?;
    if is_absent && stream.consumer(group, consumer)?.is_some() {
        session.emit(Events::STREAM, "xgroup-createconsumer", key);
    }
    Ok(outcome)
}

/// The count of entries read if one is given, and whether MKSTREAM is.
fn parse_options(
    arguments: Arguments<'_>,
    is_create: bool,
) -> Result<(Option<i64>, bool), Refusal> {
    let (mut entries_read, mut makes_stream, mut rest) = (None, false, arguments.from(5));
    while let Some(option) = rest.next() {
        match (&word(option)[..], rest.len()) {
            (b"mkstream", _) if is_create => makes_stream = true,
            (b"entriesread", 1..) => match integer(rest.next().expect("one is left"))? {
                ..-1 => return Err(Refusal::other("value for ENTRIESREAD must be positive or -1")),
                count => entries_read = (count >= 0).then_some(count),
            },
            _ => return Err(Refusal::misused_subcommand(arguments)),
        }
    }
    Ok((entries_read, makes_stream))
}

fn open<'e, 'v>(
    entry: &'e mut Entry<'v>,
    may_be_absent: bool,
    session: &Session,
) -> Result<Open<'e, 'v>, Refusal> {
    if !may_be_absent && !entry.exists() {
        return Err(Refusal::other(
            "The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use \
             the MKSTREAM option to create an empty stream automatically.",
        ));
    }
    Ok(Stream::open(entry, session.sizes())?)
}

fn open_group<'e, 'v>(
    entry: &'e mut Entry<'v>,
    arguments: Arguments<'_>,
    session: &Session,
) -> Result<(Open<'e, 'v>, Group), Refusal> {
    let stream = open(entry, false, session)?;
    let group = stream.group(&arguments[3])?.ok_or_else(|| no_group(arguments))?;
    Ok((stream, group))
}
