//! Commands on keys, whatever they hold.

use locokv_store::{Entries, footprint};
use locokv_types::strings;

use crate::arguments::{copy_options, integer, parse_database};
use crate::dispatch::{Call, Outcome};
use crate::refusal::Refusal;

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
    reply.status(if entries[0].exists() { "string" } else { "none" });
    Ok(())
}

pub(crate) fn rename(Call { mut entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    check_source(&entries)?;
    transfer(&mut entries, true);
    reply.ok();
    Ok(())
}

pub(crate) fn renamenx(Call { mut entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    check_source(&entries)?;
    reply.flag(transfer(&mut entries, false));
    Ok(())
}

pub(crate) fn move_key(Call { arguments, mut entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    parse_database(&arguments[2])?;
    check_distinct(&entries)?;
    reply.flag(transfer(&mut entries, false));
    Ok(())
}

pub(crate) fn copy(Call { arguments, mut entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    let (_, replaces) = copy_options(arguments)?;
    check_distinct(&entries)?;
    let source = entries[0].value().filter(|_| replaces || !entries[1].exists());
    let copy = source.map(|value| (value.to_vec(), entries[0].attributes()));
    reply.flag(copy.map(|(value, attributes)| entries[1].set_with(value, attributes)).is_some());
    Ok(())
}

pub(crate) fn encoding(Call { entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    let encoding = entries[0].attributes().encoding;
    let name = entries[0].value().map(|value| strings::encoding_name(value, encoding));
    reply.value(name.map(str::as_bytes));
    Ok(())
}

pub(crate) fn memory_usage(Call { arguments, entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    let mut options = arguments.from(3);
    while let Some(option) = options.next() {
        // A string has no parts to sample, so any count gives the exact answer.
        let count = options.next().filter(|_| option.eq_ignore_ascii_case(b"samples"));
        if count.map(integer).transpose()?.is_none_or(|count| count < 0) {
            return Err(Refusal::Syntax);
        }
    }
    match &entries[0] {
        entry if entry.exists() => {
            reply.count(footprint(arguments[2].len(), entry.len(), entry.attributes()))
        }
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
fn transfer(entries: &mut Entries<'_, '_>, replaces: bool) -> bool {
    let applies = entries[0].exists() && !is_one_key(entries) && (replaces || !entries[1].exists());
    if applies {
        let (attributes, value) = (entries[0].attributes(), entries[0].take_value());
        entries[0].delete();
        entries[1].set_with(value, attributes);
    }
    applies
}
