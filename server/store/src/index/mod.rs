//! This node's index of every slot in the cluster.
//!
//! An entry is 12 bytes: 32 bits of a [`KeyHash`], a [`Location`], and when the key was last used. Its
//! partition gives the rest of the hash and the nodes. With a backup it is 16, and says where that
//! copy is too. Each partition has a table of its own, so growing one stalls little.
//!
//! The paper keeps a counter in each entry, to notice a slot that was reused. Here each partition
//! counts its changes instead, which costs nothing a key: a reader that finds its key in none of
//! the slots that it looked up concludes so only if the partition has not changed since.
//!
//! | file | holds |
//! |---|---|
//! | `entry` | the words of an entry |
//! | `table` | one partition's entries, and searching them |
//! | `storage` | where the tables lie |
//! | `stale` | a table that has yet to be rewritten for a new placement or a flush |
//! | `totals` | the counts, bytes and digests of the entries |
//! | `shard` | a table with its totals, which is read without a lock |
//! | `lookup` | what a look-up finds |
//! | `partitions` | work on whole partitions |
//! | `watches` | counting the removals of watched keys |

mod entry;
mod lookup;
mod partitions;
mod shard;
mod stale;
mod storage;
mod table;
#[cfg(test)]
mod tests;
mod totals;
mod watches;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU8};

use smallvec::SmallVec;

use crate::eviction_policy::Eviction;
use crate::layout::{KeyHash, Location, Partition, Slots};
use crate::prefetch::{PIECE_BYTES, Prefetcher};
use entry::{Entry, key_of};
pub(crate) use lookup::{Lookup, Summary};
pub(crate) use shard::Generation;
use shard::{Shard, Shards};
pub(crate) use totals::Digest;
pub(crate) use watches::Watches;

/// The clock of stamps ticks when this share of the keys has been inserted anew.
const TICKS_A_TURNOVER: u64 = 16;

/// Clones share the index.
#[derive(Clone)]
pub(crate) struct Index(Arc<Shared>);

struct Shared {
    shards: Shards,
    /// The clock stands still unless this notes use.
    eviction: Eviction,
    clock: Clock,
}

#[derive(Default)]
struct Clock {
    now: AtomicU8,
    inserts_left: AtomicI64,
}

impl Index {
    pub fn new(eviction: Eviction) -> Self {
        Self(Arc::new(Shared { shards: Shards::new(), eviction, clock: Clock::default() }))
    }

    /// Starts loading what [`Index::prefetch`] needs to know.
    #[inline(always)]
    pub fn prefetch_head(&self, hash: KeyHash) {
        self.shard(hash.partition()).prefetch_head();
    }

    /// Starts loading what a look-up of `hash` will touch.
    #[inline(always)]
    pub fn prefetch(&self, hash: KeyHash, prefetcher: &mut Prefetcher) {
        prefetcher.add(self.shard(hash.partition()).home_address(hash.tag()), PIECE_BYTES);
    }

    /// Starts loading what adding or removing `hash` will touch, which moves the entries after it.
    #[inline]
    pub fn prefetch_for_change(&self, hash: KeyHash, prefetcher: &mut Prefetcher) {
        let home = self.shard(hash.partition()).home_address(hash.tag());
        prefetcher.add(home, PIECE_BYTES);
        prefetcher.add(home.wrapping_add(PIECE_BYTES), PIECE_BYTES);
        if let Some(totals) = self.0.shards.totals.get(hash.partition(), hash.database()) {
            loco_core::prefetch(std::ptr::from_ref(totals).addr());
        }
    }

    #[inline]
    pub fn lookup(&self, hash: KeyHash) -> Lookup {
        let (generation, locations) =
            self.shard(hash.partition()).find(hash.tag(), Entry::location);
        Lookup { locations, generation }
    }

