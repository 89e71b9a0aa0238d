//! One partition's entries, as wide as its backups need.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashTable;

use crate::layout::{KIND_BITS, Location, MAX_BACKUPS, Slots};

/// Set in an entry's tag if its slot has an expiry. It is zero in a hash.
const VOLATILE: u32 = 1;

pub(super) enum Table {
    None(HashTable<Entry<0>>),
    One(HashTable<Entry<1>>),
    Two(HashTable<Entry<MAX_BACKUPS>>),
}

/// Evaluates `$body` with `$entries` bound to the table's entries, whatever their width.
macro_rules! with_entries {
    ($table:expr, |$entries:ident| $body:expr) => {
        match $table {
            Table::None($entries) => $body,
            Table::One($entries) => $body,
            Table::Two($entries) => $body,
        }
    };
}
pub(super) use with_entries;

pub(super) struct Entry<const BACKUPS: usize> {
    tag: [u8; 4],
    location: [u8; 6],
    /// When its key was last used, if keys are evicted.
    pub stamp: AtomicU8,
    backups: [[u8; 5]; BACKUPS],
}

const _: () = assert!(size_of::<Entry<0>>() == 11);

impl Default for Table {
    fn default() -> Self {
        Self::new(0, 0)
    }
}

impl Table {
    pub fn new(backups: usize, capacity: usize) -> Self {
        match backups {
            0 => Self::None(HashTable::with_capacity(capacity)),
            1 => Self::One(HashTable::with_capacity(capacity)),
            _ => Self::Two(HashTable::with_capacity(capacity)),
        }
    }

    pub fn backups(&self) -> usize {
        match self {
            Self::None(_) => 0,
            Self::One(_) => 1,
            Self::Two(_) => 2,
        }
    }

    pub fn len(&self) -> usize {
        with_entries!(self, |entries| entries.len())
    }

    #[inline]
    pub fn allocation(&self) -> usize {
        with_entries!(self, |entries| entries.allocation_size())
    }

    #[inline]
    pub fn insert(&mut self, tag: u32, slots: Slots, stamp: u8) {
        with_entries!(self, |entries| {
            entries.insert_unique(spread(tag), Entry::new(tag, slots, stamp), |entry| {
                spread(entry.tag())
            });
        })
    }

    #[inline]
    pub fn remove(&mut self, tag: u32, location: Location) -> Option<Slots> {
        with_entries!(self, |entries| {
            let (removed, _) =
                entries.find_entry(spread(tag), |entry| entry.is(tag, location)).ok()?.remove();
            if entries.len() < entries.capacity() / 8 {
                entries.shrink_to(entries.len() * 2, |entry| spread(entry.tag()));
            }
            Some(removed.slots())
        })
    }

    /// Gives other slots to the entry whose primary is at `location`.
    pub fn update(&mut self, tag: u32, location: Location, slots: Slots) {
        with_entries!(self, |entries| {
            let found = entries.find_mut(spread(tag), |entry| entry.is(tag, location));
            found.into_iter().for_each(|entry| entry.set(slots));
        })
    }

    /// Shows each entry's tag, slots and stamp.
    pub fn for_each(&self, mut visit: impl FnMut(u32, Slots, u8)) {
        with_entries!(self, |entries| {
            entries
                .iter()
                .for_each(|entry| visit(entry.tag(), entry.slots(), entry.stamp.load(Relaxed)))
        })
    }

    /// `| address above the first bucket: 52 bits | log2 of the buckets: 6 | bytes of an entry: 6 |`
    ///
    /// hashbrown offers no prefetch. It keeps its buckets in descending order, right below their
    /// control bytes. Should that change, this costs speed and nothing else.
    pub fn layout(&self) -> Option<u64> {
        with_entries!(self, |entries| {
            let bucket = entries.iter_buckets().next()?;
            let entry = entries.get_bucket(bucket)?;
            let end = std::ptr::from_ref(entry).addr() + (bucket + 1) * size_of_val(entry);
            Some(
                (end << 12 | (entries.num_buckets().ilog2() as usize) << 6 | size_of_val(entry))
                    as u64,
            )
        })
    }
}

/// Starts loading what a look-up of `tag` will touch, in a table of this [layout](Table::layout).
#[inline]
pub(super) fn prefetch(layout: u64, tag: u32) {
    let (end, entry_bytes) = ((layout >> 12) as usize, (layout & 63) as usize);
    let bucket = (spread(tag) & ((1 << (layout >> 6 & 63)) - 1)) as usize;
    loco_core::prefetch(end.wrapping_add(bucket));
    loco_core::prefetch(end.wrapping_sub((bucket + 1) * entry_bytes));
}

/// The table picks a bucket by a hash's low bits and filters by its high ones.
#[inline]
pub(super) fn spread(tag: u32) -> u64 {
    u64::from(tag) << 32 | u64::from(tag >> KIND_BITS)
}

/// Tells apart the databases, and in each the slots with an expiry and those without.
#[inline]
pub(super) fn kind(tag: u32, slots: Slots) -> usize {
    (tag | u32::from(slots.is_volatile)) as usize % (1 << KIND_BITS)
}

impl<const BACKUPS: usize> Entry<BACKUPS> {
    #[inline]
    pub fn new(tag: u32, slots: Slots, stamp: u8) -> Self {
        Self {
            tag: (tag | u32::from(slots.is_volatile)).to_le_bytes(),
            location: narrow(slots.primary.bits()),
            stamp: AtomicU8::new(stamp),
            backups: std::array::from_fn(|backup| narrow(slots.backups[backup])),
        }
    }

    pub fn set(&mut self, slots: Slots) {
        *self = Self::new(self.tag(), slots, *self.stamp.get_mut());
    }

    #[inline]
    pub fn is(&self, tag: u32, location: Location) -> bool {
        self.tag() == tag && self.location() == location
    }

    #[inline]
    pub fn tag(&self) -> u32 {
        u32::from_le_bytes(self.tag) & !VOLATILE
    }

    #[inline]
    pub fn location(&self) -> Location {
        Location::from_bits(widen(self.location))
    }

    #[inline]
    pub fn slots(&self) -> Slots {
        let mut slots = Slots::alone(self.location(), u32::from_le_bytes(self.tag) & VOLATILE != 0);
        slots.backups[..BACKUPS].copy_from_slice(&self.backups.map(widen));
        slots
    }
}

#[inline]
fn narrow<const N: usize>(word: u64) -> [u8; N] {
    *word.to_le_bytes().first_chunk().expect("a word is wider")
}

#[inline]
fn widen<const N: usize>(bytes: [u8; N]) -> u64 {
    let mut word = [0; 8];
    word[..N].copy_from_slice(&bytes);
    u64::from_le_bytes(word)
}
