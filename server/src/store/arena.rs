//! Which parts of this node's arena are free.
//!
//! Allocation is best fit, and freed neighbours merge, so memory freed at one size serves any
//! other. Only free extents are recorded, and outside the arena: a slot in use costs nothing here,
//! and no remote write can damage the records.

use std::collections::{BTreeMap, BTreeSet};

use super::slot::Location;

/// The most that a writer is granted beyond what it asked for.
const MAX_SPARE_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Extent {
    pub offset: u64,
    pub len: u64,
}

/// The answer to a request for slots.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Grant {
    /// For each size asked for, where it lies. `None` if there was no room.
    pub offsets: Vec<Option<u64>>,
    /// Memory that the writer may cut more slots from, without asking.
    pub spare: Extent,
}

pub(super) struct Arena {
    capacity: u64,
    free_bytes: u64,
    by_offset: BTreeMap<u64, u64>,
    by_len: BTreeSet<(u64, u64)>,
    clears: u64,
}

impl From<Location> for Extent {
    fn from(location: Location) -> Self {
        Self { offset: location.offset(), len: location.capacity() as u64 }
    }
}

impl Extent {
    /// Cuts `len` bytes off the front, and gives their offset.
    pub fn cut(&mut self, len: u64) -> Option<u64> {
        self.len = self.len.checked_sub(len)?;
        self.offset += len;
        Some(self.offset - len)
    }
}

impl Arena {
    pub fn new(capacity: u64) -> Self {
        Self::holding(capacity, std::iter::empty(), 0)
    }

    pub fn used_bytes(&self) -> u64 {
        self.capacity - self.free_bytes
    }

    pub fn grant(&mut self, sizes: &[u64]) -> Grant {
        let offsets =
            sizes.iter().map(|&len| self.take(len, len).map(|extent| extent.offset)).collect();
        // Spares shrink with the free memory, so that they never cause a refusal worth the name.
        let most = MAX_SPARE_BYTES.min(self.free_bytes / 256) & !7;
        let least = sizes.last().map_or(u64::MAX, |len| len * 8);
        let spare = if least <= most { self.take(least, most) } else { None };
        Grant { offsets, spare: spare.unwrap_or_default() }
    }

    /// Takes back a slot or a spare, unless the arena has been cleared since it was granted.
    pub fn take_back(&mut self, extent: Extent, clears: u64) {
        if clears == self.clears && extent.len > 0 {
            self.free(extent);
        }
    }

    fn free(&mut self, Extent { mut offset, mut len }: Extent) {
        self.free_bytes += len;
        if let Some((&before, &before_len)) = self.by_offset.range(..offset + len).next_back() {
            assert!(before + before_len <= offset, "memory was freed twice");
            if before + before_len == offset {
                self.forget(before, before_len);
                (offset, len) = (before, before_len + len);
            }
        }
        if let Some(&after_len) = self.by_offset.get(&(offset + len)) {
            self.forget(offset + len, after_len);
            len += after_len;
        }
        self.record(offset, len);
    }

    /// An arena with all free but `used`, which is in rising order.
    pub fn holding(capacity: u64, used: impl Iterator<Item = Extent>, clears: u64) -> Self {
        let (mut gaps, mut end) = (Vec::new(), 0);
        for extent in used.chain([Extent { offset: capacity, len: 0 }]) {
            let len = extent.offset.checked_sub(end).expect("no two slots overlap");
            gaps.extend((len > 0).then_some((end, len)));
            end = extent.offset + extent.len;
        }
        Self {
            capacity,
            free_bytes: gaps.iter().map(|(_, len)| len).sum(),
            by_len: gaps.iter().map(|&(offset, len)| (len, offset)).collect(),
            by_offset: gaps.into_iter().collect(),
            clears,
        }
    }

    /// Up to `most` bytes of the smallest free extent that has at least `least`.
    fn take(&mut self, least: u64, most: u64) -> Option<Extent> {
        let &(available, offset) = self.by_len.range((least, 0)..).next()?;
        let len = available.min(most);
        self.forget(offset, available);
        if len < available {
            self.record(offset + len, available - len);
        }
        self.free_bytes -= len;
        Some(Extent { offset, len })
    }

    fn record(&mut self, offset: u64, len: u64) {
        self.by_offset.insert(offset, len);
        self.by_len.insert((len, offset));
    }

    fn forget(&mut self, offset: u64, len: u64) {
        self.by_offset.remove(&offset);
        self.by_len.remove(&(len, offset));
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn grants_never_overlap_and_freeing_all_leaves_one_extent() {
        const CAPACITY: u64 = 1 << 20;
        crate::testing::check(
            vec((1..3000u64, any::<Option<prop::sample::Index>>()), 1..300),
            |steps| {
                let (mut arena, mut held) = (Arena::new(CAPACITY), Vec::new());
                for (words, victim) in steps {
                    let len = if words % 2 == 0 { words * 8 } else { words % 16 * 8 };
                    let grant = arena.grant(&[len]);
                    held.extend(grant.offsets[0].map(|offset| Extent { offset, len }));
                    held.extend(Some(grant.spare).filter(|spare| spare.len > 0));
                    if let Some(victim) = victim {
                        arena.free(held.swap_remove(victim.index(held.len())));
                    }
                }
                held.sort_by_key(|extent| extent.offset);
                assert!(held.windows(2).all(|pair| pair[0].offset + pair[0].len <= pair[1].offset));
                assert_eq!(arena.used_bytes(), held.iter().map(|extent| extent.len).sum::<u64>());
                held.into_iter().for_each(|extent| arena.free(extent));
                assert_eq!(arena.grant(&[CAPACITY, 8]).offsets, [Some(0), None]);
            },
        );
    }

    #[test]
    fn a_spare_from_before_a_clear_is_not_taken_back() {
        let mut arena = Arena::new(1 << 20);
        let spare = arena.grant(&[64]).spare;
        assert!(spare.len > 0);
        arena = Arena::holding(1 << 20, std::iter::empty(), 1);
        arena.grant(&[1 << 20]);
        arena.take_back(spare, 0);
        assert_eq!(arena.used_bytes(), 1 << 20);
    }
}