    /// `is_use` renews the stamps of what it finds.
    #[inline(always)]
    pub fn summarize(&self, hash: KeyHash, is_use: bool, summary: &mut Summary) {
        let found = self.shard(hash.partition()).try_read(
            #[inline(always)]
            |table| table.first(key_of(hash.tag())),
        );
        let Some((generation, (first, has_more))) = found else {
            return self.summarize_locked(hash, is_use, summary);
        };
        match first {
            Some(entry) if has_more || (is_use && entry.stamp() != self.now()) => {
                self.summarize_locked(hash, is_use, summary)
            }
            Some(entry) => {
                *summary =
                    Summary { generation, longest: entry.slots(), count: 1, has_renewed: false }
            }
            None => *summary = Summary { generation, ..Summary::default() },
        }
    }

    /// All copies of the slot that is at `primary`.
    pub fn slots(&self, hash: KeyHash, primary: Location) -> Option<Slots> {
        self.entries(hash).into_iter().find(|slots| slots.primary == primary)
    }

    /// All entries of one hash.
    pub fn entries(&self, hash: KeyHash) -> SmallVec<[Slots; 1]> {
        self.shard(hash.partition()).find(hash.tag(), Entry::slots).1
    }

    /// Whether the partition is still as it was at a look-up.
    #[inline]
    pub fn is_current(&self, hash: KeyHash, generation: Generation) -> bool {
        self.shard(hash.partition()).generation() == generation
    }

    pub fn add(&self, hash: KeyHash, slots: Slots) {
        self.shard(hash.partition()).lock().insert(hash.tag(), slots, self.now());
        let clock = &self.0.clock;
        if self.0.eviction.notes_use()
            && !hash.is_page()
            && clock.inserts_left.fetch_sub(1, Relaxed) == 0
        {
            clock.now.fetch_add(1, Relaxed);
            clock.inserts_left.store((self.len() / TICKS_A_TURNOVER) as i64, Relaxed);
        }
    }

    /// Notes that the slot at `from` has moved or has other backups. Its key does not count as used.
    pub fn relocate(&self, hash: KeyHash, from: Location, slots: Slots) {
        self.shard(hash.partition()).lock().update(hash.tag(), from, slots);
    }

    /// Gives whether it had the slot.
    pub fn remove(&self, hash: KeyHash, location: Location) -> bool {
        self.shard(hash.partition()).lock().remove(hash.tag(), location)
    }

    /// How many keys there are.
    pub fn len(&self) -> u64 {
        let keys = |partition| {
            let locked = self.shard(partition).lock();
            locked.len() as u64 - self.pages_in(partition, None)
        };
        Partition::all().map(keys).sum()
    }

    pub fn bytes(&self) -> u64 {
        let tables = Partition::all().map(|partition| self.shard(partition).shape().bytes());
        let totals = self.0.shards.totals.by_database().map(size_of_val);
        (size_of::<Shared>() + tables.chain(totals).sum::<usize>()) as u64
    }

    #[cold]
    fn summarize_locked(&self, hash: KeyHash, is_use: bool, summary: &mut Summary) {
        let (shard, now) = (self.shard(hash.partition()), self.now());
        let locked = shard.lock();
        *summary = Summary { generation: shard.generation(), ..Summary::default() };
        locked.view(|view| {
            for entry in view.find(key_of(hash.tag())) {
                summary.count += 1;
                summary.has_renewed |= is_use && entry.stamp() != now;
                if entry.location().capacity() > summary.longest.primary.capacity() {
                    summary.longest = entry.slots();
                }
            }
        });
        if summary.has_renewed {
            locked.set_stamps(hash.tag(), now);
        }
    }

    #[inline]
    fn shard(&self, partition: Partition) -> Shard<'_> {
        self.0.shards.of(partition)
    }

    #[inline]
    fn now(&self) -> u8 {
        self.0.clock.now.load(Relaxed)
    }

    fn age_of(&self, stamp: u8) -> u8 {
        self.now().wrapping_sub(stamp)
    }
}
