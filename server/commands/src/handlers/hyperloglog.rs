//! Commands on HyperLogLogs, which are strings. Each edits a copy and then replaces the string, so
//! damage that it finds half-way leaves the key as it was.

use std::borrow::Cow;

use hashbrown::HashSet;
use locokv_store::{Attributes, Encoding, Entries, Entry};
use locokv_types::hyperloglog::{self, Error, MAX_BYTES, Union};
use locokv_types::strings;

use super::strings::replace;
use crate::config::Events;
use crate::dispatch::{Call, Outcome};
use crate::refusal::Refusal;
use crate::session::Session;

pub(crate) fn pfadd(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let mut value = match read(&entries[0])? {
        None => hyperloglog::new(),
        Some(value) if hyperloglog::would_change(&value, arguments.from(2))? => value.into_owned(),
        Some(_) => {
            reply.count(0);
            return Ok(());
        }
    };
    hyperloglog::add(&mut value, arguments.from(2))?;
    save(&mut entries[0], value, session)?;
    session.emit(Events::STRING, "pfadd", 0);
    reply.count(1);
    Ok(())
}

pub(crate) fn pfcount(Call { mut entries, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    reply.integer(match entries.len() {
        1 => count_and_cache(&mut entries[0], session)?,
        _ => union_of(&entries)?.count(),
    });
    Ok(())
}

pub(crate) fn pfmerge(Call { mut entries, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    let union = union_of(&entries)?;
    let mut value = read(&entries[0])?.map_or_else(hyperloglog::new, Cow::into_owned);
    union.merge_into(&mut value)?;
    // As in Redis, a WATCH notices a merge even if it adds nothing.
    save(&mut entries[0], value, session)?;
    session.emit(Events::STRING, "pfadd", 0);
    reply.ok();
    Ok(())
}

fn count_and_cache(entry: &mut Entry<'_>, session: &Session) -> Result<i64, Refusal> {
    let Some(value) = read(entry)? else { return Ok(0) };
    if let Some(count) = hyperloglog::cached_count(&value)? {
        return Ok(count);
    }
    let mut value = value.into_owned();
    let count = hyperloglog::count_and_cache(&mut value)?;
    save(entry, value, session).map(|()| count)
}

/// A key that is named many times is read once.
fn union_of(entries: &Entries<'_, '_>) -> Result<Union, Refusal> {
    let (mut union, mut seen) = (Union::default(), HashSet::new());
    for (entry, _) in entries.iter().zip(entries.places).filter(|&(_, place)| seen.insert(place)) {
        if let Some(value) = read(entry)? {
            union.include(&value)?;
        }
    }
    Ok(union)
}

/// The string, cut off one byte past the longest HyperLogLog. `None` if the key is absent.
fn read<'e>(entry: &'e Entry<'_>) -> Result<Option<Cow<'e, [u8]>>, Refusal> {
    let len = strings::len(entry)?.min(MAX_BYTES + 1);
    Ok(entry.exists().then(|| strings::read(entry, 0..len)).transpose()?)
}

/// Keeps the key's expiry. Refuses to replace a string that [`read`] has cut off.
fn save(entry: &mut Entry<'_>, value: Vec<u8>, session: &Session) -> Outcome {
    if entry.string_len() > MAX_BYTES {
        return Err(Error::Corrupted.into());
    }
    replace(entry, value, Attributes { encoding: Encoding::Raw, ..entry.attributes() }, session)
}
