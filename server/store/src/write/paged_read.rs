//! A read that may wait for pages. It takes the locks only if those keep changing under it.

use std::pin::pin;

use super::many::write_many;
use super::protocol::Writer;
use crate::error::Error;
use crate::layout::slot::Load;
use crate::operation::{Deadline, Entries, Entry, Key, KeySet};
use crate::read::{self, Failure, LockFree};

/// An attempt may have read much before it fails, so there are fewer than for a single slot.
const ATTEMPTS: usize = 2;

/// Shows `inspect` the keys as of one moment. Only its last run counts, and it must change nothing.
pub(crate) async fn read_with_pages<'value>(
    writer: &Writer,
    deadline: &Deadline,
    keys: &[Key<'_>],
    load: Load,
    mut inspect: impl FnMut(&mut Entries<'_, 'value>),
) -> Result<(), Error> {
    let (context, deadline, set) =
        (writer.context(), deadline.shared_for(keys, load), KeySet::new(keys)?);
    let lock_free = deadline.excluding_own_time(async {
        for _ in 0..ATTEMPTS {
            let mut entries: Vec<Entry<'value>> = match set.distinct[..] {
                [key] => match read::read_one(writer.reader(), key, load).await? {
                    LockFree::Read(found) => vec![Entry::new(found)],
                    LockFree::NeedsLock => break,
                },
                _ => match read::read_set(writer.reader(), &set.distinct, load).await? {
                    LockFree::Read(entries) => entries,
                    LockFree::NeedsLock => break,
                },
            };
            context.confirm_reads()?;
            let has_pages = entries.iter().any(Entry::has_stored_pages);
            let mut run = || inspect(&mut Entries { distinct: &mut entries, places: &set.places });
            if !has_pages {
                run();
                return Ok(true);
            }
            match writer.paging().run_waiting(&deadline, run).await {
                Ok(()) => return Ok(true),
                Err(Failure::Changed(_)) => context.counters().read_retries.add(1),
                Err(Failure::Other(error)) => return Err(error),
            }
        }
        Ok(false)
    });
    if deadline.limit(pin!(lock_free)).await? {
        return Ok(());
    }
    context.counters().locked_reads.add(1);
    let mut keys = keys.to_vec();
    Key::allow_waiting(&mut keys);
    write_many(writer, &deadline, &keys, load, inspect).await.map_err(Error::of_own_write)
}
