//! A write of any keys on any nodes, which change together.

use std::pin::pin;

use super::locks::{LockedKey, Locks};
use super::protocol::{Scope, Writer};
use crate::commit::Atomicity;
use crate::error::Error;
use crate::layout::slot::Load;
use crate::operation::{Deadline, Entries, Entry, Key, KeySet, Progress, Several};

struct Many<'key, Decide, T> {
    keys: KeySet<'key>,
    load: Load,
    decide: Option<Decide>,
    decision: Option<T>,
}

pub(crate) async fn write_many<'value, T>(
    writer: &Writer,
    deadline: &Deadline,
    keys: &[Key<'_>],
    load: Load,
    decide: impl FnOnce(&mut Entries<'_, 'value>) -> T,
) -> Result<T, Error> {
    let (deadline, progress) = (deadline.shared_for(keys, load), Progress::default());
    let mut scope = Many { keys: KeySet::new(keys)?, load, decide: Some(decide), decision: None };
    {
        let writing =
            pin!(deadline.excluding_own_time(writer.run(&mut scope, &deadline, &progress)));
        deadline.limit_write(writing, &progress).await?;
    }
    Ok(scope.decision.expect("a write that succeeds has decided"))
}

/// Deletes those of `keys` that have expired, as any write of them does.
pub(crate) async fn delete_expired(
    writer: &Writer,
    deadline: &Deadline,
    keys: &[Key<'_>],
) -> Result<(), Error> {
    write_many(writer, deadline, keys, Load::Presence, |_| {}).await.map_err(Error::of_own_write)
}

impl<'key, 'value, Decide, T> Scope<'key, 'value> for Many<'key, Decide, T>
where
    Decide: FnOnce(&mut Entries<'_, 'value>) -> T,
{
    const ATOMICITY: Atomicity = Atomicity::AllKeys;

    type Decided = Several;
    type Committed = Several;

    fn key_count(&self) -> usize {
        self.keys.distinct.len()
    }

    async fn lock_next(
        &mut self,
        locks: &Locks,
        keys: &mut Vec<LockedKey<'key>>,
    ) -> Result<bool, Error> {
        if self.decision.is_none() {
            *keys = locks.lock_all(&self.keys.distinct, self.load).await?;
        }
        Ok(self.decision.is_none())
    }

    fn decide(&mut self, entries: &mut [Entry<'value>]) {
        let mut entries = Entries { distinct: entries, places: &self.keys.places };
        self.decision = self.decide.take().map(|decide| decide(&mut entries));
    }
}
