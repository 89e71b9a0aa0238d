//! Values longer than a word, whose readers tell a torn copy by two guards.

use crate::buffer::Buffer;
use crate::bug::Bug;
use crate::error::{Error, Unreachable};
use crate::ids::{Address, NodeId, Participant};
use crate::manager::{Channel, Region};
use crate::memory::WORD;
use crate::thread::Thread;

/// A value of fixed length that one thread writes, with a copy on each node.
///
/// ```text
/// | leading guard: u64 | bytes | padding to a word | trailing guard: u64 |
/// ```
///
/// The writer raises the leading guard, writes the bytes, and then makes the trailing guard equal.
/// A reader goes the other way, and accepts the bytes if the guards are equal. Unlike a
/// [`ChecksummedValue`](super::ChecksummedValue) this hashes nothing and leaves nothing to chance,
/// but it takes three puts with [fences](Thread::put_fence) between, since the words of one may land
/// in any order.
///
/// ```
/// # use loco_core::{*, objects::*};
/// # demonstrate(2, |channel| {
/// # let everyone = channel.manager().first_threads();
/// let value = GuardedValue::new(channel, everyone[0], 20)?;
/// # Ok(value) }, async |thread, value| {
///
/// // Once the channel is joined, on each node:
/// if thread.node() == NodeId(1) {
///     value.publish(thread, &[7; 20]);
/// }
/// assert!(value.load(thread).is_none_or(|bytes| *bytes == [0; 20] || *bytes == [7; 20]));
/// # Ok(()) });
/// ```
#[derive(Clone, Debug)]
pub struct GuardedValue {
    image: Region,
    owner: Participant,
    len: usize,
}

impl GuardedValue {
    /// A value of `len` bytes, all zero at first.
    pub fn new(channel: &Channel<'_>, owner: Participant, len: usize) -> Result<Self, Error> {
        channel.require(owner.node)?;
        Ok(Self {
            image: channel.region("image", (len.next_multiple_of(WORD) + 2 * WORD) as u64)?,
            owner,
            len,
        })
    }

    /// Sets the owner's copy, and sends the value to every other node.
    ///
    /// # Panics
    /// On any thread but the owner, or if `bytes` have another length than the value.
    pub fn publish(&self, thread: &Thread, bytes: &[u8]) {
        assert!(thread.id() == self.owner, "only its owner writes a guarded value");
        assert!(bytes.len() == self.len, "a guarded value keeps its length");
        let guard = (thread.load(self.parts(thread.node())[0]) + 1).to_ne_bytes();
        let mut padded = Buffer::new();
        padded.extend_from_slice(bytes);
        padded.resize(self.padded_len(), 0);
        for &node in self.image.nodes() {
            let [leading, data, trailing] = self.parts(node);
            if node == thread.node() {
                thread.write(leading, &guard);
                thread.write(data, &padded);
                thread.write(trailing, &guard);
                continue;
            }
            // Without the fences the node's CPU could see equal guards around a torn value.
            thread.put(leading, &guard);
            thread.put_fence(node);
            thread.put(data, &padded);
            thread.put_fence(node);
            thread.put(trailing, &guard);
        }
    }

    /// This node's copy, or `None` if it is being written.
    pub fn load(&self, thread: &Thread) -> Option<Buffer> {
        let [mut last, data, mut first] = self.parts(thread.node());
        if thread.has_bug(Bug::GuardsInWrongOrder) {
            (first, last) = (last, first);
        }
        // In the writer's order, a reader could overtake it on the data and be overtaken again.
        let (before, bytes) = (thread.load(first), thread.read(data, self.padded_len()));
        (thread.load(last) == before).then(|| self.unpadded(bytes))
    }

    /// The owner's copy, or `None` if it is being written. It takes three round trips.
    pub async fn fetch(&self, thread: &Thread) -> Result<Option<Buffer>, Unreachable> {
        let [leading, data, trailing] = self.parts(self.owner.node);
        // One at a time, since a get may overtake a get.
        let before = thread.get(trailing, WORD).await?;
        let bytes = thread.get(data, self.padded_len()).await?;
        Ok((*thread.get(leading, WORD).await? == *before).then(|| self.unpadded(bytes)))
    }

    fn parts(&self, node: NodeId) -> [Address; 3] {
        [0, WORD, WORD + self.padded_len()].map(|offset| self.image.at(node, offset as u64))
    }

    fn padded_len(&self) -> usize {
        self.len.next_multiple_of(WORD)
    }

    fn unpadded(&self, mut bytes: Buffer) -> Buffer {
        bytes.truncate(self.len);
        bytes
    }
}
