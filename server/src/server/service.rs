//! A worker thread's hold on the current epoch's store.
//!
//! Commands run on a [`Shift`]. Between epochs, and while the node has no lease, there is none, and
//! they wait for one. So a change of members costs clients some latency and no error.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::ops::Deref;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::task::{Poll, ready};
use std::time::{Duration, Instant};

use loco_core::Driver;
use tokio::net::unix::pipe::Receiver;
use tokio::sync::Notify;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::{spawn_local, yield_now};

use crate::fatal::Fatal;
use locokv_cluster::{Ack, EpochEvent};
use locokv_store::{Error, Worker};

/// How often those who wait look whether the lease is back.
const LEASE_POLL: Duration = Duration::from_millis(5);

pub(crate) struct Service {
    worker: RefCell<Option<Worker>>,
    timeout: Duration,
    shifts: Cell<usize>,
    /// When commands began to find no shift, and when one last did.
    outage: Cell<Option<(Instant, Instant)>>,
    changed: Notify,
}

/// A worker whose epoch does not end while this lives. Drop it before waiting for anything else.
pub(crate) struct Shift<'a> {
    service: &'a Service,
    worker: Worker,
}

impl Service {
    pub fn new(timeout: Duration) -> Self {
        Self {
            worker: RefCell::default(),
            timeout,
            shifts: Cell::new(0),
            outage: Cell::new(None),
            changed: Notify::new(),
        }
    }

    #[inline]
    pub fn try_shift(&self) -> Option<Shift<'_>> {
        let worker = self.worker.borrow().clone().filter(Worker::is_serving)?;
        self.shifts.update(|count| count + 1);
        self.outage.set(None);
        Some(Shift { service: self, worker })
    }

    /// A shift for a command that started at `started`, with what is left of its time. Once an outage
    /// has outlasted a command, later ones fail at once.
    pub async fn shift(&self, started: Instant) -> Result<Shift<'_>, Error> {
        loop {
            let (now, deadline) = (Instant::now(), started + self.timeout);
            if let Some(mut shift) = self.try_shift().filter(|_| now < deadline) {
                shift.worker = shift.worker.with_time(deadline - now);
                return Ok(shift);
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

    /// Runs `operation`, and again if there is room to be made for it, or this epoch was its undoing.
    pub async fn run<T>(
        &self,
        mut operation: impl AsyncFnMut(&Worker) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let started = Instant::now();
        loop {
            let shift = self.shift(started).await?;
            let outcome = match operation(&shift).await {
                Err(error) if error.lacks_room() => {
                    Box::pin(shift.retry_with_room(Err(error), async || operation(&shift).await))
                        .await
                }
                outcome => outcome,
            };
            match outcome {
                Err(error) if error.is_transient() => drop(shift),
                outcome => return outcome,
            }
            yield_now().await;
        }
    }

    /// Obeys the thread that follows the views.
    pub async fn follow(
        self: Rc<Self>,
        index: usize,
        mut orders: UnboundedReceiver<(EpochEvent, Ack)>,
    ) -> Result<(), Fatal> {
        let mut tasks = Vec::new();
        while let Some((order, receipt)) = orders.recv().await {
            match order {
                EpochEvent::Begin(store) => {
                    let (driver, worker) = store.worker(index)?;
                    // A pipe's end is tokio's safe way to watch a file that it owns. Nothing is read from it.
                    let file =
                        Receiver::from_owned_fd_unchecked(driver.as_fd().try_clone_to_owned()?)?;
                    tasks.push(spawn_local(drive(driver, file)));
                    self.worker.replace(Some(worker));
                    self.changed.notify_waiters();
                }
                EpochEvent::Finish => {
                    let worker = self.worker.borrow().clone().expect("an epoch has begun");
                    tasks.push(spawn_local(async move {
                        worker.finish().await;
                        drop(receipt);
                    }));
                }
                EpochEvent::End => {
                    self.worker.take();
                    // Their operations fail soon, but need the driver in order to learn of it.
                    while self.shifts.get() > 0 {
                        tokio::time::sleep(Duration::from_millis(1)).await;
                    }
                    for task in tasks.drain(..).rev() {
                        task.abort();
                        let _cancelled = task.await;
                    }
                }
            }
        }
        Ok(())
    }
}

impl Deref for Shift<'_> {
    type Target = Worker;

    #[inline]
    fn deref(&self) -> &Worker {
        &self.worker
    }
}

impl Drop for Shift<'_> {
    #[inline]
    fn drop(&mut self) {
        self.service.shifts.update(|count| count - 1);
    }
}

async fn drive(mut driver: Driver, file: Receiver) {
    loop {
        poll_fn(|context| {
            while driver.turn(context) {
                ready!(file.poll_read_ready(context)).expect("the runtime outlives its tasks");
                let _would_block = file.try_io(|| {
                    driver.clear_readiness();
                    Err::<(), _>(io::ErrorKind::WouldBlock.into())
                });
            }
            Poll::Ready(())
        })
        .await;
        yield_now().await;
    }
}
