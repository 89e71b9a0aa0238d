//! A worker's end of its rings to the trackers.
//!
//! Operations only append. One task publishes whatever has gathered by the driver's next turn, and
//! one watches the acknowledgements, so a whole window shares each round trip.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::task::{Poll, Waker};

use loco_core::Unreachable;
use loco_core::objects::{Position, RingWriter};
use tokio::sync::Notify;

use super::Worker;
use super::message::{Line, Message};

/// The place of a message in its ring.
#[derive(Clone, Copy)]
pub(super) struct Announced(Line, Position);

pub(super) struct Announcer {
    ring: RingWriter,
    appended: Notify,
    awaited: Notify,
    waiters: RefCell<VecDeque<(Position, Waker)>>,
    /// Every tracker that is not lost has applied the ring up to here.
    settled: Cell<Position>,
    /// From where on some tracker has not, and which.
    missed: Cell<Option<(Position, Unreachable)>>,
}

impl Announcer {
    pub fn new(ring: RingWriter) -> Self {
        Self {
            ring,
            appended: Notify::new(),
            awaited: Notify::new(),
            waiters: RefCell::default(),
            settled: Cell::default(),
            missed: Cell::default(),
        }
    }
}

impl Worker {
    /// Applies `message` here and sends it to the other nodes. It waits only if the ring is full.
    pub(super) async fn announce(&self, message: &Message) -> Announced {
        self.node().apply(message);
        self.tell_others(message).await
    }

    /// Sends a message that has been applied here.
    #[inline]
    pub(super) async fn tell_others(&self, message: &Message) -> Announced {
        let announcer = &self.0.announcers[message.line() as usize];
        let bytes = message.encode();
        let position = match announcer.ring.append(&bytes) {
            Some(position) => position,
            None => Box::pin(announcer.ring.append_when_free(&bytes)).await,
        };
        self.counters().announcements.add(1);
        announcer.appended.notify_one();
        Announced(message.line(), position)
    }

    /// Sends a message that may as well be lost, unless the ring is full.
    pub(super) fn mention(&self, message: &Message) {
        let announcer = &self.0.announcers[message.line() as usize];
        if announcer.ring.append(&message.encode()).is_some() {
            announcer.appended.notify_one();
        }
    }

    /// Waits until every tracker has applied the message and all before it. If one is lost, this still waits
    /// for the others before it fails.
    pub(super) fn applied(
        &self,
        Announced(line, position): Announced,
    ) -> impl Future<Output = Result<(), Unreachable>> + Unpin {
        let announcer = &self.0.announcers[line as usize];
        poll_fn(move |context| {
            if position > announcer.settled.get() && self.node().manager.nodes().len() > 1 {
                announcer.waiters.borrow_mut().push_back((position, context.waker().clone()));
                announcer.awaited.notify_one();
                return Poll::Pending;
            }
            Poll::Ready(
                announcer
                    .missed
                    .get()
                    .filter(|&(after, _)| position > after)
                    .map_or(Ok(()), |(_, lost)| Err(lost)),
            )
        })
    }

    pub(super) async fn publish_announcements(self, line: Line) {
        let announcer = &self.0.announcers[line as usize];
        loop {
            announcer.appended.notified().await;
            announcer.ring.publish().await;
        }
    }

    pub(super) async fn collect_acknowledgements(self, line: Line) {
        let announcer = &self.0.announcers[line as usize];
        loop {
            let Some(position) = announcer.waiters.borrow().back().map(|&(position, _)| position)
            else {
                announcer.awaited.notified().await;
                continue;
            };
            let started = self.thread().now();
            self.counters().tracker_rounds_started.add(1);
            if let Err(lost) = announcer.ring.acknowledged(position).await {
                announcer
                    .missed
                    .set(announcer.missed.get().or(Some((announcer.settled.get(), lost))));
            }
            self.counters().tracker_rounds.add(1);
            self.counters().tracker_lag_ns.add((self.thread().now() - started).as_nanos() as u64);
            let settled = announcer.settled.get().max(position);
            announcer.settled.set(settled);
            announcer.waiters.borrow_mut().retain(|(awaited, waker)| {
                if *awaited <= settled {
                    waker.wake_by_ref();
                }
                *awaited > settled
            });
        }
    }
}
