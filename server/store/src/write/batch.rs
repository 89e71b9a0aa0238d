//! Separate writes of one key each, which share their round trips.
//!
//! All locks are asked for at once. Each key is then decided as its answer comes, so one that does not
//! change is unlocked without waiting for the nodes of the keys after it.

use std::iter::Enumerate;
use std::pin::pin;
use std::vec;

use super::locks::{LockedKey, Locks, Request};
use super::protocol::{Plan, Scope, Writer};
use crate::commit::{Atomicity, Mutation};
use crate::error::Error;
use crate::layout::slot::Load;
use crate::operation::{Change, Deadline, Entry, Key, Progress, Several, Single};

struct Batch<'key, Decide> {
    keys: &'key [(&'key Key<'key>, Load)],
    /// `None` until the write is inside the gate. If it fails or is dropped, those that are left go
    /// after the gate, which is safe since nothing has been written under them.
    requests: Option<Enumerate<vec::IntoIter<Request>>>,
    /// The place of the key that was locked last.
    current: usize,
    /// A bit for each key that has been decided, and for each of those that changes.
    done: &'key mut u128,
    changed: u128,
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
    let mut scope = Batch { keys, requests: None, current: 0, done, changed: 0, decide };
    let progress = Progress::default();
    let writing = pin!(deadline.excluding_own_time(writer.run(&mut scope, deadline, &progress)));
    deadline.limit_write(writing, &progress).await
}

impl<'key, 'value, Decide> Scope<'key, 'value> for Batch<'key, Decide>
where
    Decide: FnMut(usize, &mut Entry<'value>),
{
    const ATOMICITY: Atomicity = Atomicity::EachKey;
    const CONFIRMS_LAST: bool = true;

    type Decided = Single;
    type Committed = Several;

    fn key_count(&self) -> usize {
        self.keys.len()
    }

    #[inline]
    async fn lock_next(
        &mut self,
        locks: &Locks,
        keys: &mut Option<LockedKey<'key>>,
    ) -> Result<bool, Error> {
        let requests = self.requests.get_or_insert_with(|| {
            let requests = self.keys.iter().map(|&(key, load)| locks.request(key, load));
            requests.collect::<Vec<_>>().into_iter().enumerate()
        });
        for (place, request) in requests {
            let (key, load) = self.keys[place];
            if let Some(locked) = locks.lock_if_free(key, load, request).await {
                (self.current, *keys) = (place, Some(locked));
                break;
            }
        }
        Ok(keys.is_some())
    }

    #[inline]
    fn decide(&mut self, entries: &mut [Entry<'value>]) {
        (self.decide)(self.current, &mut entries[0]);
        *self.done |= 1 << self.current;
        self.changed |= u128::from(!matches!(entries[0].change, Change::None)) << self.current;
    }

    fn leave_undecided(&mut self, _: Error) -> Result<(), Error> {
        *self.done &= !(1 << self.current);
        self.changed &= !(1 << self.current);
        Ok(())
    }

    /// Overwrites change no index, and should not wait for writes that do.
    fn defer(&mut self, Plan { guards, mutations, .. }: &mut Plan<Several>) {
        if !mutations.iter().any(Mutation::is_overwrite) {
            return;
        }
        let changed = (0..self.keys.len()).filter(|place| self.changed >> place & 1 == 1);
        for (place, _) in changed.zip(&*mutations).filter(|(_, mutation)| !mutation.is_overwrite())
        {
            *self.done &= !(1 << place);
        }
        let mut stays = mutations.iter().map(Mutation::is_overwrite);
        guards.retain(|_| stays.next().expect("each lock has its mutation"));
        mutations.retain(|mutation| mutation.is_overwrite());
    }
}

#[cfg(test)]
mod tests {
    use loco_core::{Config, NodeId};

    use super::*;
    use crate::options::Options;
    use crate::store::Store;

    #[test]
    fn a_key_that_does_not_change_is_unlocked_early_and_an_insert_does_not_delay_an_overwrite() {
        let store = Store::open(Config::alone(NodeId(1)), Options::new(1 << 20), |_| {}).unwrap();
        let (mut driver, worker) = store.worker(0).unwrap();
        let (names, mut locks) = ((0..100).map(|name| [name]).collect::<Vec<_>>(), Vec::new());
        let keys = names.iter().map(|name| worker.key(name));
        let keys: Vec<_> = keys
            .filter(|key| !locks.contains(&key.lock()) && *locks.push_mut(key.lock()) == key.lock())
            .collect();
        let [unchanged, inserted, overwritten] = [0, 1, 2].map(|place| &keys[place]);
        driver.block_on(async {
            worker.write(overwritten, Load::Presence, |entry| entry.set(b"old")).await.unwrap();
            let mut done = 0;
            let decide = |place, entry: &mut Entry<'_>| {
                assert_eq!(worker.is_contended(unchanged), place == 0);
                if place > 0 {
                    entry.set(b"new");
                }
            };
            let batch = [unchanged, inserted, overwritten].map(|key| (key, Load::Presence));
            worker.write_each(&batch, &mut done, decide).await.unwrap();
            assert_eq!((done, store.key_count(), worker.is_contended(inserted)), (0b101, 1, false));
            assert_eq!(
                worker.read(overwritten, Load::Value).await.unwrap().value(),
                Some(&b"new"[..])
            );
        });
    }
}
