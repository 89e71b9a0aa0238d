//! Separate writes of one key each, which share their round trips.

use std::pin::pin;

use super::locks::{LockedKey, Locks};
use super::protocol::{Scope, Writer};
use crate::commit::{Atomicity, Mutation, Mutations};
use crate::error::Error;
use crate::layout::slot::Load;
use crate::operation::{Deadline, Entry, Key, Progress};

struct Batch<'key, Decide> {
    keys: &'key [(&'key Key<'key>, Load)],
    done: &'key mut u128,
    decide: Decide,
}

pub(crate) async fn write_each<'value>(
    writer: &Writer,
    deadline: &Deadline,
    keys: &[(&Key<'_>, Load)],
    done: &mut u128,
    decide: impl FnMut(usize, &mut Entry<'value>),
) -> Result<(), Error> {
    keys.iter().try_for_each(|(key, _)| key.check())?;
    let (mut scope, progress) = (Batch { keys, done, decide }, Progress::default());
    let writing = pin!(deadline.excluding_own_time(writer.run(&mut scope, deadline, &progress)));
    deadline.limit_write(writing, &progress).await
}

impl<'key, 'value, Decide> Scope<'key, 'value> for Batch<'key, Decide>
where
    Decide: FnMut(usize, &mut Entry<'value>),
{
    const ATOMICITY: Atomicity = Atomicity::EachKey;

    type Keys = Vec<LockedKey<'key>>;

    async fn lock(&self, locks: &Locks) -> Result<Self::Keys, Error> {
        Ok(locks.lock_free_ones(self.keys).await)
    }

    fn decide(&mut self, keys: &[LockedKey<'key>], entries: &mut [Entry<'value>]) {
        for (key, entry) in keys.iter().zip(entries) {
            (self.decide)(key.place, entry);
            *self.done |= 1 << key.place;
        }
    }

    /// Overwrites need no tracker, and should not wait for writes that do.
    fn defer(&mut self, keys: &mut [LockedKey<'key>], mutations: &mut Mutations) {
        if !mutations.iter().any(Mutation::is_overwrite) {
            return;
        }
        let mut changed = keys.iter_mut().filter(|key| key.is_changed);
        mutations.retain(|mutation| {
            let key = changed.next().expect("each mutation has its key");
            if !mutation.is_overwrite() {
                key.is_changed = false;
                *self.done &= !(1 << key.place);
            }
            key.is_changed
        });
    }
}
