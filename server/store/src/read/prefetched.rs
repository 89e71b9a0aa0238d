//! Fast paths for reading the keys of a pipeline.
//!
//! They follow [the protocol](super::lock_free) for a key with one slot that nobody is writing. They
//! spare each key a future and a timer, and leave whatever is unusual to the general path.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use futures_util::FutureExt;

use super::reader::{Fetch, Reader};
use crate::error::Error;
use crate::layout::slot::Load;
use crate::node::Setting;
use crate::operation::{Deadline, Entry, Key};

/// Looks `keys` up, and starts loading their slots into the cache.
#[inline]
pub(crate) fn prefetch(reader: &Reader, keys: &mut [Key<'_>]) {
    let (context, node) = (reader.context(), reader.context().node());
    let (index, is_use) = (context.index(), node.options.evicts);
    // Each loop is short, so that the CPU has many of its misses under way at once.
    keys.iter().for_each(|key| index.prefetch_shard(key.hash));
    keys.iter().for_each(|key| index.prefetch(key.hash));
    keys.iter_mut().for_each(|key| index.lookup_into(key.hash, is_use, &mut key.lookup));
    for key in keys {
        if let Some(&location) = key.lookup.locations.first() {
            context
                .thread()
                .prefetch(node.arenas.address(key.primary(), location), location.capacity());
        }
    }
}

/// The entry of a key that has been prefetched, or `None` if the read has to take the general path.
/// The caller must [confirm](crate::operation::Context::confirm_reads) it before anyone learns of it.
#[inline]
pub(crate) fn read_at_once(reader: &Reader, key: &Key<'_>, load: Load) -> Option<Entry<'static>> {
    let context = reader.context();
    if key.primary() != context.thread().node()
        && !context.thread().is_mapped(key.primary())
        && key.size_hint() > 0
    {
        return None;
    }
    let Some(Fetch { location, copy }) = start_read(reader, key, load)? else {
        return Some(Entry::new(None));
    };
    reader.live(key, location, load, copy.now_or_never()?.ok()?)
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
    let (mut fetches, mut misses) = (Vec::with_capacity(keys.len()), Vec::new());
    for (index, &(key, load)) in keys.iter().enumerate() {
        match start_read(reader, key, load) {
            Some(Some(fetch)) => fetches.push((index, fetch)),
            Some(None) => misses.push(index),
            None => {}
        }
    }
    let collecting = pin!(poll_fn(|task| {
        // Gets complete between polls, so this covers all that the poll will find.
        context.confirm_reads()?;
        misses.drain(..).for_each(|index| inspect(index, &mut Entry::new(None)));
        fetches.retain_mut(|(index, fetch)| {
            let Poll::Ready(copy) = fetch.copy.poll_unpin(task) else { return true };
            let (key, load) = keys[*index];
            if let Some(mut entry) =
                copy.ok().and_then(|copy| reader.live(key, fetch.location, load, copy))
            {
                inspect(*index, &mut entry);
            }
            false
        });
        if fetches.is_empty() { Poll::Ready(Ok(())) } else { Poll::Pending }
    }));
    deadline.limit(collecting).await
}

/// The get of the key's slot, or no get if the key is absent. `None` for the general path.
#[inline]
fn start_read(reader: &Reader, key: &Key<'_>, load: Load) -> Option<Option<Fetch>> {
    let context = reader.context();
    if context.node().gate.is(Setting::Closed) || key.check().is_err() {
        return None;
    }
    reader.sole_slot(key)?;
    reader.fetch_first(key, &key.lookup, load).ok()
}
