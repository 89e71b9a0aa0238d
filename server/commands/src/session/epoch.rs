//! A worker thread's access to the current epoch's store.
//!
//! A command runs under an [`EpochGuard`]. Between epochs, and while the node has no lease, there is
//! none, and commands wait for one. So a change of members costs clients some latency and no error.

use std::cell::{Cell, RefCell};
use std::ops::Deref;
use std::time::{Duration, Instant};

use locokv_store::{Error, Exposure, Stamp, Worker};
use tokio::sync::Notify;
use tokio::task::yield_now;

/// How often a waiting command checks whether the lease is back.
const LEASE_POLL: Duration = Duration::from_millis(5);

/// With `always`: what the commands of a thread have seen that may not be durable, up to some moment.
#[derive(Clone, Copy, Default)]
pub struct Exposures {
    count: u64,
    latest: Stamp,
    /// How many were of epochs before that of `latest`.
    earlier_count: u64,
}

impl Exposures {
    /// The stamps that must be durable before any command since `before` is answered. A later epoch's does not
    /// stand for an earlier one's, whose writes may have been lost with a node.
    #[inline]
    pub fn since(self, before: Self) -> impl Iterator<Item = Stamp> {
        let earlier =
            (before.count < self.earlier_count).then(|| Stamp::start_of(before.latest.epoch));
        earlier.into_iter().chain((before.count < self.count).then_some(self.latest))
    }

    #[inline]
    fn with(self, stamp: Stamp) -> Self {
        let earlier_count =
            if stamp.epoch > self.latest.epoch { self.count } else { self.earlier_count };
        Self { count: self.count + 1, latest: self.latest.max(stamp), earlier_count }
    }
}

pub struct CurrentEpoch {
    worker: RefCell<Option<Worker>>,
    timeout: Duration,
    guards: Cell<usize>,
    /// When commands began to find the store not serving, and when one last did.
    outage: Cell<Option<(Instant, Instant)>>,
    changed: Notify,
    /// How often a command has seen what may not be durable, and up to which stamp.
    exposed: Cell<Exposures>,
}

/// A worker whose epoch does not end while this lives. Drop it before waiting for anything else.
pub struct EpochGuard<'a> {
    epoch: &'a CurrentEpoch,
    worker: Worker,
    exposure: Exposure,
}

impl CurrentEpoch {
    pub(crate) fn new(timeout: Duration) -> Self {
        Self {
            worker: RefCell::default(),
            timeout,
            guards: Cell::new(0),
            outage: Cell::new(None),
            changed: Notify::new(),
            exposed: Cell::default(),
        }
    }

    #[inline]
    pub fn try_enter(&self) -> Option<EpochGuard<'_>> {
        let worker = self.worker.borrow().clone().filter(Worker::is_serving)?;
        self.guards.update(|count| count + 1);
        self.outage.set(None);
        Some(EpochGuard { epoch: self, exposure: worker.begin_exposure(), worker })
    }

    /// A guard for a command that started at `started`, with what is left of its time. Once an outage
    /// has outlasted a command, later ones fail at once.
    pub async fn enter(&self, started: Instant) -> Result<EpochGuard<'_>, Error> {
        loop {
            let (now, deadline) = (Instant::now(), started + self.timeout);
            if let Some(mut guard) = self.try_enter().filter(|_| now < deadline) {
                guard.worker = guard.worker.with_time(deadline - now);
                return Ok(guard);
            }
            let ongoing = self.outage.get().filter(|&(_, seen)| now - seen < self.timeout);
            let since = ongoing.map_or(now, |(since, _)| since);
            self.outage.set(Some((since, now)));
            if now >= deadline.min(since + self.timeout) {
                return Err(Error::NotServing);
            }
            let _ = tokio::time::timeout(LEASE_POLL, self.changed.notified()).await;
        }
    }

    /// Runs `operation`. It runs again if room can be made for it, or if the end of an epoch failed it.
    pub(crate) async fn run<T>(
        &self,
        mut operation: impl AsyncFnMut(&Worker) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let started = Instant::now();
        loop {
            let guard = self.enter(started).await?;
            let outcome = match operation(&guard).await {
                Err(error) if error.lacks_room() => {
                    Box::pin(guard.retry_with_room(Err(error), async || operation(&guard).await))
                        .await
                }
                outcome => outcome,
            };
            match outcome {
                Err(error) if error.is_transient() => drop(guard),
                outcome => return outcome,
            }
            yield_now().await;
        }
    }

    #[inline]
    pub fn exposed(&self) -> Exposures {
        self.exposed.get()
    }

    /// A message may tell of a write, as a reply does.
    pub(crate) fn note_messages(&self) {
        let worker = self.worker.borrow();
        self.note_exposed(
            worker.as_ref().and_then(|worker| worker.end_exposure(worker.begin_exposure())),
        );
    }

    #[inline]
    fn note_exposed(&self, stamp: Option<Stamp>) {
        if let Some(stamp) = stamp {
            self.exposed.update(|exposed| exposed.with(stamp));
        }
    }

    /// Whether a client of any node has called MONITOR.
    #[inline]
    pub(crate) fn is_monitored(&self) -> bool {
        self.worker.borrow().as_ref().is_some_and(Worker::is_monitored)
    }

    #[inline]
    pub(crate) fn has_waiters(&self) -> bool {
        self.worker.borrow().as_ref().is_some_and(Worker::has_waiters)
    }

    pub(super) fn begin(&self, worker: Worker) {
        self.worker.replace(Some(worker));
        self.changed.notify_waiters();
    }

    /// The worker of the epoch that has begun, whether it serves or not.
    pub fn worker(&self) -> Option<Worker> {
        self.worker.borrow().clone()
    }

    /// Gives out no more guards, and waits until all have been dropped.
    pub async fn end(&self) {
        self.worker.take();
        while self.guards.get() > 0 {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}

impl Deref for EpochGuard<'_> {
    type Target = Worker;

    #[inline]
    fn deref(&self) -> &Worker {
        &self.worker
    }
}

impl Drop for EpochGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.epoch.guards.update(|count| count - 1);
        self.epoch.note_exposed(self.worker.end_exposure(self.exposure));
    }
}

#[test]
fn replies_that_span_two_epochs_wait_for_both() {
    let stamp = |epoch, interval| Stamp { epoch: locokv_store::Epoch(epoch), interval };
    let start = Exposures::default().with(stamp(4, 8));
    let first = start.with(stamp(4, 9));
    let second = first.with(stamp(5, 2));
    assert_eq!(second.since(start).collect::<Vec<_>>(), [stamp(4, 0), stamp(5, 2)]);
    assert_eq!(second.since(first).collect::<Vec<_>>(), [stamp(5, 2)]);
    assert_eq!(second.since(second).count(), 0);
}
