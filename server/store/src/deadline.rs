//! Deadlines. A caller stops waiting at its deadline, but a protocol that has begun runs to its end.
//!
//! The timeout is for waiting, so a large command's own work puts its deadline off: by the time that
//! this thread spends on it, and by an allowance for its many round trips and for its bytes.

use std::cell::{Cell, OnceCell};
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;

use super::{Error, Key, Load, Worker};

const ALLOWANCE_A_KEY_NS: u64 = 10_000;
/// As on a link of a gigabit a second.
const ALLOWANCE_A_BYTE_NS: u64 = 8;

/// How far a write has come, which is what its caller is told if it stops waiting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Stage {
    /// Nothing that a reader could see has been written.
    #[default]
    Preparing,
    /// The caller was told that nothing changed, so nothing may.
    Abandoned,
    Committing,
    /// The write has taken effect, and only tidying is left.
    Committed,
}

/// The [`Stage`] of one write. It costs no allocation until it is shared with a protocol.
#[derive(Default)]
pub(super) struct Progress(OnceCell<Rc<Cell<Stage>>>);

impl Progress {
    pub fn share(&self) -> Rc<Cell<Stage>> {
        self.0.get_or_init(Rc::default).clone()
    }

    #[cold]
    fn give_up(&self) -> Result<(), Error> {
        let stage = self.share();
        match stage.get() {
            Stage::Preparing | Stage::Abandoned => {
                stage.set(Stage::Abandoned);
                Err(Error::TimedOut)
            }
            Stage::Committing => Err(Error::InDoubt),
            Stage::Committed => Ok(()),
        }
    }
}

/// A future that its thread finishes in the background if its owner drops it.
pub(super) struct Unstoppable<'a, T: 'static> {
    worker: &'a Worker,
    future: Option<Pin<Box<dyn Future<Output = T>>>>,
}

impl Worker {
    /// The same worker for one command, whose operations have `time` between them.
    pub fn with_time(&self, time: Duration) -> Self {
        Self(self.0.clone(), Some(Rc::new(Cell::new(self.thread().now() + time))))
    }

    /// As [`Worker::with_time`], with the time that is left, or else the whole timeout.
    pub fn with_one_deadline(&self) -> Self {
        match self.1 {
            Some(_) => self.clone(),
            None => self.with_time(self.node().options.timeout),
        }
    }

    /// As [`Worker::with_one_deadline`], with an allowance for fetching `keys`.
    pub(super) fn with_time_for(&self, keys: &[Key<'_>], load: Load) -> Self {
        let bytes = keys.iter().filter(|_| load == Load::Value).map(Key::size_hint).sum();
        let worker = self.with_one_deadline();
        worker.allow_for(keys.len(), bytes);
        worker
    }

    #[inline]
    pub(super) fn allow_for(&self, keys: usize, bytes: usize) {
        let ns = keys as u64 * ALLOWANCE_A_KEY_NS + bytes as u64 * ALLOWANCE_A_BYTE_NS;
        self.postpone(Duration::from_nanos(ns));
    }

    /// Runs `operation`, and does not count the time that this thread spends in it.
    pub(super) async fn off_the_clock<T>(&self, operation: impl Future<Output = T>) -> T {
        let mut operation = pin!(operation);
        poll_fn(|context| {
            let (started, poll) = (self.thread().now(), operation.as_mut().poll(context));
            self.postpone(self.thread().now() - started);
            poll
        })
        .await
    }

    #[inline]
    pub(super) fn postpone(&self, time: Duration) {
        self.1.iter().for_each(|deadline| deadline.update(|deadline| deadline + time));
    }

    /// When an operation that starts to wait now gives up, unless its own work puts that off.
    fn deadline(&self) -> Duration {
        let fresh = || self.thread().now() + self.node().options.timeout;
        self.1.as_deref().map_or_else(fresh, Cell::get)
    }

    /// Runs `operation` until the deadline, and then asks `late` for the result. The clock is
    /// not read unless the operation has to wait.
    #[inline]
    pub(super) fn limit<T>(
        &self,
        mut operation: Pin<&mut impl Future<Output = Result<T, Error>>>,
        late: impl Fn() -> Result<T, Error>,
    ) -> impl Future<Output = Result<T, Error>> {
        let mut timer = None;
        poll_fn(move |context| {
            if let Poll::Ready(result) = operation.as_mut().poll(context) {
                return Poll::Ready(result);
            }
            loop {
                let sleep = timer.get_or_insert_with(|| self.thread().sleep_until(self.deadline()));
                ready!(sleep.poll_unpin(context));
                if self.1.as_ref().is_none_or(|deadline| deadline.get() <= self.thread().now()) {
                    break;
                }
                timer = None;
            }
            self.counters().timeouts.add(1);
            Poll::Ready(late())
        })
    }

    /// [`Worker::limit`] for a write.
    #[inline]
    pub(super) fn limit_write(
        &self,
        write: Pin<&mut impl Future<Output = Result<(), Error>>>,
        progress: &Progress,
    ) -> impl Future<Output = Result<(), Error>> {
        self.limit(write, || progress.give_up())
    }

    pub(super) fn unstoppable<T>(
        &self,
        future: impl Future<Output = T> + 'static,
    ) -> Unstoppable<'_, T> {
        self.0.protocols.update(|count| count + 1);
        Unstoppable { worker: self, future: Some(Box::pin(future)) }
    }
}

impl<T> Future for Unstoppable<'_, T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let result = ready!(
            self.future.as_mut().expect("a finished future is not polled").poll_unpin(context)
        );
        self.future = None;
        self.worker.0.protocols.update(|count| count - 1);
        Poll::Ready(result)
    }
}

impl<T> Drop for Unstoppable<'_, T> {
    fn drop(&mut self) {
        if let Some(future) = self.future.take() {
            let worker = self.worker.clone();
            worker.0.orphans.update(|count| count + 1);
            self.worker.thread().spawn(future.map(move |_| {
                worker.0.orphans.update(|count| count - 1);
                worker.0.protocols.update(|count| count - 1);
            }));
        }
    }
}
