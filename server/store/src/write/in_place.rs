//! Committing overwrites of keys that have no backup.
//!
//! One put makes each change, so there is nothing to record, and the unlock follows in the same
//! queue. With the round trip for the lock, which also brings the slot, such a write takes two.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Poll, ready};

use futures_util::FutureExt;
use loco_core::Unreachable;
use loco_core::objects::LockGuard;

use super::locks::Locks;
use crate::commit::Mutation;
use crate::error::Error;
use crate::fault::Fault;
use crate::operation::{Context, GateGuard, Progress, Protocols, Stage};

/// Tells when some puts have landed.
pub(super) trait Landing:
    Future<Output = Result<(), Unreachable>> + Unpin + 'static
{
}

impl<T: Future<Output = Result<(), Unreachable>> + Unpin + 'static> Landing for T {}

/// Puts each image on its key's only copy, and unlocks right behind it.
#[inline(always)]
pub(super) fn publish_and_unlock<Guards: Iterator<Item = LockGuard>>(
    context: &Context,
    locks: &Locks,
    mutations: &mut [Mutation],
    guards: Guards,
) -> impl Landing + use<Guards> {
    // One key needs no allocation.
    let (mut earlier, mut last) = (Vec::with_capacity(mutations.len().saturating_sub(1)), None);
    for (mutation, guard) in mutations.iter_mut().zip(guards) {
        mutation.overwrite_primary(context);
        earlier.extend(last.replace(locks.unlock_behind(guard, mutation)));
    }
    all_landed(earlier, last)
}

/// A planted bug: the same in the wrong order.
pub(super) async fn unlock_and_publish(
    context: &Context,
    mutation: &mut Mutation,
    guards: impl Iterator<Item = LockGuard>,
) -> Result<(), Error> {
    guards.for_each(drop);
    mutation.overwrite_primary(context);
    context.thread().fence(mutation.lock().node).await.map_err(|_| Error::InDoubt)
}

/// Stays inside the gate until the puts have landed, even if the caller stops waiting.
#[inline]
pub(super) async fn await_landing(
    context: &Context,
    protocols: &Rc<Protocols>,
    mut landed: impl Landing,
    gate: GateGuard,
    progress: &Progress,
) -> Result<(), Error> {
    let outcome = match (&mut landed).now_or_never() {
        Some(outcome) => outcome,
        None if context.has(Fault::ReplyBeforeLanding) => Ok(()),
        None => {
            progress.share().set(Stage::Committing);
            protocols.run(leave_gate_after(landed, gate)).await
        }
    };
    outcome.map_err(|_| Error::InDoubt)
}

/// After a failure it still waits for the rest, since the gate's guard must outlive them.
#[inline]
fn all_landed<L: Landing>(mut earlier: Vec<L>, mut last: Option<L>) -> impl Landing + use<L> {
    let (mut outcome, mut count) = (Ok(()), 0);
    poll_fn(move |task| {
        while let Some(landing) = earlier.get_mut(count) {
            outcome = outcome.and(ready!(landing.poll_unpin(task)));
            count += 1;
        }
        if let Some(landing) = &mut last {
            outcome = outcome.and(ready!(landing.poll_unpin(task)));
        }
        Poll::Ready(outcome)
    })
}

async fn leave_gate_after<T>(landed: impl Future<Output = T>, _gate: GateGuard) -> T {
    landed.await
}
