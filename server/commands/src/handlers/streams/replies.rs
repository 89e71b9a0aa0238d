//! Entries in replies, and refusals.

use std::ops::{Deref, Range};

use locokv_resp::{Arguments, Reply, excerpt};
use locokv_store::{Entries, Entry};
use locokv_types::Result;
use locokv_types::streams::{Fields, Id, Stream, StreamError};
use smallvec::SmallVec;

use crate::dispatch::Outcome;
use crate::handlers::collections::check_room;
use crate::refusal::Refusal;

/// Writes the entries with some ranks, with no array around them.
pub(super) fn reply_each<'v>(
    stream: &Stream<impl Deref<Target = Entry<'v>>>,
    ranks: Range<u64>,
    is_reversed: bool,
    reply: &mut Reply<'_>,
) -> Result<()> {
    stream.for_each(ranks, is_reversed, |id, fields| {
        reply.array(2);
        reply.bulk(id.text());
        reply_fields(fields, reply);
        check_room(reply).map(|()| true)
    })
}

pub(super) fn reply_range<'v>(
    stream: &Stream<impl Deref<Target = Entry<'v>>>,
    ranks: Range<u64>,
    is_reversed: bool,
    reply: &mut Reply<'_>,
) -> Result<()> {
    reply.array((ranks.end - ranks.start) as usize);
    reply_each(stream, ranks, is_reversed, reply)
}

/// An entry that the stream no longer has gets nil for its fields.
pub(super) fn reply_entries<'v>(
    stream: &Stream<impl Deref<Target = Entry<'v>>>,
    ids: &[Id],
    reply: &mut Reply<'_>,
) -> Result<()> {
    reply.array(ids.len());
    ids.iter().try_for_each(|&id| {
        reply.array(2);
        reply.bulk(id.text());
        if stream.get(id, |fields| reply_fields(fields, reply))?.is_none() {
            reply.null_array();
        }
        check_room(reply)
    })
}

/// Runs a command that must change its streams in order to know its reply. If that turns out to be too
/// long, the streams get back what they had.
pub(super) fn undone_if_refused<'c, 'v>(
    mut entries: Entries<'c, 'v>,
    run: impl FnOnce(&mut Entries<'c, 'v>) -> Outcome,
) -> Outcome {
    let originals: SmallVec<[_; 1]> =
        (0..entries.len()).map(|place| entries[place].change_mut().clone()).collect();
    run(&mut entries).inspect_err(|_| {
        for (place, change) in originals.into_iter().enumerate() {
            *entries[place].change_mut() = change;
        }
    })
}

/// `context` ends the sentence.
pub(super) fn no_key_or_group(key: &[u8], group: &[u8], context: &str) -> Refusal {
    let [key, group] = [key, group].map(|name| excerpt(name, usize::MAX));
    Refusal::coded(format_args!("NOGROUP No such key '{key}' or consumer group '{group}'{context}"))
}

/// For a subcommand whose first arguments are a key and a group.
pub(super) fn no_group(arguments: Arguments<'_>) -> Refusal {
    let [key, group] = [2, 3].map(|place| excerpt(arguments.get(place), usize::MAX));
    Refusal::coded(format_args!("NOGROUP No such consumer group '{group}' for key name '{key}'"))
}

pub(super) fn no_key() -> Refusal {
    Refusal::other("no such key")
}

pub(super) fn refusal(error: StreamError) -> Refusal {
    if let StreamError::Value(error) = error { error.into() } else { Refusal::other(error) }
}

fn reply_fields(fields: Fields<'_>, reply: &mut Reply<'_>) {
    reply.array(fields.count());
    fields.for_each(|text| reply.bulk(text));
}
