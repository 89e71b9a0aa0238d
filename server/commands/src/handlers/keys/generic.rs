//! Commands on keys, whatever they hold.

use locokv_store::Entries;
use locokv_types::{encoding_name, type_name};

use crate::arguments::{copy_options, integer, parse_database};
use crate::config::Events;
use crate::dispatch::{Call, Outcome, Scope, ask_inside};
use crate::messages::{Message, decode};
use crate::refusal::Refusal;
use crate::session::Session;

const RENAME_EVENTS: [&str; 2] = ["rename_from", "rename_to"];

pub(crate) fn del(Call { mut entries, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    let mut deleted = 0;
    for index in 0..entries.len() {
        if entries[index].exists() {
            deleted += 1;
            session.emit(Events::GENERIC, "del", index);
        }
        entries[index].delete();
    }
    reply.count(deleted);
    Ok(())
}

pub(crate) fn exists(Call { entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    reply.count(entries.iter().filter(|entry| entry.exists()).count());
    Ok(())
}

pub(crate) fn type_of(Call { entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    reply.status(if entries[0].exists() {
        type_name(entries[0].attributes().value_type)
    } else {
        "none"
    });
    Ok(())
}

pub(crate) fn rename(Call { mut entries, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    check_source(&entries)?;
    transfer(&mut entries, true, RENAME_EVENTS, session)?;
    reply.ok();
    Ok(())
}

pub(crate) fn renamenx(Call { mut entries, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    check_source(&entries)?;
    reply.flag(transfer(&mut entries, false, RENAME_EVENTS, session)?);
    Ok(())
}

pub(crate) fn move_key(
    Call { arguments, mut entries, mut reply, session }: Call<'_, '_>,
) -> Outcome {
    parse_database(&arguments[2])?;
    check_distinct(&entries)?;
    reply.flag(transfer(&mut entries, false, ["move_from", "move_to"], session)?);
    Ok(())
}

pub(crate) fn copy(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let (_, replaces) = copy_options(arguments)?;
    check_distinct(&entries)?;
    let is_copied = duplicate(&mut entries, replaces, session)?;
    if is_copied {
        session.emit(Events::GENERIC, "copy_to", 1);
    }
    reply.flag(is_copied);
    Ok(())
}

pub(crate) fn encoding(Call { entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    reply.value(encoding_name(&entries[0]).map(str::as_bytes));
    Ok(())
}

/// The least that any worker of the cluster knows of.
pub(crate) fn idle_time(
    Call { arguments, mut reply, session, .. }: Call<'_, '_>,
    scope: &mut dyn Scope,
) -> Outcome {
    let (database, key, mut exists) = (session.database(), &arguments[2], false);
    scope.read(&[(database, key)], &mut |entries| {
        exists = entries[0].exists();
        Ok(())
    })?;
    let question = Message::IdleTime(scope.worker().key_in(database, key).hash());
    let answers = if exists { ask_inside(scope, session, &question)? } else { Vec::new() };
    match answers.iter().map(|answer| decode::<u64>(answer)).min() {
        Some(seconds) => reply.count(seconds as usize),
        None => reply.null(),
    }
    Ok(())
}

pub(crate) fn memory_usage(Call { arguments, entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    let mut options = arguments.from(3);
    while let Some(option) = options.next() {
        // A root knows the size of its pages, so nothing is sampled, whatever the count.
        let count = options.next().filter(|_| option.eq_ignore_ascii_case(b"samples"));
        if count.map(integer).transpose()?.is_none_or(|count| count < 0) {
            return Err(Refusal::Syntax);
        }
    }
    match &entries[0] {
        entry if entry.exists() => reply.count(entry.footprint(arguments[2].len())),
        _ => reply.null(),
    }
    Ok(())
}

fn check_source(entries: &Entries<'_, '_>) -> Outcome {
    if entries[0].exists() { Ok(()) } else { Err(Refusal::other("no such key")) }
}

fn check_distinct(entries: &Entries<'_, '_>) -> Outcome {
    if is_one_key(entries) {
        Err(Refusal::other("source and destination objects are the same"))
    } else {
        Ok(())
    }
}

fn is_one_key(entries: &Entries<'_, '_>) -> bool {
    entries.places[0] == entries.places[1]
}

/// Moves the first entry's value and expiry to the second, and gives whether it has.
fn transfer(
    entries: &mut Entries<'_, '_>,
    replaces: bool,
    [from, to]: [&'static str; 2],
    session: &Session,
) -> Result<bool, Refusal> {
    let applies = !is_one_key(entries) && duplicate(entries, replaces, session)?;
    if applies {
        entries[0].delete();
        session.emit(Events::GENERIC, from, 0);
        session.emit(Events::GENERIC, to, 1);
    }
    Ok(applies)
}

/// Copies the first entry's value and expiry to the second, and gives whether it has. Pages lie in their
/// key's partition, so all are copied.
fn duplicate(
    entries: &mut Entries<'_, '_>,
    replaces: bool,
    session: &Session,
) -> Result<bool, Refusal> {
    let applies = entries[0].exists() && (replaces || !entries[1].exists());
    if applies {
        let _pages = session
            .reserve_briefly(entries[0].root_head().map_or(0, |head| head.bytes as usize))?;
        *entries[1].change_mut() = entries[0].duplicate()?;
    }
    Ok(applies)
}
