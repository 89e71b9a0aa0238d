//! How a worker gets slots on any node.
//!
//! Only a node itself knows what is free in its arena. A worker asks its tracker, and is granted a
//! spare extent along with what it asked for. It cuts later slots from the spare with no message,
//! and gives the rest back soon, so that no memory is stranded with an idle worker.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::{Either, select};
use loco_core::objects::RingReader;
use loco_core::{NodeId, Unreachable};
use tokio::sync::Notify;

use super::announcer::{Announced, Announcer};
use crate::layout::{Extent, Grant, Location, MAX_FREED, MAX_SIZES, Message, Priority, Size};
use crate::operation::Context;

const SPARE_LIFETIME: Duration = Duration::from_millis(100);
const ROOM_LIFETIME: Duration = Duration::from_millis(10);
/// Writes wait this long for what others free in the background, and then no more until a second has passed.
const FREES_PATIENCE: Duration = Duration::from_millis(100);
const SMALL_SLOT_BYTES: usize = 16 << 10;

pub(crate) struct Allocator {
    context: Rc<Context>,
    announcer: Rc<Announcer>,
    /// By node.
    pools: Vec<Pool>,
}

/// What a worker has of one node's arena, and what it has asked for.
#[derive(Default)]
struct Pool {
    spare: Cell<Extent>,
    /// How often the store had been cleared when the spare was granted. A clear voids it.
    clears: Cell<u64>,
    /// Whether over half of the arena has lately been free.
    is_roomy: Cell<bool>,
    room_known_until: Cell<Duration>,
    /// Since when refused writes have been waiting for what others free in the background.
    awaits_frees_since: Cell<Option<Duration>>,
    requests: RefCell<VecDeque<(Size, Priority, Answer)>>,
    requested: Notify,
    /// The most that a write has lacked there since this worker last evicted.
    lacking_bytes: Cell<u64>,
    /// The hole that this worker has last asked it to make.
    asked_bytes: Cell<u64>,
}

type Answer = oneshot::Sender<Result<Location, Refusal>>;

/// Why a node has given no slot.
#[derive(Clone, Copy)]
pub(crate) enum Refusal {
    Lost(Unreachable),
    /// It had this much for such a slot, in holes of any size.
    NoHole {
        available_bytes: u64,
    },
}

/// A slot that is the caller's, or has been asked for.
pub(crate) enum Reservation {
    Made(Location),
    Requested(oneshot::Receiver<Result<Location, Refusal>>),
}

impl Pool {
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

impl Allocator {
    pub fn new(context: Rc<Context>, announcer: Rc<Announcer>) -> Self {
        let highest = context.node().manager.nodes().last().expect("there is a node");
        Self { pools: (0..=highest.index()).map(|_| Pool::default()).collect(), context, announcer }
    }

    /// Reserves a slot on `owner`. The caller must be inside the gate, and await the slot.
    #[inline]
    pub fn reserve(&self, owner: NodeId, size: Size, priority: Priority) -> Reservation {
        let pool = &self.pools[owner.index()];
        if let Some(location) = pool.cut(size, self.context.node().gate.clears()) {
            return Reservation::Made(location);
        }
        let (sender, answer) = oneshot::channel();
        pool.requests.borrow_mut().push_back((size, priority, sender));
        pool.requested.notify_one();
        Reservation::Requested(answer)
    }

    /// Gives back slots that no index names. The caller must be inside the gate.
    pub async fn give_back(&self, mut places: Vec<(NodeId, Location)>) {
        if places.is_empty() {
            return;
        }
        let last = self.give_back_later(&mut places, self.context.node().gate.clears()).await;
        // So that whoever hears of a delete can use its room, if anybody may need that. A lost node's is no use anyway.
        if let Some(last) = last.filter(|_| !self.can_spare(&places, 0)) {
            let _ = self.announcer.applied(last).await;
        }
    }

    /// The same with no wait, for slots that were in use when the store had been cleared so often.
    pub async fn give_back_later(
        &self,
        places: &mut [(NodeId, Location)],
        clears: u64,
    ) -> Option<Announced> {
        let mut last = None;
        places.sort_unstable_by_key(|&(owner, location)| (owner, location.offset()));
        for places in places.chunk_by(|(one, _), (other, _)| one == other) {
            // Slots that were cut from one spare often go together, and are then one extent again.
            let runs =
                places.chunk_by(|&(_, one), (_, next)| Extent::from(one).end() == next.offset());
            let join = |run: &[(NodeId, Location)]| Extent {
                offset: run[0].1.offset(),
                len: run.iter().map(|(_, location)| location.capacity() as u64).sum(),
            };
            for extents in runs.map(join).collect::<Vec<_>>().chunks(MAX_FREED) {
                let message = Message::Free { owner: places[0].0, clears, extents: extents.into() };
                last = Some(self.announcer.announce(&message).await);
            }
        }
        last
    }

