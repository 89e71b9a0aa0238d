//! Giving an item straight to a client that waits for it.
//!
//! A push to an absent list and the pop that follows leave the store as it was. So if the list is absent at a moment
//! when both commands are under way, both can take effect then, with no lock and no commit. The producer *offers* its
//! item to one node. That node's first waiter reads the key, and takes the item if the key is absent. Otherwise the
//! producer makes an ordinary write.
//!
//! A producer does not wait long for a node that is busy, and its item must then not be taken as well as written. So
//! each worker has a word on each node, and one offer at a time there:
//!
//! ```text
//! | the number of the last offer that was settled: 63 bits | taken: 1 bit |
//! ```
//!
//! The waiter takes an offer, and the producer cancels it, with a compare-and-swap. Only the first succeeds. If the
//! waiter's node is lost before the producer knows, the push is in doubt, as a forwarded write would be.

use std::cell::Cell;
use std::pin::pin;
use std::rc::Rc;

use futures_util::future::{Either, select};
use loco_core::{NodeId, Participant, Unreachable};

use super::messenger::Messenger;
use super::wakeups::PATIENCE;
use crate::error::Error;
use crate::fault::Fault;
use crate::layout::Topic;
use crate::layout::envelope::{Head, Offered, Subject};
use crate::node::{GATE_POLL, Offer};
use crate::operation::{Context, Deadline, Key};

const MAX_ITEM_BYTES: usize = 16 << 10;
const TAKEN: u64 = 1;

/// One worker's.
pub(crate) struct Handoffs {
    context: Rc<Context>,
    messenger: Rc<Messenger>,
    last_number: Cell<u64>,
    /// By node: whether an offer is under way there.
    is_offering: [Cell<bool>; 1 << u8::BITS],
}

struct Offering<'h>(&'h Cell<bool>);

impl Handoffs {
    pub fn new(context: Rc<Context>, messenger: Rc<Messenger>) -> Self {
        let is_offering = [const { Cell::new(false) }; _];
        Self { context, messenger, last_number: Cell::new(0), is_offering }
    }

    /// Gives whether a waiter has taken the item. The only error is [`Error::InDoubt`].
    pub async fn offer(
        &self,
        key: &Key<'_>,
        item: &[u8],
        deadline: &Deadline,
    ) -> Result<bool, Error> {
        let Some(target) = self.target(key).filter(|_| item.len() <= MAX_ITEM_BYTES) else {
            return Ok(false);
        };
        let (thread, number) = (self.context.thread(), self.last_number.get() + 1);
        self.last_number.set(number);
        let _offering = Offering::new(&self.is_offering[target.node.index()]);
        let (head, body) =
            (Head::new(Subject::Offer, key.database()), Offered { number, key: key.bytes, item });
        let answer = self.messenger.call(target, head, &body.encode());
        let is_taken = match select(answer, thread.sleep(PATIENCE)).await {
            Either::Left((Some(answer), _)) => answer == [1],
            _ => {
                let cancelling =
                    pin!(async { Ok(self.settle(thread.id(), target.node, number, 0).await?) });
                deadline.limit(cancelling).await.map_err(|_| Error::InDoubt)?
            }
        };
        self.context.counters().handoffs.add(is_taken.into());
        Ok(is_taken)
    }

    /// For a waiter that has found its keys absent since it got `offer`. Gives whether the item is now its own.
    /// The only error is [`Error::InDoubt`].
    pub async fn take(&self, offer: Offer) -> Result<bool, Error> {
        if offer.epoch != self.context.node().epoch() || self.context.may_commit().is_err() {
            return Ok(false);
        }
        let taking = self.settle(offer.origin, self.context.thread().node(), offer.number, TAKEN);
        let is_taken = taking.await.map_err(|_| Error::InDoubt)?
            || self.context.has(Fault::TakesCancelledOffer);
        if is_taken {
            // Its producer may have stopped waiting.
            let _ = offer.taken.send(());
        }
        Ok(is_taken)
    }

    /// Waits until every offer is settled. Commits must be refused by now.
    pub async fn drain(&self) {
        while self.is_offering.iter().any(Cell::get) {
            self.context.thread().sleep(GATE_POLL).await;
        }
    }

    /// A worker that may have a waiter, if the key looks absent.
    fn target(&self, key: &Key<'_>) -> Option<Participant> {
        let looks_absent = self.context.index().lookup(key.hash).locations.is_empty();
        if !looks_absent || !self.messenger.can_call() || self.context.may_commit().is_err() {
            return None;
        }
        let topic = Topic::consumers(key.database(), key.bytes);
        let first = self.context.node().interests.in_rotation(topic).first().copied();
        first.filter(|&target| {
            !self.is_offering[target.node.index()].get() && self.messenger.has_room(target)
        })
    }

    /// Gives an offer this outcome, unless it has one or a later offer has. Gives whether it is then known as taken.
    async fn settle(
        &self,
        origin: Participant,
        node: NodeId,
        number: u64,
        outcome: u64,
    ) -> Result<bool, Unreachable> {
        let (thread, variable) =
            (self.context.thread(), &self.context.node().objects.offers[&(origin, node)]);
        let (mut word, settled) = (0, number << 1 | outcome);
        while word >> 1 < number {
            let found = variable.compare_swap(thread, word, settled).await?;
            word = if found == word { settled } else { found };
        }
        Ok(word == number << 1 | TAKEN)
    }
}

impl<'h> Offering<'h> {
    fn new(is_offering: &'h Cell<bool>) -> Self {
        is_offering.set(true);
        Self(is_offering)
    }
}

impl Drop for Offering<'_> {
    fn drop(&mut self) {
        self.0.set(false);
    }
}
