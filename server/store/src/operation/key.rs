//! Keys, hashed and routed.

use loco_core::NodeId;
use loco_core::objects::LockId;

use crate::error::Error;
use crate::index::Summary;
use crate::layout::slot::{self, Load, Name};
use crate::layout::{Condition, Database, KeyHash, Location, Partition, Route};
use crate::limits::MAX_KEY_BYTES;

/// A key, with what has been worked out about it. [`Worker::key`](crate::Worker::key) makes one.
#[derive(Clone, Debug)]
pub struct Key<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) hash: KeyHash,
    pub(crate) route: Route,
    /// Made ahead of time, and used only while it is current.
    pub(crate) lookup: Summary,
    /// The longest slot whose value may be fetched.
    pub(crate) fetch_limit: u32,
    pub(crate) planned_use: Use,
    /// Whether its operation's caller may be suspended while it looks at pages.
    pub(crate) may_wait: bool,
    /// Whether the log is stalled behind its last write, so that nobody may learn of that.
    pub(crate) is_undurable: bool,
}

/// What a key is looked up for, which says what is worth loading into the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    Read,
    Write,
    /// A write of one key that loads no value. If it is forwarded, it needs no look-up.
    BlindWrite,
}

/// Some keys, each once and in the order in which their locks must be taken.
pub(crate) struct KeySet<'a> {
    pub distinct: Vec<&'a Key<'a>>,
    /// For each key as it was given, its place among the distinct ones.
    pub places: Vec<usize>,
}

#[doc(hidden)]
impl<'a> Key<'a> {
    #[inline]
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// Keys that differ in this are different keys. It is fit for a hash table.
    #[inline]
    pub fn hash(&self) -> u64 {
        self.hash.mixed()
    }

    #[inline]
    pub fn database(&self) -> Database {
        self.hash.database()
    }

    /// The sum of [`Key::size_hint`], counting each key once.
    pub fn distinct_size_hint(keys: &[Self]) -> usize {
        let mut sizes: Vec<_> = keys.iter().map(|key| (key.hash, key.size_hint())).collect();
        sizes.sort_unstable();
        sizes.dedup();
        sizes.iter().map(|(_, size)| size).sum()
    }

    /// The most that a read fetches, unless the key moves after its last look-up. Zero if it is absent.
    #[inline]
    pub fn size_hint(&self) -> usize {
        self.lookup.longest.primary.capacity()
    }

    /// False if [`Worker::plan_use`](crate::Worker::plan_use) has found none to be needed.
    #[inline]
    pub fn needs_lookup(&self) -> bool {
        self.planned_use != Use::BlindWrite
    }

    #[inline]
    pub fn partition(&self) -> Partition {
        self.hash.partition()
    }

    /// The primary, then the backups.
    #[inline]
    pub fn nodes(&self) -> &[NodeId] {
        self.route.nodes()
    }

    #[inline]
    pub fn primary(&self) -> NodeId {
        self.route.primary()
    }

    #[inline]
    pub fn lock(&self) -> LockId {
        self.route.lock_of(self.hash)
    }

    #[inline]
    pub(crate) fn name(&self) -> Name<'a> {
        Name { database: self.database(), is_page: self.hash.is_page(), key: self.bytes }
    }

    /// Lets a write of these keys suspend its `decide` while that waits for pages. Otherwise the write
    /// fails with [`Error::MustWait`] unless they are few and this CPU reaches them.
    pub fn allow_waiting(keys: &mut [Self]) {
        keys.iter_mut().for_each(|key| key.may_wait = true);
    }

    #[inline]
    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.bytes.len() > MAX_KEY_BYTES {
            Err(Error::KeyTooLong)
        } else if self.is_undurable {
            Err(Error::Undurable)
        } else {
            self.route.condition.check()
        }
    }

    /// Lets the key be written although its partition is still loading.
    pub(crate) fn for_loading(mut self) -> Self {
        if let Condition::Loading(_) = self.route.condition {
            (self.route.condition, self.route.is_loading, self.is_undurable) =
                (Condition::Serving, true, false);
        }
        self
    }

    /// Makes loading these keys fail with [`Error::Outgrown`] rather than fetch more than their last
    /// look-ups say and `slack_bytes` between them.
    #[inline]
    pub fn limit_fetches(keys: &mut [Self], slack_bytes: usize) {
        let slack = slack_bytes / keys.len().max(1);
        keys.iter_mut().for_each(|key| {
            key.fetch_limit = (key.size_hint() + slack).try_into().unwrap_or(u32::MAX)
        });
    }

    /// Only a slot's head is fetched if its value is past the limit.
    #[inline]
    pub(crate) fn fetch_len(&self, location: Location, load: Load) -> usize {
        let load =
            if location.capacity() > self.fetch_limit as usize { Load::Presence } else { load };
        slot::fetch_len(location, self.bytes, load)
    }

    /// The sum of [`Key::size_hint`]. A key that is given twice counts once, unless the sum is small.
    pub fn total_size_hint(keys: &[Self]) -> usize {
        let sum = keys.iter().map(Key::size_hint).sum();
        if sum < 64 << 10 { sum } else { Self::distinct_size_hint(keys) }
    }
}

impl<'a> KeySet<'a> {
    pub fn new(keys: &'a [Key<'a>]) -> Result<Self, Error> {
        keys.iter().try_for_each(Key::check)?;
        let mut order: Vec<_> = (0..keys.len()).collect();
        order.sort_unstable_by_key(|&index| {
            (keys[index].primary(), keys[index].hash, keys[index].bytes)
        });
        let mut set =
            Self { distinct: Vec::with_capacity(keys.len()), places: vec![0; keys.len()] };
        for index in order {
            if set
                .distinct
                .last()
                .is_none_or(|last| (last.hash, last.bytes) != (keys[index].hash, keys[index].bytes))
            {
                set.distinct.push(&keys[index]);
            }
            set.places[index] = set.distinct.len() - 1;
        }
        Ok(set)
    }
}
