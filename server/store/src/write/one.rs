//! A write of one key, which waits for its lock.

use std::pin::pin;

use super::locks::{LockedKey, Locks, Request};
use super::protocol::{Scope, Writer};
use crate::commit::Atomicity;
use crate::error::Error;
use crate::layout::slot::Load;
use crate::operation::{Deadline, Entry, Key, Progress, Single};

struct One<'key, Decide, T> {
    key: &'key Key<'key>,
    load: Load,
    decide: Option<Decide>,
    decision: Option<T>,
}

#[inline]
pub(crate) async fn write_one<'value, T>(
    writer: &Writer,
    deadline: &Deadline,
    key: &Key<'_>,
    load: Load,
    decide: impl FnOnce(&mut Entry<'value>) -> T,
) -> Result<T, Error> {
    key.check()?;
    let (mut scope, progress) =
        (One { key, load, decide: Some(decide), decision: None }, Progress::default());
    deadline.limit_write(pin!(writer.run(&mut scope, deadline, &progress)), &progress).await?;
    Ok(scope.decision.expect("a write that succeeds has decided"))
}

impl<'key, 'value, Decide, T> Scope<'key, 'value> for One<'key, Decide, T>
where
    Decide: FnOnce(&mut Entry<'value>) -> T,
{
    const ATOMICITY: Atomicity = Atomicity::EachKey;

    type Decided = Single;
    type Committed = Single;

    #[inline]
    fn key_count(&self) -> usize {
        1
    }

    #[inline]
    async fn lock_next(
        &mut self,
        locks: &Locks,
        keys: &mut Option<LockedKey<'key>>,
    ) -> Result<bool, Error> {
        if self.decision.is_none() {
            let Request { lock, early } = locks.request(self.key, self.load);
            *keys = Some(locks.granted(self.key, self.load, lock.await?, early));
        }
        Ok(self.decision.is_none())
    }

    #[inline]
    fn decide(&mut self, entries: &mut [Entry<'value>]) {
        self.decision = self.decide.take().map(|decide| decide(&mut entries[0]));
    }
}
