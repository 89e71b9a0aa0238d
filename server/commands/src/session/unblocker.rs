//! How CLIENT UNBLOCK reaches a client that is blocked, on any thread.

use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;

#[derive(Default)]
pub struct Unblocker(Mutex<State>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unblock {
    AsTimeout,
    WithError,
}

#[derive(Default)]
enum State {
    #[default]
    NotBlocked,
    Waiting(Option<Waker>),
    /// It is looking at a key, and may be about to be served.
    Looking,
    Unblocked(Unblock),
}

impl Unblocker {
    pub fn is_blocked(&self) -> bool {
        matches!(*self.0.lock(), State::Waiting(_) | State::Looking)
    }

    /// Gives whether the client was blocked, or `None` if that cannot be told yet.
    pub(crate) fn try_unblock(&self, manner: Unblock) -> Option<bool> {
        let state = &mut *self.0.lock();
        match state {
            State::NotBlocked | State::Unblocked(_) => Some(false),
            State::Looking => None,
            State::Waiting(waker) => {
                waker.take().into_iter().for_each(Waker::wake);
                *state = State::Unblocked(manner);
                Some(true)
            }
        }
    }

    /// For the blocked client. Unless it has been unblocked, `event` says whether it stops waiting.
    pub(crate) fn poll<T>(
        &self,
        task: &mut Context<'_>,
        event: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<Result<T, Unblock>> {
        let state = &mut *self.0.lock();
        if let State::Unblocked(manner) = *state {
            return Poll::Ready(Err(manner));
        }
        let poll = event(task);
        *state = if poll.is_ready() {
            State::Looking
        } else {
            State::Waiting(Some(task.waker().clone()))
        };
        poll.map(Ok)
    }

    pub(crate) fn end(&self) {
        *self.0.lock() = State::NotBlocked;
    }
}
