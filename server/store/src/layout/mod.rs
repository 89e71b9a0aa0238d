//! What all nodes must agree on: where a key lives, and the bytes that they write to each other.
//! A change here needs a new [`LAYOUT_VERSION`].
//!
//! | file | holds |
//! |---|---|
//! | `words` | the encoding that the others share |
//! | `key_hash` | a key's database, partition and hash |
//! | `geometry` | how many locks there are, and how large the rings are |
//! | `placement` | which nodes have a partition's copies in an epoch |
//! | `route` | the same, as a table for the data path |
//! | `location` | where a slot is, and how large |
//! | `extent` | memory as a node grants it |
//! | `pages` | what ties a long value's pages to its root |
//! | `item` | what a slot holds |
//! | `stored_item` | the same, as files store it |
//! | `slot` | the bytes of a key and its value |
//! | `record` | redo records |
//! | `wal` | the entries of the write-ahead log |
//! | `index_change` | the entries of index logs |
//! | `topic` | what a worker may ask to hear of |
//! | `message` | what writers tell trackers |
//! | `forwarded` | what workers tell each other about forwarded writes |
//! | `envelope` | whatever else they tell each other |

pub(crate) mod envelope;
mod extent;
pub(crate) mod forwarded;
mod geometry;
mod index_change;
mod item;
mod key_hash;
mod location;
mod message;
mod pages;
mod placement;
pub(crate) mod record;
mod route;
pub(crate) mod slot;
mod stored_item;
mod topic;
pub(crate) mod wal;
pub(crate) mod words;

pub use extent::Priority;
pub(crate) use extent::{Extent, Grant};
pub use geometry::Geometry;
pub(crate) use index_change::IndexChange;
pub use item::{Attributes, Encoding, Item, Part, ValueType};
pub use key_hash::{Database, PARTITIONS, Partition};
pub(crate) use key_hash::{KIND_BITS, KeyHash};
pub(crate) use location::{Location, MAX_ARENA_BYTES, Size, Slots};
pub(crate) use message::{MAX_FREED, MAX_SIZES, Message, RingKind};
pub(crate) use pages::NAME_BYTES;
pub use pages::{PageName, RootHead, ValueId};
pub(crate) use placement::MAX_BACKUPS;
pub use placement::{Condition, Epoch, Placement, Replica};
pub(crate) use route::{PartitionMap, Route};
pub use topic::Topic;
pub(crate) use topic::{MAX_PREFIX_BYTES, TopicKind};

/// Covers slots, records, messages, hashing, and the network objects that a node builds.
pub(crate) const LAYOUT_VERSION: u32 = 9;
