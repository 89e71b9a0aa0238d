//! Reading, with no lock.
//!
//! **A hit.** At most one slot of a key is live at a time, and a slot stops being live before its
//! memory is reused. So a copy that passes its checksum, holds the key and is live was the key's
//! value at some moment during the get, however stale the look-up that led to it.
//!
//! **A miss.** A slot is in every index or its logs before it goes live, and a move's new slot is pending
//! until it does. So if a key exists throughout a read, and the index's partition does not change
//! meanwhile, nor when the reader then catches up, the look-up names a slot that is found live, pending or
//! torn. If it names none such, the key did not exist at some moment.
//! Compaction is the exception: it reuses a slot's memory
//! before the indexes have followed. So memory that is not the key's at all proves a miss only
//! under the lock.
//!
//! **Several keys** are read once, and then each is checked to be unchanged. All had their values
//! at the moment between the two passes. A multi-key commit marks all its slots pending before it
//! publishes any, so at that moment none is half done.
//!
//! A reader that keeps crossing writes queues for the lock like a writer, so it cannot starve.
//! So does one that finds a key expired.

use super::reader::{Reader, Search};
use crate::error::Error;
use crate::layout::slot::{Load, SealWord};
use crate::operation::{Context, Entry, Found, Key};

/// How often a reader tries before it takes the lock.
const ATTEMPTS: usize = 4;

/// The outcome of a read with no lock. The caller must [confirm](Context::confirm_reads) it.
pub(crate) enum LockFree<T> {
    Read(T),
    /// It kept crossing writes, or found a key expired.
    NeedsLock,
}

#[inline]
pub(crate) async fn read_one(
    reader: &Reader,
    key: &Key<'_>,
    load: Load,
) -> Result<LockFree<Option<Found>>, Error> {
    let context = reader.context();
    key.check()?;
    await_gate(context).await?;
    for _ in 0..ATTEMPTS {
        let lookup = reader.lookup(key);
        let first = reader.fetch_first(key, lookup.locations.first().copied(), load)?;
        match reader.search(key, &lookup, load, first).await? {
            Search::Live(found) if context.has_expired(&found) => break,
            Search::Live(found) => return Ok(LockFree::Read(Some(found))),
            Search::Absent if reader.is_miss_current(key, lookup.generation) => {
                return Ok(LockFree::Read(None));
            }
            _ => context.counters().read_retries.add(1),
        }
        context.catch_up();
    }
    Ok(LockFree::NeedsLock)
}

pub(crate) async fn read_set(
    reader: &Reader,
    keys: &[&Key<'_>],
    load: Load,
) -> Result<LockFree<Vec<Entry<'static>>>, Error> {
    let context = reader.context();
    for _ in 0..ATTEMPTS {
        // A clear leaves slots as they are, so it must be noticed by other means.
        let clears = context.node().gate.clears();
        await_gate(context).await?;
        if let Some(entries) = collect_twice(reader, keys, load).await?
            && context.node().gate.clears() == clears
        {
            if entries.iter().flat_map(|entry| &entry.found).any(|found| context.has_expired(found))
            {
                break;
            }
            return Ok(LockFree::Read(entries));
        }
        context.counters().read_retries.add(1);
        context.catch_up();
    }
    Ok(LockFree::NeedsLock)
}

/// `None` if some key was being written.
async fn collect_twice(
    reader: &Reader,
    keys: &[&Key<'_>],
    load: Load,
) -> Result<Option<Vec<Entry<'static>>>, Error> {
    let lookups: Vec<_> = keys.iter().map(|key| reader.lookup(key)).collect();
    let fetches: Result<Vec<_>, _> = keys
        .iter()
        .zip(&lookups)
        .map(|(key, lookup)| reader.fetch_first(key, lookup.locations.first().copied(), load))
        .collect();
    let mut entries = Vec::with_capacity(keys.len());
    for ((key, lookup), fetch) in keys.iter().zip(&lookups).zip(fetches?) {
        entries.push(match reader.search(key, lookup, load, fetch).await? {
            Search::Live(found) => Entry::new(Some(found)),
            Search::Absent if lookup.locations.is_empty() => Entry::new(None),
            // A slot that is not live could turn live with no change to the index.
            _ => return Ok(None),
        });
    }
    // The seal covers the version and the state, so it alone tells whether a slot has changed.
    let fetch_seal = |(key, entry): (&&Key<'_>, &Entry<'_>)| {
        entry.found.as_ref().map(|found| {
            (found.seal(), reader.fetch_unlocked(key, found.location, size_of::<SealWord>()))
        })
    };
    let seals: Vec<_> = keys.iter().zip(&entries).map(fetch_seal).collect();
    for ((key, lookup), seal) in keys.iter().zip(&lookups).zip(seals) {
        let unchanged = match seal {
            Some((before, fetch)) => SealWord::of(&fetch.copy.await?) == before,
            None => reader.is_miss_current(key, lookup.generation),
        };
        if !unchanged {
            return Ok(None);
        }
    }
    Ok(Some(entries))
}

/// Waits until reads may start.
#[inline]
async fn await_gate(context: &Context) -> Result<(), Error> {
    while context.node().gate.is_shut_to_reads() {
        context.wait_at_gate().await?;
    }
    Ok(())
}
