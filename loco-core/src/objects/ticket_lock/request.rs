//! Asking for a lock, and waiting for it.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_channel::oneshot;
use futures_util::FutureExt;
use hashbrown::hash_map::Entry;

use super::locker::{LockGuard, LockId, Locker, Span, Ticket};
use super::word::{TAKE, first_sequence, is_free, served};
use crate::error::Unreachable;
use crate::thread::Work;

/// A place in a lock's queue. Dropping it gives the place up.
#[must_use = "the lock is not held until this is awaited"]
pub struct LockRequest {
    lock: LockId,
    stage: Stage,
}

enum Stage {
    Taking(Locker, Work<u64>),
    Queued(oneshot::Receiver<Result<LockGuard, Unreachable>>),
    Finished,
}

impl Locker {
    /// Joins the queue for `lock`, now. See [`LockGuard::was_free`] for saving a round trip.
    #[inline]
    pub fn lock(&self, lock: LockId) -> LockRequest {
        self.lock_to_get(lock, None)
    }

    /// As [`Locker::lock`], for a holder that starts by getting `wanted` from the lock's node. If it
    /// has to wait, that get travels with each poll of the lock: see [`LockGuard::take_found`].
    #[inline]
    #[doc(hidden)]
    pub fn lock_to_get(&self, lock: LockId, wanted: Option<Span>) -> LockRequest {
        let stage = match self.0.tickets.borrow_mut().entry(lock) {
            Entry::Vacant(entry) => {
                // Where the CPU reaches the lock, nothing travels with a poll.
                let wanted = wanted.filter(|_| !self.is_mapped(lock));
                entry.insert(wanted.map(|wanted| Box::new(Ticket::wanting(wanted))));
                Stage::Taking(self.clone(), self.add(lock, TAKE))
            }
            Entry::Occupied(entry) => {
                let waiters = &mut entry.into_mut().get_or_insert_default().waiters;
                // Bounds the queue of a lock whose holder never returns.
                while waiters.pop_front_if(|waiter| waiter.is_canceled()).is_some() {}
                let (sender, receiver) = oneshot::channel();
                waiters.push_back(sender);
                Stage::Queued(receiver)
            }
        };
        LockRequest { lock, stage }
    }
}

impl LockRequest {
    /// The guard if the lock was free. Otherwise the request is given up.
    pub async fn if_free(mut self) -> Option<LockGuard> {
        poll_fn(|context| self.poll_free(context)).await.map(LockGuard::handed_out)
    }

    /// As awaiting it, for a guard that is not handed out yet.
    pub(super) async fn granted(mut self) -> Result<LockGuard, Unreachable> {
        match poll_fn(|context| self.poll_free(context)).await {
            Some(guard) => Ok(guard),
            None => poll_fn(|context| self.poll_queued(context)).await,
        }
    }

    /// The guard if the lock was free. Otherwise the request is left queued.
    #[inline]
    pub(super) fn poll_free(&mut self, context: &mut Context<'_>) -> Poll<Option<LockGuard>> {
        let Stage::Taking(_, taking) = &mut self.stage else { return Poll::Ready(None) };
        let (taken, lock) = (ready!(taking.poll_unpin(context)), self.lock);
        let Stage::Taking(locker, _) = std::mem::replace(&mut self.stage, Stage::Finished) else {
            unreachable!()
        };
        if let Ok(word) = taken
            && is_free(word)
        {
            let sequence = first_sequence(served(word));
            return Poll::Ready(Some(LockGuard::new(locker, lock, sequence, true)));
        }
        let (sender, receiver) = oneshot::channel();
        locker.ticket(lock).waiters.push_front(sender);
        locker.wait_in_background(lock, Work::ready(taken));
        self.stage = Stage::Queued(receiver);
        Poll::Ready(None)
    }

    pub(super) fn poll_queued(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Result<LockGuard, Unreachable>> {
        let Stage::Queued(receiver) = &mut self.stage else {
            panic!("a finished request was polled again")
        };
        receiver.poll_unpin(context).map(|granted| granted.expect("a waiter is always answered"))
    }
}

impl Future for LockRequest {
    type Output = Result<LockGuard, Unreachable>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        match ready!(self.poll_free(context)) {
            Some(guard) => Poll::Ready(Ok(guard.handed_out())),
            None => self.poll_queued(context).map_ok(LockGuard::handed_out),
        }
    }
}

impl Drop for LockRequest {
    #[inline]
    fn drop(&mut self) {
        if matches!(self.stage, Stage::Taking(..))
            && let Stage::Taking(locker, taking) =
                std::mem::replace(&mut self.stage, Stage::Finished)
        {
            locker.wait_in_background(self.lock, taking);
        }
    }
}
