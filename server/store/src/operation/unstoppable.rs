//! Protocols that must run to their end, even if their caller stops waiting.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use loco_core::Thread;

use crate::node::GATE_POLL;

/// Those that one worker is running.
pub(crate) struct Protocols {
    thread: Thread,
    running: Cell<usize>,
    /// How many of them have no caller any more.
    orphans: Cell<usize>,
}

/// A future that its thread finishes in the background if its owner drops it.
pub(crate) struct Unstoppable<'a, T: 'static> {
    protocols: &'a Rc<Protocols>,
    future: Option<Pin<Box<dyn Future<Output = T>>>>,
}

impl Protocols {
    pub fn new(thread: Thread) -> Self {
        Self { thread, running: Cell::new(0), orphans: Cell::new(0) }
    }

    pub fn run<T>(
        self: &Rc<Self>,
        future: impl Future<Output = T> + 'static,
    ) -> Unstoppable<'_, T> {
        self.running.update(|count| count + 1);
        Unstoppable { protocols: self, future: Some(Box::pin(future)) }
    }

    #[inline]
    pub fn has_orphans(&self) -> bool {
        self.orphans.get() > 0
    }

    /// Waits until none is running.
    pub async fn drain(&self) {
        while self.running.get() > 0 {
            self.thread.sleep(GATE_POLL).await;
        }
    }
}

impl<T> Future for Unstoppable<'_, T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<T> {
        let result =
            ready!(self.future.as_mut().expect("a finished future is not polled").poll_unpin(task));
        self.future = None;
        self.protocols.running.update(|count| count - 1);
        Poll::Ready(result)
    }
}

impl<T> Drop for Unstoppable<'_, T> {
    fn drop(&mut self) {
        if let Some(future) = self.future.take() {
            let protocols = self.protocols.clone();
            protocols.orphans.update(|count| count + 1);
            self.protocols.thread.spawn(future.map(move |_| {
                protocols.orphans.update(|count| count - 1);
                protocols.running.update(|count| count - 1);
            }));
        }
    }
}
