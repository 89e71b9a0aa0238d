//! Which parts of this node's arena are free.
//!
//! Allocation is best fit, and freed neighbours merge, so memory freed at one size serves any
//! other. Only free extents are recorded, and outside the arena: a slot in use costs nothing here,
//! and no remote write can damage the records.
//!
//! The last sixty-fourth of an arena is a reserve, which new data cannot take. It is a count of
//! bytes and not a place. It keeps compaction from moving the whole arena for one write, lets a key
//! move on a full node, and leaves a margin for loading what was saved.

use std::collections::{BTreeMap, BTreeSet};

use crate::layout::{Extent, Grant, Priority};

/// The most that a writer is granted beyond what it asked for.
const MAX_SPARE_BYTES: u64 = 64 << 10;

pub(crate) struct Arena {
    capacity: u64,
    /// In holes, and in the second place of a slot that is moving. Were that counted as used, a
    /// writer would be refused or would evict, where it only has to wait.
    free_bytes: u64,
    /// What the [pass](super::reclaim) has yet to find. It counts as free, for the same reason.
    leaked_bytes: u64,
    /// While there is any, what has been cut from holes since the pass last looked.
    cuts: Vec<Extent>,
    by_offset: BTreeMap<u64, u64>,
    by_len: BTreeSet<(u64, u64)>,
    clears: u64,
    /// Since [`Arena::take_large_holes`] last gave any.
    freed_bytes: u64,
}

impl Arena {
    pub fn new(capacity: u64) -> Self {
        let mut arena = Self {
            capacity,
            free_bytes: 0,
            leaked_bytes: 0,
            cuts: Vec::new(),
            by_offset: BTreeMap::new(),
            by_len: BTreeSet::new(),
            clears: 0,
            freed_bytes: 0,
        };
        arena.free(Extent { offset: 0, len: capacity });
        arena
    }

    pub fn used_bytes(&self) -> u64 {
        self.capacity - self.free_bytes()
    }

    pub fn free_bytes(&self) -> u64 {
        self.free_bytes + self.leaked_bytes
    }

    pub fn largest_hole(&self) -> Extent {
        self.by_len.last().map(|&(len, offset)| Extent { offset, len }).unwrap_or_default()
    }

    /// The hole that `offset` lies in, or else the next.
    pub fn hole_from(&self, offset: u64) -> Option<Extent> {
        let hole = |(&offset, &len)| Extent { offset, len };
        let around = self.by_offset.range(..=offset).next_back().map(hole);
        around
            .filter(|hole| hole.end() > offset)
            .or_else(|| self.by_offset.range(offset..).next().map(hole))
    }

    /// The holes of at least `least` bytes, if `freed_bytes` have been freed since it last gave them.
    pub fn take_large_holes(&mut self, freed_bytes: u64, least: u64) -> Vec<Extent> {
        if self.freed_bytes < freed_bytes {
            return Vec::new();
        }
        self.freed_bytes = 0;
        self.by_len.range((least, 0)..).map(|&(len, offset)| Extent { offset, len }).collect()
    }

    pub fn grant(&mut self, wanted: &[(u64, Priority)]) -> Grant {
        let take = |&(len, priority): &(u64, Priority)| {
            (len <= self.available(priority)).then(|| self.take(len, len))?.map(|slot| slot.offset)
        };
        let offsets = wanted.iter().map(take).collect();
        // Spares shrink with the free memory, so that they never cause a refusal worth the name.
        let most = MAX_SPARE_BYTES.min(self.available(Priority::Growth) / 256) & !7;
        // Whole slots of the last size, since a rest would become a hole that only smaller slots could fill.
        let spare = wanted.last().map(|&(len, _)| len).filter(|len| len * 8 <= most);
        let spare = spare.and_then(|len| self.take(len * 8, most - most % len));
        Grant { offsets, spare: spare.unwrap_or_default(), free_bytes: self.free_bytes() }
    }

    /// Takes a new place for `slot`, so that the hole before it can grow, and gives its offset. That
    /// is a hole elsewhere if one fits. Otherwise the slot slides down, and may overlap itself.
    pub fn begin_move(&mut self, slot: Extent) -> Option<u64> {
        let before = self.hole_from(slot.offset.checked_sub(1)?)?;
        if before.end() != slot.offset {
            return None;
        }
        let mut fitting =
            self.by_len.range((slot.len, 0)..).map(|&(len, offset)| Extent { offset, len });
        let hole = fitting.find(|&hole| hole != before && hole.offset != slot.end());
        let free_bytes = self.free_bytes;
        let to = if let Some(hole) = hole {
            // At its far end, or the growing hole would push the slot through all of this one.
            let rest = hole.len - slot.len;
            self.cut(hole, hole.len);
            self.take_back(Extent { offset: hole.offset, len: rest }, self.clears);
            hole.offset + rest
        } else {
            self.cut(before, slot.len).offset
        };
        self.free_bytes = free_bytes;
        Some(to)
    }

    /// Frees what a slot has left behind, now that its bytes are at `to`.
    pub fn finish_move(&mut self, slot: Extent, to: u64) {
        let offset = if to < slot.offset { slot.offset.max(to + slot.len) } else { slot.offset };
        let left = Extent { offset, len: slot.end() - offset };
        self.free_bytes -= left.len;
        self.free(left);
    }

    /// Takes back a slot or a spare, unless the arena has been cleared since it was granted.
    pub fn take_back(&mut self, extent: Extent, clears: u64) {
        if clears == self.clears && extent.len > 0 {
            self.free(extent);
        }
    }

