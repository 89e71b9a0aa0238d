//! Variables of one word.

use crate::error::{Error, Unreachable};
use crate::ids::{Address, NodeId, Participant};
use crate::manager::{Channel, Region};
use crate::memory::WORD;
use crate::thread::{AckKey, Thread, Work, WorkId};

/// A word with a copy on each node. The copies agree only as far as threads push and pull them.
///
/// ```
/// # use loco_core::{*, objects::*};
/// # demonstrate(2, |channel| {
/// let variable = SharedVariable::new(channel)?;
/// # Ok(variable) }, async |thread, variable| {
///
/// // Once the channel is joined, on each node:
/// if thread.node() == NodeId(1) {
///     variable.store(thread, 7);
///     thread.wait_all(variable.broadcast(thread)).await?;
///     variable.store(thread, 8);
///     thread.wait(variable.pull(thread, NodeId(2))).await?;
///     assert_eq!(variable.load(thread), 7);
/// }
/// # Ok(()) });
/// ```
#[derive(Clone, Debug)]
pub struct SharedVariable {
    word: Region,
}

impl SharedVariable {
    /// A variable that starts at zero on each of the channel's nodes.
    pub fn new(channel: &Channel<'_>) -> Result<Self, Error> {
        Ok(Self { word: channel.region("word", WORD as u64)? })
    }

    /// This node's copy.
    #[inline]
    pub fn load(&self, thread: &Thread) -> u64 {
        thread.load(self.on(thread.node()))
    }

    /// Sets this node's copy.
    #[inline]
    pub fn store(&self, thread: &Thread, value: u64) {
        thread.store(self.on(thread.node()), value);
    }

    /// Sends this node's copy to `node`. It is read late: a store made before the push has been
    /// waited for may be sent instead.
    pub fn push(&self, thread: &Thread, node: NodeId) -> WorkId {
        thread.put_from(self.on(node), self.on(thread.node()), WORD)
    }

    /// Pushes to every other node. Not to this one, where it could undo a later store.
    pub fn broadcast(&self, thread: &Thread) -> AckKey {
        self.word
            .nodes()
            .iter()
            .filter(|&&node| node != thread.node())
            .map(|&node| self.push(thread, node))
            .collect()
    }

    /// Replaces this node's copy with that of `node`, by the end of a wait.
    pub fn pull(&self, thread: &Thread, node: NodeId) -> WorkId {
        thread.get_into(self.on(thread.node()), self.on(node), WORD)
    }

    #[inline]
    fn on(&self, node: NodeId) -> Address {
        self.word.at(node, 0)
    }
}

/// A shared variable that only one thread writes, so that its copies never conflict.
///
/// The methods that write panic on any other thread.
///
/// ```
/// # use loco_core::{*, objects::*};
/// # demonstrate(2, |channel| {
/// # let everyone = channel.manager().first_threads();
/// let variable = OwnedVariable::new(channel, everyone[0])?;
/// # Ok(variable) }, async |thread, variable| {
///
/// // Once the channel is joined, on each node:
/// if thread.id() == variable.owner() {
///     variable.store(thread, 7);
///     variable.broadcast(thread);
///     thread.wake(Participant { node: NodeId(2), thread: ThreadId(0) });
/// }
/// assert_eq!(variable.reached(thread, 1).await?, 7);
/// # Ok(()) });
/// ```
#[derive(Clone, Debug)]
pub struct OwnedVariable {
    variable: SharedVariable,
    owner: Participant,
}

impl OwnedVariable {
    /// A variable that starts at zero on each of the channel's nodes.
    pub fn new(channel: &Channel<'_>, owner: Participant) -> Result<Self, Error> {
        channel.require(owner.node)?;
        Ok(Self { variable: SharedVariable::new(channel)?, owner })
    }

    /// The thread that writes it.
    pub fn owner(&self) -> Participant {
        self.owner
    }

    /// This node's copy.
    #[inline]
    pub fn load(&self, thread: &Thread) -> u64 {
        self.variable.load(thread)
    }

    /// Sets the owner's copy.
    #[inline]
    pub fn store(&self, thread: &Thread, value: u64) {
        self.owned(thread).store(thread, value);
    }

    /// As [`SharedVariable::push`].
    pub fn push(&self, thread: &Thread, node: NodeId) -> WorkId {
        self.owned(thread).push(thread, node)
    }

    /// Sends the value that the owner's copy has now.
    pub(super) fn push_copy(&self, thread: &Thread, node: NodeId) {
        thread.put(self.owned(thread).on(node), &self.load(thread).to_ne_bytes());
    }

    /// As [`SharedVariable::broadcast`].
    pub fn broadcast(&self, thread: &Thread) -> AckKey {
        self.owned(thread).broadcast(thread)
    }

    /// Refreshes this node's copy from the owner's, and gives it. A pull and a push that cross may
    /// leave the older value, so use one or the other.
    pub async fn pull(&self, thread: &Thread) -> Result<u64, Unreachable> {
        if thread.node() != self.owner.node {
            thread.wait(self.variable.pull(thread, self.owner.node)).await?;
        }
        Ok(self.load(thread))
    }

    /// Waits until this node's copy is at least `target`, and gives it. The owner must
    /// [wake](Thread::wake) the waiter after its push.
    pub async fn reached(&self, thread: &Thread, target: u64) -> Result<u64, Unreachable> {
        let mut value = self.load(thread);
        while value < target {
            value = thread.changed(self.variable.on(thread.node()), value, self.owner.node).await?;
        }
        Ok(value)
    }

    #[inline]
    fn owned(&self, thread: &Thread) -> &SharedVariable {
        assert!(thread.id() == self.owner, "only its owner writes an owned variable");
        &self.variable
    }
}

/// A word on one node, which all nodes reach through remote atomics alone.
///
/// ```
/// # use loco_core::{*, objects::*};
/// # demonstrate(2, |channel| {
/// let next_id = AtomicVariable::new(channel, NodeId(2))?;
/// # Ok(next_id) }, async |thread, next_id| {
///
/// // Once the channel is joined, on each node:
/// let id = next_id.fetch_add(thread, 1).await?;
/// assert!(id < 2 && next_id.load(thread).await? > id);
/// # Ok(()) });
/// ```
#[derive(Clone, Debug)]
pub struct AtomicVariable {
    word: Region,
    home: NodeId,
}

impl AtomicVariable {
    /// A variable that starts at zero on `home`.
    pub fn new(channel: &Channel<'_>, home: NodeId) -> Result<Self, Error> {
        channel.require(home)?;
        let len = if channel.manager().node() == home { WORD as u64 } else { 0 };
        Ok(Self { word: channel.uneven_region("word", len)?, home })
    }

    /// The value. It is read by adding zero, since a get is not atomic against an atomic.
    pub fn load(&self, thread: &Thread) -> Work<u64> {
        self.fetch_add(thread, 0)
    }

    /// Adds, wrapping, and gives the earlier value.
    pub fn fetch_add(&self, thread: &Thread, amount: u64) -> Work<u64> {
        thread.fetch_add(self.word.at(self.home, 0), amount)
    }

    /// Sets the value to `new` if it is `expected`, and gives the earlier value.
    pub fn compare_swap(&self, thread: &Thread, expected: u64, new: u64) -> Work<u64> {
        thread.compare_swap(self.word.at(self.home, 0), expected, new)
    }
}
