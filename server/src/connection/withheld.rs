//! With `always`: the replies that must not leave before what they tell of is durable.
//!
//! Commands go on meanwhile, so one sync serves all clients' writes, and a hot key is not locked for it. If the log
//! takes longer than a command may, the replies are replaced with errors.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use locokv_store::{Stamp, WalQueue};
use tokio::sync::Notify;

/// How often waiting connections look whether their time is up.
const TICK: Duration = Duration::from_millis(100);

/// One worker's connections that wait for the log.
pub(crate) struct LogWaiters {
    queue: Arc<WalQueue>,
    timeout: Duration,
    wakers: RefCell<Vec<Waker>>,
    added: Notify,
}

/// The parts of one connection's output that are withheld, in order. Each ends where the next starts.
#[derive(Default)]
pub(super) struct Withheld(VecDeque<Part>);

struct Part {
    start: usize,
    stamp: Stamp,
    since: Instant,
}

/// How far the output may be sent.
pub(super) enum Released {
    All,
    UpTo(usize),
    /// The replies from here on cannot be confirmed.
    FailedFrom(usize),
}

impl LogWaiters {
    pub fn new(queue: Arc<WalQueue>, timeout: Duration) -> Self {
        Self { queue, timeout, wakers: RefCell::default(), added: Notify::new() }
    }

    /// Runs for as long as the worker does. A connection on this thread cannot come between its waking the others
    /// and its waiting again, so none is missed.
    pub async fn run(&self) {
        let mut tick = pin!(tokio::time::sleep(TICK));
        loop {
            let settled = self.queue.settled();
            self.wakers.borrow_mut().drain(..).for_each(Waker::wake);
            tokio::select! {
                biased;
                () = settled => {}
                () = async { self.added.notified().await; tick.as_mut().await } => {
                    tick.as_mut().reset(tokio::time::Instant::now() + TICK);
                }
            }
        }
    }

    fn add(&self, waker: &Waker) {
        let wakers = &mut *self.wakers.borrow_mut();
        if wakers.last().is_none_or(|last| !last.will_wake(waker)) {
            wakers.push(waker.clone());
        }
        self.added.notify_one();
    }
}

impl Withheld {
    /// The output from `start` on must wait for `stamp`.
    pub fn add(&mut self, start: usize, stamp: Stamp) {
        if self.0.back().is_none_or(|last| last.stamp < stamp) {
            self.0.push_back(Part { start, stamp, since: Instant::now() });
        }
    }

    /// The task is woken when more may have been released.
    #[inline]
    pub fn poll(&mut self, waiters: &LogWaiters, context: &Context<'_>) -> Released {
        while let Some(&Part { start, stamp, since }) = self.0.front() {
            match waiters.queue.outcome(stamp) {
                Some(true) => drop(self.0.pop_front()),
                None if since.elapsed() < waiters.timeout => {
                    waiters.add(context.waker());
                    return Released::UpTo(start);
                }
                _ => {
                    self.0.clear();
                    return Released::FailedFrom(start);
                }
            }
        }
        Released::All
    }
}
