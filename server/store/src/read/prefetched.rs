//! Fast paths for reading the keys of a pipeline.
//!
//! They follow [the protocol](super::lock_free) for a key with one slot that nobody is writing. They
//! spare each key a future and a timer, and leave whatever is unusual to the general path.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use futures_util::FutureExt;
use loco_core::{Address, NodeId};
use smallvec::SmallVec;

use super::reader::Reader;
use crate::error::Error;
use crate::fault::Fault;
use crate::layout::Location;
use crate::layout::slot::Load;
use crate::operation::{Deadline, Entry, Found, Key};
use crate::prefetch::Prefetcher;

/// The part of its slot that one of several keys needs.
struct Wanted {
    index: usize,
    span: (Address, usize),
}

/// Looks up those of `keys` that need it, and starts loading their slots into the cache. `also` may
/// add to that for each.
#[inline(always)]
pub(crate) fn prefetch(
    reader: &Reader,
    keys: &mut [Key<'_>],
    also: impl Fn(&Key<'_>, &mut Prefetcher),
) {
    let (context, node) = (reader.context(), reader.context().node());
    // Not needed, but it keeps a later miss from making all these look-ups void.
    if !context.has(Fault::NoCatchUp) {
        node.index_logs.try_catch_up(context.thread());
    }
    let (index, mut prefetcher) = (context.lagging_index(), Prefetcher::new());
    for key in keys.iter().filter(|key| key.needs_lookup()) {
        index.prefetch(key.hash, &mut prefetcher);
    }
    prefetcher.flush();
    let notes_use = node.options.eviction.notes_use();
    for key in keys.iter_mut().filter(|key| key.needs_lookup()) {
        index.summarize(key.hash, notes_use, &mut key.lookup);
        if let Some(location) = key.lookup.location() {
            let address = node.arenas.address(key.primary(), location);
            context.prefetch(address, location.capacity(), &mut prefetcher);
        }
        also(key, &mut prefetcher);
    }
}

/// Reads a prefetched key into `entry`. Gives false if the read has to take the general path. The
/// caller must [confirm](crate::operation::Context::confirm_reads) it before anyone learns of it.
#[inline(always)]
pub(crate) fn read_at_once(
    reader: &Reader,
    key: &Key<'_>,
    load: Load,
    entry: &mut Entry<'_>,
) -> bool {
    let Some(location) = sole_slot(reader, key) else { return false };
    let is_near = reader.context().is_near(key.primary());
    if (location.is_some() && !is_near) || reader.start_read(key, location).is_err() {
        return false;
    }
    match location {
        Some(location) => reader.refill(key, location, load, entry),
        None => {
            *entry = Entry::default();
            true
        }
    }
}

/// Reads prefetched keys side by side, each by itself. Those that it does not show to `inspect`
/// have to take the general path, or after a timeout have timed out.
pub(crate) async fn read_each<'value>(
    reader: &Reader,
    deadline: &Deadline,
    keys: &[(&Key<'_>, Load)],
    mut inspect: impl FnMut(usize, &mut Entry<'value>),
) -> Result<(), Error> {
    let context = reader.context();
    let (mut by_node, mut misses) = (SmallVec::<[(NodeId, Vec<Wanted>); 4]>::new(), Vec::new());
    for (index, &(key, load)) in keys.iter().enumerate() {
        match sole_slot(reader, key).filter(|&slot| reader.start_read(key, slot).is_ok()) {
            Some(Some(location)) => {
                let place = by_node.iter().position(|(node, _)| *node == key.primary());
                let place = place.unwrap_or_else(|| {
                    by_node.push((key.primary(), Vec::with_capacity(keys.len())));
                    by_node.len() - 1
                });
                by_node[place].1.push(Wanted { index, span: reader.span(key, location, load) });
            }
            Some(None) => misses.push(index),
            None => {}
        }
    }
    let fetch = |(node, wanted): (_, Vec<Wanted>)| {
        (context.thread().read_all(node, wanted.iter().map(|wanted| wanted.span)), wanted)
    };
    let mut fetches: SmallVec<[_; 4]> = by_node.into_iter().map(fetch).collect();
    let collecting = pin!(poll_fn(|task| {
        // Gets complete between polls, so this covers all that the poll will find.
        context.confirm_reads()?;
        misses.drain(..).for_each(|index| inspect(index, &mut Entry::new(None)));
        fetches.retain(|(copies, wanted)| {
            let Poll::Ready(copies) = copies.poll_unpin(task) else { return true };
            let Ok(copies) = copies else { return false };
            let (mut entry, mut end) = (Entry::new(Some(Found::in_buffer(copies))), 0);
            for &Wanted { index, span: (address, len) } in &*wanted {
                let (key, load) = keys[index];
                end += len;
                if reader.adopt(
                    key,
                    key.lookup.longest.primary,
                    load,
                    (address, end - len..end),
                    &mut entry,
                ) {
                    inspect(index, &mut entry);
                }
            }
            false
        });
        if fetches.is_empty() { Poll::Ready(Ok(())) } else { Poll::Pending }
    }));
    deadline.limit(collecting).await
}

/// The key's slot, or none if the key is absent. `None` for the general path.
#[inline(always)]
fn sole_slot(reader: &Reader, key: &Key<'_>) -> Option<Option<Location>> {
    if reader.context().node().gate.is_shut_to_reads() || key.check().is_err() {
        return None;
    }
    reader.sole_slot(key)
}