    /// Whether no write will lack the room of `places` for a while, if this worker then keeps `kept_bytes` in all
    /// from being freed.
    pub fn can_spare(&self, places: &[(NodeId, Location)], kept_bytes: u64) -> bool {
        let (node, now) = (self.context.node(), self.context.thread().now());
        let most_kept = |owner| node.arenas.bytes(owner) / 4 / node.objects.logs.len() as u64;
        places.iter().all(|&(owner, location)| {
            let pool = &self.pools[owner.index()];
            if now >= pool.room_known_until.get() {
                pool.is_roomy.set(node.indexed_bytes_on(owner) < node.arenas.bytes(owner) / 2);
                pool.room_known_until.set(now + ROOM_LIFETIME);
            }
            pool.is_roomy.get()
                && location.capacity() <= SMALL_SLOT_BYTES
                && kept_bytes <= most_kept(owner)
        })
    }

    /// Notes that a write has lacked so many bytes on `owner`.
    pub fn note_lacking(&self, owner: NodeId, bytes: u64) {
        self.pools[owner.index()].lacking_bytes.update(|most| most.max(bytes));
    }

    /// The most that a write has lacked on `owner` since the last call.
    pub fn take_lacking(&self, owner: NodeId) -> u64 {
        self.pools[owner.index()].lacking_bytes.take()
    }

    /// Asks `owner` to compact its arena until it has a hole of `bytes`.
    pub async fn request_hole(&self, owner: NodeId, bytes: u64) {
        self.pools[owner.index()].asked_bytes.set(bytes);
        self.announcer.announce(&Message::Compact { owner, bytes }).await;
    }

    /// Notes that the last refusal on `owner` called for no hole.
    pub fn forget_requested_hole(&self, owner: NodeId) {
        self.pools[owner.index()].asked_bytes.set(0);
    }

    /// Whether a write may still wait for slots that are on their way back to `owner`. While keys come and go, some
    /// always are.
    pub fn may_await_frees(&self, owner: NodeId) -> bool {
        let (since, now) =
            (&self.pools[owner.index()].awaits_frees_since, self.context.thread().now());
        let start =
            since.get().filter(|&start| now < start + Duration::from_secs(1)).unwrap_or(now);
        since.set(Some(start));
        now < start + FREES_PATIENCE
    }

    pub fn last_requested_hole(&self, owner: NodeId) -> u64 {
        self.pools[owner.index()].asked_bytes.get()
    }

    /// Takes this worker's requests to `owner`, one batch at a time, for as long as the worker runs.
    pub async fn send_requests(&self, owner: NodeId) {
        let pool = &self.pools[owner.index()];
        let mut grants = self
            .context
            .node()
            .objects
            .grants
            .get(&(owner, self.context.thread().id()))
            .map(|ring| ring.reader(self.context.thread()));
        loop {
            pool.serve_from_spare(self.context.node().gate.clears());
            if pool.requests.borrow().is_empty() {
                let requested = pin!(pool.requested.notified());
                if pool.spare.get().len == 0 {
                    requested.await;
                    continue;
                } else if let Either::Left(_) =
                    select(requested, self.context.thread().sleep(SPARE_LIFETIME)).await
                {
                    continue;
                }
            }
            let count = pool.requests.borrow().len().min(MAX_SIZES);
            let batch: Vec<_> = pool.requests.borrow_mut().drain(..count).collect();
            let sizes = batch.iter().map(|&(size, priority, _)| (size.bytes() as u64, priority));
            let grant = self.renew(owner, grants.as_mut(), sizes.collect()).await;
            for (index, (size, priority, answer)) in batch.into_iter().enumerate() {
                let offset =
                    grant.as_ref().map_err(|&lost| Refusal::Lost(lost)).and_then(|grant| {
                        grant.offsets[index].ok_or_else(|| {
                            let reserved =
                                priority.reserved_bytes(self.context.node().arenas.bytes(owner));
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
        let pool = &self.pools[owner.index()];
        let (returned, clears) = (pool.spare.take(), pool.clears.get());
        let grant = if let Some(grants) = grants {
            let expects_answer = !sizes.is_empty();
            self.announcer.announce(&Message::Allocate { owner, returned, clears, sizes }).await;
            if !expects_answer {
                return Ok(Grant::default());
            }
            grants.readable().await?;
            let grant = Grant::decode(grants.receive().expect("the ring is readable"));
            grants.acknowledge();
            grant
        } else {
            self.context.node().arenas.take_back(&[returned], clears);
            self.context.node().arenas.grant(&self.context.node().manager, &sizes)
        };
        // Whoever asked is inside the gate, so no clear can have come between.
        pool.clears.set(self.context.node().gate.clears());
        pool.spare.set(grant.spare);
        pool.is_roomy.set(grant.free_bytes > self.context.node().arenas.bytes(owner) / 2);
        Ok(grant)
    }
}
