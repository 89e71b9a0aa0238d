//! What a writer does when a node refuses it slots.
//!
//! If the node has enough bytes, in holes that are too small, the writer asks it to compact and
//! tries again. Only a lack of bytes is [`Error::Full`], and only for that does a cache evict.

use std::time::Duration;

use loco_core::{NodeId, Unreachable};

use super::message::Message;
use super::slot::Size;
use super::supply::Refusal;
use super::{Error, Worker};

/// The pause between attempts doubles, from the one to the other.
const FIRST_PAUSE: Duration = Duration::from_micros(250);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);
/// Making a hole is part of a write's own work. Out of small keys, that takes about this long a byte.
const ALLOWANCE_A_HOLE_BYTE_NS: u64 = 250;
/// A write gets this many more attempts, even if they take longer than the timeout.
const MIN_ATTEMPTS: usize = 8;
/// With no key left to evict, a writer tries this often while others' spares return.
const EMPTY_ATTEMPTS: usize = 20;

/// The slots that one operation needs and was refused.
#[derive(Default)]
pub(super) struct Shortage {
    lost: Option<Unreachable>,
    nodes: Vec<NodeShortage>,
}

struct NodeShortage {
    node: NodeId,
    refused_bytes: u64,
    available_bytes: u64,
}

impl Shortage {
    #[cold]
    pub fn add(&mut self, node: NodeId, size: Size, refusal: Refusal) {
        let available_bytes = match refusal {
            Refusal::Lost(lost) => return self.lost = Some(lost),
            Refusal::NoHole { available_bytes } => available_bytes,
        };
        let short = match self.nodes.iter().position(|short| short.node == node) {
            Some(place) => &mut self.nodes[place],
            None => self.nodes.push_mut(NodeShortage { node, refused_bytes: 0, available_bytes }),
        };
        short.refused_bytes += size.bytes() as u64;
        short.available_bytes = short.available_bytes.min(available_bytes);
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.lost.is_none() && self.nodes.is_empty()
    }

    /// Gives the operation's error, and starts what may help its next attempt. That will ask each
    /// node for `needed_on` it.
    pub async fn report(self, worker: &Worker, needed_on: impl Fn(NodeId) -> u64) -> Error {
        if let Some(lost) = self.lost {
            return lost.into();
        }
        let lacking =
            |short: &NodeShortage| short.refused_bytes.saturating_sub(short.available_bytes);
        let worst = self.nodes.iter().max_by_key(|short| lacking(short)).expect("it is not empty");
        if lacking(worst) > 0 {
            let supply = &worker.0.supplies[worst.node.index()];
            supply.lacking_bytes.update(|bytes| bytes.max(lacking(worst)));
            return Error::Full(worst.node);
        }
        for &NodeShortage { node, .. } in &self.nodes {
            let bytes = needed_on(node);
            worker.0.supplies[node.index()].asked_bytes.set(bytes);
            worker.announce(&Message::Compact { owner: node, bytes }).await;
        }
        // To the library's callers, any lack of room is `Full`.
        (if worker.node().is_recoverable() { Error::Compacting } else { Error::Full })(worst.node)
    }
}

impl Worker {
    /// Repeats a write for as long as its outcome is a lack of room that can be mended.
    pub async fn retry_with_room<T>(
        &self,
        mut outcome: Result<T, Error>,
        mut attempt: impl AsyncFnMut() -> Result<T, Error>,
    ) -> Result<T, Error> {
        // The attempts' own work puts the command's deadline off, so this needs a bound of its own.
        let mut give_up_at = self.thread().now() + self.node().options.timeout;
        let (mut pause, mut attempts, mut fruitless) = (FIRST_PAUSE, 0, 0);
        let mut allowed_bytes = 0;
        loop {
            if let Err(Error::Compacting(node)) = outcome {
                let more =
                    self.0.supplies[node.index()].asked_bytes.get().saturating_sub(allowed_bytes);
                let allowance = Duration::from_nanos(more * ALLOWANCE_A_HOLE_BYTE_NS);
                self.postpone(allowance);
                (give_up_at, allowed_bytes) = (give_up_at + allowance, allowed_bytes + more);
            }
            let is_late = attempts >= MIN_ATTEMPTS && self.thread().now() >= give_up_at;
            let must_wait = match outcome {
                Err(Error::Compacting(_)) if !is_late => true,
                Err(Error::Full(node))
                    if self.node().options.evicts && fruitless < EMPTY_ATTEMPTS =>
                {
                    if is_late {
                        return Err(Error::TimedOut);
                    }
                    let (started, is_empty) = (self.thread().now(), !self.evict(node).await?);
                    // Only the first, which frees all that was lacking, or other writers could keep this going.
                    if attempts == 0 {
                        give_up_at += self.thread().now() - started;
                    }
                    fruitless += usize::from(is_empty);
                    is_empty
                }
                outcome => return outcome,
            };
            if must_wait {
                self.thread().sleep(pause).await;
                pause = LONGEST_PAUSE.min(2 * pause);
            }
            (outcome, attempts) = (attempt().await, attempts + 1);
        }
    }
}
