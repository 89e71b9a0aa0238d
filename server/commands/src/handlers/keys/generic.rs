//! Commands on keys, whatever they hold.

use locokv_store::Entries;
use locokv_types::{encoding_name, type_name};

use crate::arguments::{copy_options, integer, parse_database};
use crate::dispatch::{Call, Outcome};
use crate::refusal::Refusal;
use crate::session::Session;

pub(crate) fn del(Call { mut entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    let mut deleted = 0;
    for index in 0..entries.len() {
        deleted += usize::from(entries[index].exists());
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
    transfer(&mut entries, true, session)?;
    reply.ok();
    Ok(())
}

pub(crate) fn renamenx(Call { mut entries, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    check_source(&entries)?;
    reply.flag(transfer(&mut entries, false, session)?);
    Ok(())
}

pub(crate) fn move_key(
    Call { arguments, mut entries, mut reply, session }: Call<'_, '_>,
) -> Outcome {
    parse_database(&arguments[2])?;
    check_distinct(&entries)?;
    reply.flag(transfer(&mut entries, false, session)?);
    Ok(())
}

pub(crate) fn copy(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let (_, replaces) = copy_options(arguments)?;
    check_distinct(&entries)?;
    reply.flag(duplicate(&mut entries, replaces, session)?);
    Ok(())
}

pub(crate) fn encoding(Call { entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    reply.value(encoding_name(&entries[0]).map(str::as_bytes));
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
    session: &Session,
) -> Result<bool, Refusal> {
    let applies = !is_one_key(entries) && duplicate(entries, replaces, session)?;
    if applies {
        entries[0].delete();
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