    /// Frees everything, and gives the arena as it was.
    pub fn reset(&mut self) -> Self {
        std::mem::replace(self, Self::new(self.capacity))
    }

    /// Counts all but so many bytes as free, and takes back only what comes with `clears`. If any have leaked, this gives an
    /// offset that they all lie before.
    pub fn keep_only(&mut self, indexed_bytes: u64, clears: u64) -> Option<u64> {
        let leaked_bytes = (self.capacity - self.free_bytes).checked_sub(indexed_bytes);
        self.leaked_bytes = leaked_bytes.expect("the index names no free memory");
        (self.clears, self.cuts) = (clears, Vec::new());
        let last = self.hole_from(self.capacity - 1);
        self.has_leaks().then(|| last.map_or(self.capacity, |hole| hole.offset))
    }

    pub fn has_leaks(&self) -> bool {
        self.leaked_bytes > 0
    }

    pub fn take_cuts(&mut self) -> Vec<Extent> {
        std::mem::take(&mut self.cuts)
    }

    /// Makes a hole of memory that has leaked.
    pub fn reclaim(&mut self, extent: Extent) {
        self.leaked_bytes = self.leaked_bytes.checked_sub(extent.len).expect("so much has leaked");
        self.free(extent);
    }

    fn free(&mut self, Extent { mut offset, mut len }: Extent) {
        self.free_bytes += len;
        self.freed_bytes += len;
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

    fn available(&self, priority: Priority) -> u64 {
        self.free_bytes().saturating_sub(priority.reserved_bytes(self.capacity))
    }

    /// Up to `most` bytes of the smallest hole that has at least `least`.
    fn take(&mut self, least: u64, most: u64) -> Option<Extent> {
        let &(len, offset) = self.by_len.range((least, 0)..).next()?;
        Some(self.cut(Extent { offset, len }, most))
    }

    /// Up to `most` bytes off the front of a hole.
    fn cut(&mut self, hole: Extent, most: u64) -> Extent {
        let len = hole.len.min(most);
        self.forget(hole.offset, hole.len);
        if len < hole.len {
            self.record(hole.offset + len, hole.len - len);
        }
        self.free_bytes -= len;
        let cut = Extent { offset: hole.offset, len };
        if self.has_leaks() {
            self.cuts.push(cut);
        }
        cut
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
        locokv_testing::check(
            vec((1..3000u64, any::<Option<prop::sample::Index>>()), 1..300),
            |steps| {
                let (mut arena, mut held) = (Arena::new(CAPACITY), Vec::new());
                for (words, victim) in steps {
                    let len = if words % 2 == 0 { words * 8 } else { words % 16 * 8 };
                    let grant = arena.grant(&[(len, Priority::Load)]);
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
                let wanted = [CAPACITY, 8].map(|len| (len, Priority::Load));
                assert_eq!(arena.grant(&wanted).offsets, [Some(0), None]);
            },
        );
    }

    #[test]
    fn each_priority_stops_at_its_part_of_the_reserve() {
        let mut arena = Arena::new(1 << 20);
        for (priority, left) in
            [(Priority::Growth, 16 << 10), (Priority::Move, 8 << 10), (Priority::Load, 0)]
        {
            while arena.grant(&[(1024, priority)]).offsets[0].is_some() {}
            assert!((left..left + 1024).contains(&arena.free_bytes()), "{priority:?}");
            assert!(arena.used_bytes() <= priority.usable_bytes(1 << 20));
        }
    }

    #[test]
    fn moving_each_slot_in_turn_costs_no_bytes_and_leaves_one_hole_and_no_overlap() {
        locokv_testing::check(vec((0..40u64, 1..60u64), 1..200), |layout| {
            let (mut end, mut slots) = (0, BTreeMap::new());
            for (gap, len) in layout {
                slots.insert(end + gap * 8, len * 8);
                end += (gap + len) * 8;
            }
            let (mut arena, mut offset) = (Arena::new(end + 8), 0);
            arena.take(end + 8, end + 8);
            for (&next, &len) in slots.iter().chain([(&(end + 8), &0)]) {
                arena.take_back(Extent { offset, len: next - offset }, 0);
                offset = next + len;
            }
            let free_bytes = arena.free_bytes();
            while let Some((&offset, &len)) =
                slots.range(arena.hole_from(0).unwrap().end()..).next()
            {
                let to = arena.begin_move(Extent { offset, len }).unwrap();
                // A writer who asks now must not be told that bytes are lacking.
                assert_eq!(arena.grant(&[]).free_bytes, free_bytes);
                arena.finish_move(Extent { offset, len }, to);
                slots.remove(&offset);
                assert!(slots.range(..to + len).next_back().is_none_or(|(at, len)| at + len <= to));
                slots.insert(to, len);
            }
            assert_eq!((arena.largest_hole().len, arena.free_bytes()), (free_bytes, free_bytes));
        });
    }

    #[test]
    fn a_spare_is_used_up_by_slots_of_the_size_that_was_asked_for() {
        for len in [56, 1056, 7424] {
            let spare = Arena::new(1 << 30).grant(&[(len, Priority::Growth)]).spare;
            assert_eq!(spare.len, MAX_SPARE_BYTES / len * len);
        }
    }

    #[test]
    fn a_spare_from_before_a_clear_is_not_taken_back() {
        let mut arena = Arena::new(1 << 20);
        let spare = arena.grant(&[(64, Priority::Growth)]).spare;
        assert!(spare.len > 0);
        arena.reset();
        arena.keep_only(0, 1);
        arena.grant(&[(1 << 20, Priority::Load)]);
        arena.take_back(spare, 0);
        assert_eq!(arena.used_bytes(), 1 << 20);
    }
}
