//! Values longer than a word, whose readers tell a torn copy by its checksum.

use twox_hash::XxHash3_64;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::buffer::Buffer;
use crate::error::{Error, Unreachable};
use crate::ids::{Address, NodeId, Participant};
use crate::manager::{Channel, Region};
use crate::memory::WORD;
use crate::thread::{Thread, WorkId};

const LONG_BYTES: usize = 2 << 10;

/// The same hash by another crate, which finds the CPU's widest vectors at run time.
#[inline(never)]
fn long_hash(bytes: &[u8], seed: u64) -> u64 {
    XxHash3_64::oneshot_with_seed(seed, bytes)
}

/// Computes the word that validates some bytes at one place in network memory.
///
/// ```text
/// | checksum: 62 bits | tag: 2 bits |
/// ```
///
/// The checksum is seeded with the cluster's secret and masked by the place, so neither bytes that a user
/// chose nor an image that belongs elsewhere can pass. The tag is the caller's. Sharing a word
/// with the checksum, it is never torn from it, and changing it takes one put of one word.
#[derive(Clone, Copy, Debug)]
pub struct Seal {
    seed: u64,
}

impl Seal {
    /// The bits of a seal word that hold the tag.
    pub const TAG_MASK: u64 = 0b11;

    /// The seal that all participants of `channel` share.
    pub fn new(channel: &Channel<'_>) -> Self {
        Self { seed: channel.manager().secret_seed(channel.name()) }
    }

    /// The seal word of `bytes` at `place`, with a tag of zero.
    #[inline]
    pub fn word(self, place: Address, bytes: &[u8]) -> u64 {
        Self::at(place, self.checksum(bytes))
    }

    /// The part of a seal word that is the same in every place, so that several copies need one hash.
    #[inline]
    #[doc(hidden)]
    pub fn checksum(self, bytes: &[u8]) -> u64 {
        let hash = if bytes.len() > LONG_BYTES {
            long_hash(bytes, self.seed)
        } else {
            xxh3_64_with_seed(bytes, self.seed)
        };
        hash & !Self::TAG_MASK
    }

    /// Turns a [checksum](Seal::checksum) into the seal word for `place`, and that word back into the
    /// checksum. The tag stays as it is.
    #[inline]
    #[doc(hidden)]
    pub fn at(place: Address, word: u64) -> u64 {
        let place = place.offset << 8 | u64::from(place.node.0);
        word ^ place.wrapping_mul(0x9e37_79b9_7f4a_7c15) << Self::TAG_MASK.count_ones()
    }

    /// Whether `word`, whatever its tag, is the seal word of `bytes` at `place`.
    #[inline]
    pub fn matches(self, word: u64, place: Address, bytes: &[u8]) -> bool {
        word & !Self::TAG_MASK == self.word(place, bytes)
    }
}

/// A byte string that one thread writes, with a copy on each node: the paper's mixed-size value.
///
/// ```text
/// | seal: u64 | length: u64 | bytes | padding to a word |
/// ```
///
/// ```
/// # use loco_core::{*, objects::*};
/// # demonstrate(2, |channel| {
/// # let everyone = channel.manager().first_threads();
/// let value = ChecksummedValue::new(channel, everyone[0], 100)?;
/// # Ok(value) }, async |thread, value| {
///
/// // Once the channel is joined, on each node:
/// if thread.node() == NodeId(1) {
///     value.store(thread, b"longer than a word");
/// }
/// let bytes = loop {
///     if let Some(bytes) = value.fetch(thread).await? {
///         break bytes;
///     }
/// };
/// assert_eq!(*bytes, b"longer than a word");
/// # Ok(()) });
/// ```
#[derive(Clone, Debug)]
pub struct ChecksummedValue {
    image: Region,
    seal: Seal,
    owner: Participant,
    capacity: usize,
}

const HEADER_BYTES: usize = 2 * WORD;

impl ChecksummedValue {
    /// A value of up to `capacity` bytes. It cannot be read before its first store.
    pub fn new(channel: &Channel<'_>, owner: Participant, capacity: usize) -> Result<Self, Error> {
        channel.require(owner.node)?;
        let image = channel.region("image", image_len(capacity) as u64)?;
        Ok(Self { image, seal: Seal::new(channel), owner, capacity })
    }

    /// Sets the owner's copy.
    ///
    /// # Panics
    /// On any thread but the owner, or if `bytes` exceed the capacity.
    pub fn store(&self, thread: &Thread, bytes: &[u8]) {
        assert!(thread.id() == self.owner, "only its owner writes a checksummed value");
        assert!(bytes.len() <= self.capacity, "the value exceeds its capacity");
        let mut image = Buffer::new();
        image.extend_from_slice(&[0; WORD]);
        image.extend_from_slice(&(bytes.len() as u64).to_ne_bytes());
        image.extend_from_slice(bytes);
        let seal = self.seal.word(self.home(), &image[WORD..]);
        image[..WORD].copy_from_slice(&seal.to_ne_bytes());
        image.resize(image_len(bytes.len()), 0);
        thread.write(self.home(), &image);
    }

    /// Sends the owner's copy to `node`. A store before the push has been waited for can tear it.
    pub fn push(&self, thread: &Thread, node: NodeId) -> WorkId {
        let len = thread.load(self.image.at(self.owner.node, WORD as u64));
        thread.put_from(self.image.at(node, 0), self.home(), image_len(len as usize))
    }

    /// Replaces this node's copy with the owner's, by the end of a wait. A store meanwhile can tear it.
    pub fn pull(&self, thread: &Thread) -> WorkId {
        thread.get_into(self.image.at(thread.node(), 0), self.home(), image_len(self.capacity))
    }

    /// This node's copy, or `None` if it is torn or was never written.
    pub fn load(&self, thread: &Thread) -> Option<Buffer> {
        self.open(thread.read(self.image.at(thread.node(), 0), image_len(self.capacity)))
    }

    /// The owner's copy, or `None` if it is torn or was never written.
    pub async fn fetch(&self, thread: &Thread) -> Result<Option<Buffer>, Unreachable> {
        Ok(self.open(thread.get(self.home(), image_len(self.capacity)).await?))
    }

    fn open(&self, mut image: Buffer) -> Option<Buffer> {
        let [seal, len] = image.as_chunks().0.first_chunk()?.map(u64::from_ne_bytes);
        let end = HEADER_BYTES.checked_add(len as usize)?;
        if !self.seal.matches(seal, self.home(), image.get(WORD..end)?) {
            return None;
        }
        image.truncate(end);
        image.drain(..HEADER_BYTES);
        Some(image)
    }

    fn home(&self) -> Address {
        self.image.at(self.owner.node, 0)
    }
}

fn image_len(bytes: usize) -> usize {
    HEADER_BYTES + bytes.next_multiple_of(WORD)
}
