//! Operations in flight, as their caller sees them.

use std::pin::Pin;
use std::task::{Context, Poll};

use super::handle::Thread;
use super::queues::ResultSlot;
use crate::error::Unreachable;
use crate::ids::NodeId;

/// Names an operation, for [`Thread::wait`] on the thread that started it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WorkId {
    pub(super) node: NodeId,
    /// The operation's place in its queue, from one. Zero if it was complete at once.
    pub(super) number: u64,
}

/// Names several operations, for [`Thread::wait_all`]. Collect one from [`WorkId`]s.
#[derive(Clone, Debug, Default)]
pub struct AckKey(pub(super) Vec<WorkId>);

impl FromIterator<WorkId> for AckKey {
    fn from_iter<I: IntoIterator<Item = WorkId>>(work: I) -> Self {
        Self(work.into_iter().filter(WorkId::may_be_incomplete).collect())
    }
}

/// An operation that has started. Awaiting it gives its result, and dropping it does not stop it.
#[must_use = "the operation runs anyway, but its result and its failure are lost"]
pub struct Work<T>(State<T>);

enum State<T> {
    Ready(Result<T, Unreachable>),
    Waiting { thread: Thread, slot: usize, extract: fn(ResultSlot) -> T },
    Taken,
}

impl WorkId {
    pub(crate) fn may_be_incomplete(&self) -> bool {
        self.number != 0
    }
}

impl<T> Work<T> {
    /// Work that is already done.
    #[inline]
    pub fn ready(result: Result<T, Unreachable>) -> Self {
        Self(State::Ready(result))
    }

    pub(super) fn waiting(thread: &Thread, slot: usize, extract: fn(ResultSlot) -> T) -> Self {
        Self(State::Waiting { thread: thread.clone(), slot, extract })
    }

    fn poll_slot(&mut self, context: &mut Context<'_>) -> Poll<Result<T, Unreachable>> {
        let State::Waiting { thread, slot, extract } = &self.0 else {
            panic!("finished work was polled again");
        };
        let mut queues = thread.0.queues.borrow_mut();
        let Some(outcome) = queues.results[*slot].outcome else {
            match &mut queues.results[*slot].waker {
                Some(waker) => waker.clone_from(context.waker()),
                none => *none = Some(context.waker().clone()),
            }
            return Poll::Pending;
        };
        let value = extract(queues.results.remove(*slot));
        drop(queues);
        self.0 = State::Taken;
        Poll::Ready(outcome.map(|()| value))
    }
}

impl<T: Unpin> Future for Work<T> {
    type Output = Result<T, Unreachable>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        if matches!(self.0, State::Ready(_))
            && let State::Ready(result) = std::mem::replace(&mut self.0, State::Taken)
        {
            return Poll::Ready(result);
        }
        self.poll_slot(context)
    }
}

impl<T> Drop for Work<T> {
    #[inline]
    fn drop(&mut self) {
        if let State::Waiting { thread, slot, .. } = &self.0 {
            thread.0.queues.borrow_mut().abandon(*slot);
        }
    }
}
