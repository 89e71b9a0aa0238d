//! A worker's end of its rings to the trackers.
//!
//! Operations only append. One task publishes whatever has gathered by the driver's next turn, and
//! one watches the acknowledgements, so a whole window shares each round trip.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Poll, Waker};

use loco_core::Unreachable;
use loco_core::objects::{Position, RingWriter};
use tokio::sync::Notify;

use crate::layout::{Message, RingKind};
use crate::operation::Context;

/// The place of a message in its ring.
#[derive(Clone, Copy)]
pub(crate) struct Announced {
    kind: RingKind,
    position: Position,
}

pub(crate) struct Announcer {
    context: Rc<Context>,
    /// By [`RingKind`].
    rings: [Ring; 2],
}

struct Ring {
    writer: RingWriter,
    appended: Notify,
    awaited: Notify,
    waiters: RefCell<VecDeque<(Position, Waker)>>,
    /// Every tracker that is not lost has applied the ring up to here.
    settled: Cell<Position>,
    /// From where on some tracker has not, and which.
    missed: Cell<Option<(Position, Unreachable)>>,
}

impl Ring {
    fn new(writer: RingWriter) -> Self {
        Self {
            writer,
            appended: Notify::new(),
            awaited: Notify::new(),
            waiters: RefCell::default(),
            settled: Cell::default(),
            missed: Cell::default(),
        }
    }
}

impl Announcer {
    pub fn new(context: Rc<Context>) -> Self {
        let thread = context.thread();
        let rings = context.node().objects.announcements[&thread.id()].each_ref();
        Self { rings: rings.map(|ring| Ring::new(ring.writer(thread).copying_head())), context }
    }

    /// Applies `message` here and sends it to the other nodes. It waits only if the ring is full.
    pub async fn announce(&self, message: &Message) -> Announced {
        self.context.node().apply(message);
        self.broadcast(message).await
    }

    /// Sends a message that has been applied here.
    #[inline]
    pub async fn broadcast(&self, message: &Message) -> Announced {
        let ring = &self.rings[message.ring() as usize];
        let bytes = message.encode();
        let position = match ring.writer.append(&bytes) {
            Some(position) => position,
            None => Box::pin(ring.writer.append_when_free(&bytes)).await,
        };
        self.context.counters().announcements.add(1);
        ring.appended.notify_one();
        Announced { kind: message.ring(), position }
    }

    /// Sends a message that may as well be lost, unless the ring is full.
    pub fn try_broadcast(&self, message: &Message) {
        let ring = &self.rings[message.ring() as usize];
        if ring.writer.append(&message.encode()).is_some() {
            ring.appended.notify_one();
        }
    }

    /// Waits until every tracker has caught up with its index logs, and with all that this worker has sent it.
    pub async fn await_trackers(&self) -> Result<(), Unreachable> {
        self.applied(self.broadcast(&Message::Barrier).await).await
    }

    /// Waits until every tracker has applied the message and all before it. If one is lost, this still waits
    /// for the others before it fails.
    pub fn applied(
        &self,
        Announced { kind, position }: Announced,
    ) -> impl Future<Output = Result<(), Unreachable>> + Unpin {
        let ring = &self.rings[kind as usize];
        poll_fn(move |context| {
            if position > ring.settled.get() && self.context.node().manager.nodes().len() > 1 {
                ring.waiters.borrow_mut().push_back((position, context.waker().clone()));
                ring.awaited.notify_one();
                return Poll::Pending;
            }
            Poll::Ready(
                ring.missed
                    .get()
                    .filter(|&(after, _)| position > after)
                    .map_or(Ok(()), |(_, lost)| Err(lost)),
            )
        })
    }

    /// Runs for as long as the worker does.
    pub async fn publish(&self, kind: RingKind) {
        let ring = &self.rings[kind as usize];
        loop {
            ring.appended.notified().await;
            ring.writer.publish().await;
        }
    }

    /// Runs for as long as the worker does.
    pub async fn collect_acknowledgements(&self, kind: RingKind) {
        let ring = &self.rings[kind as usize];
        loop {
            let Some(position) = ring.waiters.borrow().back().map(|&(position, _)| position) else {
                ring.awaited.notified().await;
                continue;
            };
            let started = self.context.thread().now();
            self.context.counters().tracker_rounds_started.add(1);
            if let Err(lost) = ring.writer.acknowledged(position).await {
                ring.missed.set(ring.missed.get().or(Some((ring.settled.get(), lost))));
            }
            self.context.counters().tracker_rounds.add(1);
            self.context
                .counters()
                .tracker_lag_ns
                .add((self.context.thread().now() - started).as_nanos() as u64);
            let settled = ring.settled.get().max(position);
            ring.settled.set(settled);
            ring.waiters.borrow_mut().retain(|(awaited, waker)| {
                if *awaited <= settled {
                    waker.wake_by_ref();
                }
                *awaited > settled
            });
        }
    }
}
