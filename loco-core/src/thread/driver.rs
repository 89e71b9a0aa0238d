//! The loop that moves a thread's operations along, and puts it to sleep when there are none.

use std::os::fd::{AsFd, BorrowedFd};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::handle::{Parts, Task, Thread};
use super::poller::Poller;
use crate::error::{During, Error};
use crate::fabric::Doorbells;
use crate::ids::{Address, ThreadId};

/// A waiter keeps its core for this long, about one round trip on a NIC.
const SPIN: Duration = Duration::from_micros(2);
/// Until this much has passed it polls, but lets others run: they may be whom it waits for.
const POLL: Duration = Duration::from_micros(50);
/// A costly flush waits for no more than so many busy turns, and for no more operations than this.
const MAX_HELD_TURNS: u32 = 4;
const MAX_HELD_OPERATIONS: usize = 256;
/// Nor does it wait if turns are further apart than this, as when the thread runs long tasks between them.
const MAX_HELD_GAP: Duration = Duration::from_millis(2);

/// Runs one [`Thread`]: posts its operations, takes their completions and runs its tasks.
///
/// Either call [`Driver::block_on`], or from another executor call [`Driver::turn`] and wait for
/// the driver's file to become readable.
pub struct Driver {
    thread: Thread,
    tasks: FuturesUnordered<Task>,
    doorbells: Arc<Doorbells>,
    poller: Poller,
    signal: Arc<Signal>,
    armed: bool,
    /// When the thread last found nothing to do after having done something.
    idle_since: Option<Duration>,
    losses_seen: usize,
    /// For how many turns a flush has been put off, and how many operations waited after the last.
    held: (u32, usize),
    /// When the last turn ended, if flushes are costly.
    turned_at: Duration,
}

/// The waker of [`Driver::block_on`], which another thread may use too.
struct Signal {
    raised: AtomicBool,
    doorbells: Arc<Doorbells>,
    thread: ThreadId,
}

impl Driver {
    pub(crate) fn new(parts: Parts) -> Result<Self, Error> {
        let (doorbells, id) = (parts.doorbells.clone(), parts.me.thread);
        let poller = Poller::new(doorbells.file(id), &parts.port.event_files())
            .during("set up a thread's sleep")?;
        Ok(Self {
            thread: Thread::new(parts),
            tasks: FuturesUnordered::new(),
            signal: Arc::new(Signal {
                raised: AtomicBool::new(false),
                doorbells: doorbells.clone(),
                thread: id,
            }),
            doorbells,
            poller,
            armed: false,
            idle_since: None,
            losses_seen: 0,
            held: (0, 0),
            turned_at: Duration::ZERO,
        })
    }

    /// The thread that this drives.
    pub fn thread(&self) -> &Thread {
        &self.thread
    }

    /// Runs the thread until `future` is done. Operations that it did not wait for have been
    /// started by then, as far as their queues had room.
    pub fn block_on<T>(&mut self, future: impl Future<Output = T>) -> T {
        let mut future = pin!(future);
        let waker = Waker::from(self.signal.clone());
        let mut context = Context::from_waker(&waker);
        loop {
            self.disarm();
            if let Poll::Ready(result) = future.as_mut().poll(&mut context) {
                self.work(&mut context);
                self.flush();
                return result;
            }
            self.idle_since = None;
            loop {
                let may_sleep = self.turn(&mut context);
                // The load spares each turn a locked instruction.
                if self.signal.raised.load(Relaxed) && self.signal.raised.swap(false, Acquire) {
                    break;
                }
                // The turn has raised the sleep flag, so a later signal rings the doorbell.
                if may_sleep {
                    self.poller.sleep();
                }
            }
        }
    }

    /// Does what can be done now, and returns whether the thread may sleep.
    ///
    /// If it may not, let other tasks run and call again. If it may, call again when `context` is
    /// woken, or when the driver's file is readable and [`Driver::clear_readiness`] has been called.
    pub fn turn(&mut self, context: &mut Context<'_>) -> bool {
        self.disarm();
        let has_worked = self.work(context);
        if self.flush_unless_busy(has_worked) || has_worked {
            self.idle_since = None;
            return false;
        }
        let now = self.thread.now();
        let idle = now - *self.idle_since.get_or_insert(now);
        if idle < POLL && self.expects_events(now) {
            if idle < SPIN {
                std::hint::spin_loop()
            } else {
                std::thread::yield_now()
            }
            return false;
        }
        self.arm(context);
        // What happened just before arming rang no doorbell.
        if self.poll_events() {
            return false;
        }
        if let Some(time) = self.thread.0.waits.borrow().next_timer() {
            self.poller.set_alarm(time, now);
        }
        self.idle_since = None;
        true
    }

