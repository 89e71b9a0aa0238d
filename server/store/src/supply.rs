//! How a worker comes by slots on any node.
//!
//! Only a node itself knows what is free in its arena. A worker asks its tracker, and is granted a
//! spare extent along with what it asked for. It cuts later slots from the spare with no message,
//! and gives the rest back soon, so that no memory is stranded with an idle worker.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::pin::pin;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::{Either, select};
use loco_core::objects::RingReader;
use loco_core::{NodeId, Unreachable};
use tokio::sync::{Mutex, Notify};

use super::Worker;
use super::arena::{Extent, Grant, Priority};
use super::message::{MAX_SIZES, Message};
use super::slot::{Location, Size};

const SPARE_LIFETIME: Duration = Duration::from_millis(100);

/// A worker's dealings with one node's arena.
#[derive(Default)]
pub(super) struct Supply {
    spare: Cell<Extent>,
    /// How often the store had been cleared when the spare was granted. A clear voids it.
    clears: Cell<u64>,
    requests: RefCell<VecDeque<(Size, Priority, Answer)>>,
    requested: Notify,
    /// The most that a write has lacked there since this worker last evicted.
    pub lacking_bytes: Cell<u64>,
    /// The hole that this worker has last asked it to make.
    pub asked_bytes: Cell<u64>,
    /// Held while this worker evicts keys from the node.
    pub eviction: Mutex<()>,
}

type Answer = oneshot::Sender<Result<Location, Refusal>>;

/// Why a node has given no slot.
#[derive(Clone, Copy)]
pub(super) enum Refusal {
    Lost(Unreachable),
    /// It had this much for such a slot, in holes of any size.
    NoHole {
        available_bytes: u64,
    },
}

/// A slot that is the caller's, or has been asked for.
pub(super) enum Reservation {
    Made(Location),
    Requested(oneshot::Receiver<Result<Location, Refusal>>),
}

impl Supply {
    #[inline]
    fn cut(&self, size: Size, clears: u64) -> Option<Location> {
        let mut spare = Some(self.spare.get()).filter(|_| self.clears.get() == clears)?;
        let offset = spare.cut(size.bytes() as u64)?;
        self.spare.set(spare);
        Some(Location::new(offset, size))
    }

    /// Answers the requests that came while the spare was on its way, as far as it goes.
    fn serve_from_spare(&self, clears: u64) {
        let mut requests = self.requests.borrow_mut();
        while let Some(location) = requests.front().and_then(|&(size, ..)| self.cut(size, clears)) {
            let (.., answer) = requests.pop_front().expect("there is one");
            let _ = answer.send(Ok(location));
        }
    }
}

impl Reservation {
    pub async fn slot(self) -> Result<Location, Refusal> {
        match self {
            Self::Made(location) => Ok(location),
            Self::Requested(answer) => answer.await.expect("every request is answered"),
        }
    }
}

impl Worker {
    /// Reserves a slot on `owner`. The caller must be inside the gate, and await the slot.
    pub(super) fn reserve(&self, owner: NodeId, size: Size, priority: Priority) -> Reservation {
        let supply = &self.0.supplies[owner.index()];
        if let Some(location) = supply.cut(size, self.node().gate.clears()) {
            return Reservation::Made(location);
        }
        let (sender, answer) = oneshot::channel();
        supply.requests.borrow_mut().push_back((size, priority, sender));
        supply.requested.notify_one();
        Reservation::Requested(answer)
    }

    /// Gives back slots that no index names. The caller must be inside the gate.
    pub(super) async fn give_back(&self, places: impl IntoIterator<Item = (NodeId, Location)>) {
        let (clears, mut last) = (self.node().gate.clears(), None);
        for (owner, location) in places {
            let returned = location.into();
            last = Some(
                self.announce(&Message::Supply { owner, returned, clears, sizes: Vec::new() })
                    .await,
            );
        }
        // So that whoever hears of a delete can use its room. A lost node's room is no use anyway.
        if let Some(last) = last {
            let _ = self.applied(last).await;
        }
    }

    /// Takes this worker's requests to `owner`, one batch at a time.
    pub(super) async fn keep_supplied(self, owner: NodeId) {
        let supply = &self.0.supplies[owner.index()];
        let mut grants = self
            .node()
            .grants
            .get(&(owner, self.thread().id()))
            .map(|ring| ring.reader(self.thread()));
        loop {
            supply.serve_from_spare(self.node().gate.clears());
            if supply.requests.borrow().is_empty() {
                let requested = pin!(supply.requested.notified());
                if supply.spare.get().len == 0 {
                    requested.await;
                    continue;
                } else if let Either::Left(_) =
                    select(requested, self.thread().sleep(SPARE_LIFETIME)).await
                {
                    continue;
                }
            }
            let count = supply.requests.borrow().len().min(MAX_SIZES);
            let batch: Vec<_> = supply.requests.borrow_mut().drain(..count).collect();
            let sizes = batch.iter().map(|&(size, priority, _)| (size.bytes() as u64, priority));
            let grant = self.renew(owner, grants.as_mut(), sizes.collect()).await;
            for (index, (size, priority, answer)) in batch.into_iter().enumerate() {
                let offset =
                    grant.as_ref().map_err(|&lost| Refusal::Lost(lost)).and_then(|grant| {
                        grant.offsets[index].ok_or_else(|| {
                            let reserved = priority.reserved_bytes(self.node().arena_bytes(owner));
                            Refusal::NoHole {
                                available_bytes: grant.free_bytes.saturating_sub(reserved),
                            }
                        })
                    });
                // A commit is never cancelled while its driver runs.
                let _ = answer.send(offset.map(|offset| Location::new(offset, size)));
            }
        }
    }

    /// Gives the spare back, and obtains slots of `sizes` with a new spare.
    async fn renew(
        &self,
        owner: NodeId,
        grants: Option<&mut RingReader>,
        sizes: Vec<(u64, Priority)>,
    ) -> Result<Grant, Unreachable> {
        let supply = &self.0.supplies[owner.index()];
        let (returned, clears) = (supply.spare.take(), supply.clears.get());
        let grant = if let Some(grants) = grants {
            let expects_answer = !sizes.is_empty();
            self.announce(&Message::Supply { owner, returned, clears, sizes }).await;
            if !expects_answer {
                return Ok(Grant::default());
            }
            grants.readable().await?;
            let grant = Grant::decode(grants.receive().expect("the ring is readable"));
            grants.acknowledge();
            grant
        } else {
            self.node().take_back(returned, clears);
            self.node().grant(&sizes)
        };
        // Whoever asked is inside the gate, so no clear can have come between.
        supply.clears.set(self.node().gate.clears());
        supply.spare.set(grant.spare);
        Ok(grant)
    }
}
