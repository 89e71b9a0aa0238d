//! A read that takes the locks, because it has kept crossing writes or has found a key expired.
//!
//! It follows the [write protocol](super::protocol), but stops after reading unless there is an
//! expired key to delete.

use super::protocol::{Plan, Writer};
use crate::commit::Atomicity;
use crate::error::Error;
use crate::fault::Fault;
use crate::layout::slot::Load;
use crate::operation::{Deadline, Entry, GateGuard, Key, Progress, Several};

/// `keys` are sorted and distinct.
pub(crate) async fn read_locked(
    writer: &Writer,
    deadline: &Deadline,
    keys: &[&Key<'_>],
    load: Load,
) -> Result<Vec<Entry<'static>>, Error> {
    let context = writer.context();
    context.counters().locked_reads.add(1);
    let gate = GateGuard::enter(context).await?;
    let mut keys = writer.locks().lock_all(keys, load).await?;
    let mut entries = Vec::with_capacity(keys.len());
    for key in &mut keys {
        entries.push(writer.entry_of(writer.read(key).await?));
    }
    if entries.iter().any(|entry| entry.found.is_some() && !entry.exists()) {
        writer.confirm()?;
        let mut plan = Plan::<Several>::with_capacity(keys.len());
        if !context.has(Fault::NoReaping) {
            let expired = keys.iter().zip(&entries).filter(|(_, entry)| entry.has_expired());
            expired.for_each(|(locked, _)| writer.note_expired(locked.key, &mut plan));
            writer.plan(&mut keys, &mut entries, &mut plan)?;
        }
        plan.keep_locks(&mut keys, Atomicity::AllKeys);
        let progress = Progress::default();
        let commit = writer.commit(gate, &mut plan, Atomicity::AllKeys, deadline, &progress);
        commit.await.map_err(Error::of_own_write)?;
        entries
            .iter_mut()
            .filter(|entry| !entry.exists())
            .for_each(|entry| *entry = Entry::default());
    }
    Ok(entries)
}
