//! What the store holds in memory while it runs a command.

use std::borrow::Cow;

use loco_core::FabricKind;
use locokv_store::{Change, Entry, Key, Load, MAX_IMAGE_BYTES};

/// The most that the values of one command may come to, counting a key as often as it is named.
pub const MAX_LOAD_BYTES: usize = 1 << 30;

/// What a command makes of one argument before it reaches the store, such as a [`Key`] in a vector
/// that has doubled.
pub const ARGUMENT_BYTES: usize = 2 * size_of::<Key<'_>>();
/// A key's entry, the head of its slot, and the gets in flight.
pub(crate) const READ_KEY_BYTES: usize = 768;
/// Those, and its lock, its mutation and its part of the redo record.
const WRITE_KEY_BYTES: usize = 1280;

/// A changed page's mutation, and its part of the redo record.
const WRITE_PAGE_BYTES: usize = 512;
/// How much more than their look-ups say an operation's values may come to, with nothing reserved.
pub const SLACK_BYTES: usize = 16 << 10;

/// How many copies of a value a commit makes.
#[derive(Clone, Copy)]
pub struct CommitCost {
    /// The slot's image, and a put's copy for each node that this CPU does not reach.
    written: usize,
    /// The redo record, in a buffer that has doubled, and a put's copy for each such node.
    recorded: usize,
}

/// What an operation on `keys` holds once it has read them, judging by their last look-up.
#[inline]
pub fn load_bytes(keys: &[Key<'_>], load: Load, writes: bool) -> usize {
    let (fixed, copies) = if writes { (WRITE_KEY_BYTES, 4) } else { (READ_KEY_BYTES, 1) };
    let heads: usize = keys.iter().map(|key| fixed + copies * key.bytes().len()).sum();
    heads
        + match (load, keys) {
            (Load::Presence, _) => 0,
            (_, [key]) => key.size_hint(),
            (_, keys) => Key::total_size_hint(keys),
        }
}

impl CommitCost {
    pub fn new(cluster: &loco_core::Config, copies: usize) -> Self {
        let nodes = cluster.nodes().len();
        let remote = match cluster.fabric {
            FabricKind::Shm => 0,
            FabricKind::Tcp => nodes - 1,
            _ => nodes,
        };
        Self { written: 1 + remote.min(copies), recorded: 2 + remote }
    }

    /// What the change to `entry` holds until it is committed.
    #[inline]
    pub fn bytes(self, entry: &mut Entry<'_>) -> usize {
        let is_recorded = entry.len() <= MAX_IMAGE_BYTES && entry.version().is_some();
        let value = match entry.change_mut() {
            Change::Set(value, _) => value,
            Change::Paged(paged) => {
                let (pages, bytes) = paged.size();
                let recorded = paged.overwriting_bytes() * self.recorded;
                return pages * WRITE_PAGE_BYTES + bytes * self.written + recorded;
            }
            Change::None | Change::Delete => return 0,
        };
        let owned = if let Cow::Owned(value) = value { value.capacity() } else { 0 };
        owned + value.len() * (self.written + if is_recorded { self.recorded } else { 0 })
    }
}
