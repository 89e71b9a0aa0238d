//! Starting tasks, and waiting for time to pass or for a word of this node's memory to change.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use super::handle::Thread;
use super::waits::Watch;
use crate::error::Unreachable;
use crate::ids::{Address, NodeId};

/// Time and tasks.
impl Thread {
    /// Waits until [`Thread::now`] reaches `time`.
    pub fn sleep_until(&self, time: Duration) -> impl Future<Output = ()> + Unpin {
        Sleep { thread: self, until: time, timer: None }
    }

    /// Waits for `duration`.
    pub fn sleep(&self, duration: Duration) -> impl Future<Output = ()> + Unpin {
        self.sleep_until(self.now() + duration)
    }

    /// Waits until the word at `address`, on this node, is no longer `seen`, and gives its value.
    /// `writer` must [wake](Thread::wake) this thread after its write. Fails if `writer` is lost.
    pub fn changed(
        &self,
        address: Address,
        seen: u64,
        writer: NodeId,
    ) -> impl Future<Output = Result<u64, Unreachable>> + Unpin {
        Change { thread: self, address, seen, writer, watch: None }
    }

    /// Runs a future that waits for [changes](Thread::changed) which may be long in coming. The
    /// thread does not poll for those before it sleeps.
    #[doc(hidden)]
    pub async fn without_polling<T>(&self, future: impl Future<Output = T>) -> T {
        let mut future = pin!(future);
        poll_fn(|context| {
            self.0.waits.borrow_mut().is_in_background = true;
            let poll = future.as_mut().poll(context);
            self.0.waits.borrow_mut().is_in_background = false;
            poll
        })
        .await
    }

    /// Lets the thread's other tasks run, and the driver look for completions.
    pub fn yield_now(&self) -> impl Future<Output = ()> + Unpin {
        self.sleep_until(Duration::ZERO)
    }

    /// Runs `task` on this thread for as long as its driver lives.
    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        let task = Box::pin(task);
        if let Some(spawned) = &mut *self.0.spawned.borrow_mut() {
            spawned.push(task);
        }
        self.wake_driver();
    }
}

struct Sleep<'a> {
    thread: &'a Thread,
    until: Duration,
    timer: Option<u64>,
}

impl Future for Sleep<'_> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        let (thread, until) = (self.thread, self.until);
        let mut waits = thread.0.waits.borrow_mut();
        if let Some(timer) = self.timer {
            let Some(waker) = waits.timers.get_mut(&(until, timer)) else { return Poll::Ready(()) };
            waker.clone_from(context.waker());
        } else {
            waits.timers_started += 1;
            let timer = *self.timer.insert(waits.timers_started);
            waits.timers.insert((until, timer), context.waker().clone());
            thread.wake_driver();
        }
        Poll::Pending
    }
}

impl Drop for Sleep<'_> {
    fn drop(&mut self) {
        if let Some(timer) = self.timer {
            self.thread.0.waits.borrow_mut().timers.remove(&(self.until, timer));
        }
    }
}

struct Change<'a> {
    thread: &'a Thread,
    address: Address,
    seen: u64,
    writer: NodeId,
    watch: Option<usize>,
}

impl Future for Change<'_> {
    type Output = Result<u64, Unreachable>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let thread = self.thread;
        // Liveness first: what a node wrote before it was lost must still be delivered.
        let reachable = thread.reach(self.writer);
        let value = thread.load(self.address);
        if value != self.seen {
            return Poll::Ready(Ok(value));
        }
        reachable?;
        let watch = Watch {
            offset: self.address.offset,
            seen: self.seen,
            is_expected: !thread.0.waits.borrow().is_in_background,
            waker: Some(context.waker().clone()),
        };
        let watches = &mut thread.0.waits.borrow_mut().watches;
        match self.watch {
            Some(key) => watches[key] = watch,
            None => self.watch = Some(watches.insert(watch)),
        }
        thread.wake_driver();
        Poll::Pending
    }
}

impl Drop for Change<'_> {
    fn drop(&mut self) {
        if let Some(key) = self.watch {
            self.thread.0.waits.borrow_mut().watches.remove(key);
        }
    }
}
