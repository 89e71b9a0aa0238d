//! Timeouts. A caller stops waiting at its deadline, but a protocol that has begun runs to its end.
//!
//! The timeout is for waiting, so a large command's own work puts its deadline off: by the time that
//! this thread spends on it, and by an allowance for its many round trips and for its bytes.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;

use super::context::Context;
use super::key::Key;
use super::progress::Progress;
use crate::error::Error;
use crate::layout::slot::Load;

const ALLOWANCE_A_KEY_NS: u64 = 10_000;
/// As on a link of a gigabit a second.
const ALLOWANCE_A_BYTE_NS: u64 = 8;

/// When operations give up.
#[derive(Clone)]
pub(crate) struct Deadline {
    context: Rc<Context>,
    /// One time for all operations of a command. If `None`, each gets the whole timeout.
    shared: Option<Rc<Cell<Duration>>>,
}

impl Deadline {
    /// Gives each operation the whole timeout.
    pub fn per_operation(context: Rc<Context>) -> Self {
        Self { context, shared: None }
    }

    /// A deadline `time` from now, for all operations together.
    pub fn after(&self, time: Duration) -> Self {
        Self::at(self.context.clone(), self.now() + time)
    }

    /// A deadline at `time` on the thread's clock, for all operations together.
    pub fn at(context: Rc<Context>, time: Duration) -> Self {
        Self { context, shared: Some(Rc::new(Cell::new(time))) }
    }

    /// A deadline for all operations together: this one if it is such, or else after the timeout.
    pub fn shared(&self) -> Self {
        match self.shared {
            Some(_) => self.clone(),
            None => self.after(self.context.node().options.timeout),
        }
    }

    /// As [`Deadline::shared`], with an allowance for fetching `keys`.
    pub fn shared_for(&self, keys: &[Key<'_>], load: Load) -> Self {
        let bytes = keys.iter().filter(|_| load == Load::Value).map(Key::size_hint).sum();
        let deadline = self.shared();
        deadline.allow_for(keys.len(), bytes);
        deadline
    }

    #[inline]
    pub fn allow_for(&self, keys: usize, bytes: usize) {
        let ns = keys as u64 * ALLOWANCE_A_KEY_NS + bytes as u64 * ALLOWANCE_A_BYTE_NS;
        self.postpone(Duration::from_nanos(ns));
    }

    #[inline]
    pub fn postpone(&self, time: Duration) {
        self.shared.iter().for_each(|deadline| deadline.update(|deadline| deadline + time));
    }

    /// Runs `operation`, and does not count the time that this thread spends in it.
    pub async fn excluding_own_time<T>(&self, operation: impl Future<Output = T>) -> T {
        let mut operation = pin!(operation);
        poll_fn(|task| {
            let (started, poll) = (self.now(), operation.as_mut().poll(task));
            self.postpone(self.now() - started);
            poll
        })
        .await
    }

    /// Runs an operation that changes nothing, and fails if the deadline comes first.
    #[inline]
    pub fn limit<T>(
        &self,
        operation: Pin<&mut impl Future<Output = Result<T, Error>>>,
    ) -> impl Future<Output = Result<T, Error>> {
        self.limit_or(operation, || Err(Error::TimedOut))
    }

    /// Runs a write. If the deadline comes first, `progress` gives the result.
    #[inline]
    pub fn limit_write(
        &self,
        write: Pin<&mut impl Future<Output = Result<(), Error>>>,
        progress: &Progress,
    ) -> impl Future<Output = Result<(), Error>> {
        self.limit_or(write, || progress.give_up())
    }

    /// The clock is not read unless the operation has to wait.
    #[inline]
    fn limit_or<T>(
        &self,
        mut operation: Pin<&mut impl Future<Output = Result<T, Error>>>,
        late: impl Fn() -> Result<T, Error>,
    ) -> impl Future<Output = Result<T, Error>> {
        let mut timer = None;
        poll_fn(move |task| {
            if let Poll::Ready(result) = operation.as_mut().poll(task) {
                return Poll::Ready(result);
            }
            loop {
                let sleep = timer
                    .get_or_insert_with(|| self.context.thread().sleep_until(self.expires_at()));
                ready!(sleep.poll_unpin(task));
                if self.shared.as_ref().is_none_or(|deadline| deadline.get() <= self.now()) {
                    break;
                }
                timer = None;
            }
            self.context.counters().timeouts.add(1);
            Poll::Ready(late())
        })
    }

    /// When an operation that starts to wait now gives up, unless its own work puts that off.
    pub fn expires_at(&self) -> Duration {
        let fresh = || self.now() + self.context.node().options.timeout;
        self.shared.as_deref().map_or_else(fresh, Cell::get)
    }

    #[inline]
    fn now(&self) -> Duration {
        self.context.thread().now()
    }
}