    /// Consumes what made the driver's file readable.
    pub fn clear_readiness(&mut self) {
        self.poller.clear();
    }

    /// One turn under a simulation, which does the sleeping. Gives the time of the next timer.
    #[cfg(feature = "sim")]
    pub(crate) fn simulate(&mut self, context: &mut Context<'_>) -> Option<Duration> {
        self.thread.0.driver.set(None);
        self.work(context);
        self.flush();
        self.thread.0.driver.set(Some(context.waker().clone()));
        if self.poll_events() {
            self.thread.wake_driver();
        }
        self.thread.0.waits.borrow().next_timer()
    }

    /// Returns whether anything happened.
    fn work(&mut self, context: &mut Context<'_>) -> bool {
        let mut progress = self.poll_events();
        loop {
            while let Poll::Ready(Some(())) = self.tasks.poll_next_unpin(context) {
                progress = true;
            }
            let mut spawned = self.thread.0.spawned.borrow_mut();
            let Some(spawned) = spawned.as_mut().filter(|tasks| !tasks.is_empty()) else { break };
            self.tasks.extend(spawned.drain(..));
        }
        progress
    }

    /// Comes last in a turn, so that all that was posted in it shares a doorbell. Where a doorbell is
    /// a system call and wakes a thread, it is put off while turns bring more. Gives whether it was.
    fn flush_unless_busy(&mut self, has_worked: bool) -> bool {
        let (queues, (turns, before)) = (self.thread.0.queues.borrow(), self.held);
        let waiting = queues.unflushed();
        let may_hold = queues.port.is_flush_costly() && {
            let now = self.thread.now();
            now - std::mem::replace(&mut self.turned_at, now) < MAX_HELD_GAP
        };
        let is_held = may_hold
            && (has_worked || waiting > before)
            && (1..MAX_HELD_OPERATIONS).contains(&waiting)
            && turns < MAX_HELD_TURNS;
        drop(queues);
        if is_held {
            self.held = (turns + 1, waiting)
        } else {
            self.flush()
        }
        is_held
    }

    fn flush(&mut self) {
        self.held = (0, 0);
        self.thread.0.queues.borrow_mut().flush();
    }

    /// Wakes whoever waits for something that has now happened.
    fn poll_events(&mut self) -> bool {
        let inner = &self.thread.0;
        let (mut queues, mut waits) = (inner.queues.borrow_mut(), inner.waits.borrow_mut());
        let mut any_event = queues.poll(&inner.liveness);
        let losses = inner.liveness.losses();
        if losses != std::mem::replace(&mut self.losses_seen, losses) {
            inner
                .nodes
                .iter()
                .filter(|&&node| self.thread.reach(node).is_err())
                .for_each(|&node| queues.fail(node));
            waits.fire_watches(|_, _| true);
            any_event = true;
        }
        any_event |= waits.fire_watches(|offset, seen| {
            self.thread.load(Address { node: inner.me.node, offset }) != seen
        });
        any_event | (waits.next_timer().is_some() && waits.fire_timers(self.thread.now()))
    }

    /// Whether something may well happen sooner than the thread could sleep and wake.
    fn expects_events(&self, now: Duration) -> bool {
        let waits = self.thread.0.waits.borrow();
        self.thread.0.queues.borrow().is_busy()
            || waits.expects_change()
            || waits.next_timer().is_some_and(|time| time < now + POLL)
    }

    fn arm(&mut self, context: &Context<'_>) {
        self.armed = true;
        self.thread.0.driver.set(Some(context.waker().clone()));
        self.doorbells.arm(self.thread.id().thread);
        let mut queues = self.thread.0.queues.borrow_mut();
        if queues.is_busy() {
            queues.port.arm();
        }
    }

    fn disarm(&mut self) {
        if std::mem::take(&mut self.armed) {
            self.thread.0.driver.set(None);
            self.doorbells.disarm(self.thread.id().thread);
            self.thread.0.queues.borrow_mut().port.disarm();
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        // Tasks hold the thread, which holds the tasks not adopted yet: break the cycle.
        let spawned = self.thread.0.spawned.take();
        drop(spawned);
        // A closed manager's queues must not land a get in memory that the next one is using.
        self.thread.nodes().iter().for_each(|&node| _ = self.thread.disconnect_if_lost(node));
    }
}

impl AsFd for Driver {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.poller.as_fd()
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        // Release: the poll that follows must see what the waker wrote, or it would wait again.
        self.raised.store(true, Release);
        self.doorbells.ring(self.thread);
    }
}
