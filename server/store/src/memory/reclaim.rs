//! Freeing what no index entry names, by a mark and sweep behind the service.
//!
//! An epoch change or a flush *leaks* memory: the writers' spares, the slots of dropped copies and keys, and those of
//! commits that were cut short. Nothing is being written at that moment, so the leaked bytes are exactly those in use
//! less those that the index names. They count as free at once, and a *pass* then finds where they are:
//!
//! 1. **Mark** this node's slots, partition by partition. That also rewrites the stale tables of the index.
//! 2. **Sweep** the arena: what is neither marked nor a hole becomes a hole.
//!
//! Writers go on meanwhile, and nothing that has not leaked may be swept. Such memory was a hole or a slot when the
//! pass began. A hole is one still, or has been cut, and every cut is marked. A slot is in its partition when that is
//! marked, or has been removed, and then its writer may free it at any later time. So a partition keeps the entries that
//! are removed until it is marked.
//!
//! A step holds the pass's mutex, so another thread can cancel it, or begin the next, between any two.

use std::sync::Arc;

use parking_lot::Mutex;

use super::arena::Arena;
use super::marks::Marks;
use crate::fault::Fault;
use crate::index::Index;
use crate::layout::{Extent, PARTITIONS, Partition};
use crate::options::Options;

/// Sweeping so many bytes that are all marked, or looking at a hole, costs about as much as so many entries.
const SWEPT_BYTES_AN_ENTRY: u64 = 512;
const ENTRIES_A_HOLE: usize = 4;

pub(crate) struct Reclaimer {
    index: Index,
    arena: Arc<Mutex<Arena>>,
    pass: Mutex<Option<Pass>>,
    step_entries: usize,
    ignores_removals: bool,
}

struct Pass {
    /// By partition: which column is this node's.
    columns: Vec<Option<usize>>,
    next_partition: usize,
    /// `None` if nothing has leaked.
    marks: Option<Marks>,
    swept_to: u64,
    /// An arena that was replaced by an empty one. Dropping its holes takes time too.
    _replaced: Option<Arena>,
}

impl Reclaimer {
    pub fn new(index: Index, arena: Arc<Mutex<Arena>>, options: &Options) -> Self {
        Self {
            index,
            arena,
            pass: Mutex::default(),
            step_entries: options.geometry.reclaim_step_entries,
            ignores_removals: options.has(Fault::SweepsRemovedSlots),
        }
    }

    /// This must come before the index is reshaped or cleared, and a new pass after.
    pub fn cancel(&self) {
        let _cancelled = self.pass.lock().take();
    }

    /// Voids all grants, and starts a pass. No slot may be added, removed or moved during this call. Later
    /// grants come back with `clears`.
    pub fn begin(&self, column_of: impl Fn(Partition) -> Option<usize>, clears: u64) {
        let (mut pass, indexed_bytes) = (self.pass.lock(), self.index.bytes_in(&column_of));
        let (replaced, leaked_end) = {
            let mut arena = self.arena.lock();
            let replaced = (indexed_bytes == 0).then(|| arena.reset());
            (replaced, arena.keep_only(indexed_bytes, clears))
        };
        let columns: Vec<_> = Partition::all().map(column_of).collect();
        for (partition, column) in Partition::all().zip(&columns) {
            let is_marked = leaked_end.is_some() && column.is_some();
            self.index.keep_removed(partition, is_marked && !self.ignores_removals);
        }
        let marks = leaked_end.map(Marks::new);
        *pass = Some(Pass { columns, next_partition: 0, marks, swept_to: 0, _replaced: replaced });
    }

    pub fn is_running(&self) -> bool {
        self.pass.lock().is_some()
    }

    /// Does a little of the pass, and gives whether more is left.
    pub fn step(&self) -> bool {
        let mut running = self.pass.lock();
        let Some(pass) = &mut *running else { return false };
        if pass.next_partition < PARTITIONS {
            self.mark(pass);
        } else if !self.sweep(pass) {
            let _finished = running.take();
            // First, since freeing the pass takes a while.
            drop(running);
            return false;
        }
        true
    }

    fn mark(&self, pass: &mut Pass) {
        let mut entries = 0;
        while pass.next_partition < PARTITIONS && entries < self.step_entries {
            let partition = Partition::new(pass.next_partition);
            pass.next_partition += 1;
            entries += self.index.refresh(partition);
            if let Some((marks, column)) = pass.marks.as_mut().zip(pass.columns[partition.index()])
            {
                let slots = self.index.take_column(partition, column);
                entries += slots.len();
                slots.into_iter().for_each(|slot| marks.mark(slot.into()));
            }
        }
        if let Some(marks) = &mut pass.marks {
            let cuts = self.arena.lock().take_cuts();
            cuts.into_iter().for_each(|cut| marks.mark(cut));
        }
    }

    /// Gives whether more is left.
    fn sweep(&self, Pass { marks, swept_to, .. }: &mut Pass) -> bool {
        let Some(marks) = marks else { return false };
        let mut arena = self.arena.lock();
        arena.take_cuts().into_iter().for_each(|cut| marks.mark(cut));
        let end = marks.end().min(*swept_to + self.step_entries as u64 * SWEPT_BYTES_AN_ENTRY);
        for _ in 0..self.step_entries.div_ceil(ENTRIES_A_HOLE) {
            let offset = marks.find(false, *swept_to, end);
            *swept_to = match arena.hole_from(offset) {
                _ if offset == end => end,
                Some(hole) if hole.offset <= offset => hole.end(),
                next => {
                    let stop =
                        marks.find(true, offset, next.map_or(end, |hole| hole.offset.min(end)));
                    arena.reclaim(Extent { offset, len: stop - offset });
                    stop
                }
            };
            if *swept_to >= end {
                break;
            }
        }
        assert!(*swept_to < marks.end() || !arena.has_leaks(), "a pass finds all that has leaked");
        arena.has_leaks()
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::layout::{Database, Geometry, KeyHash, Location, Priority, Size, Slots};

    const CAPACITY: u64 = 1 << 20;

    #[test]
    fn a_pass_frees_what_has_leaked_and_no_more_whatever_writers_do_meanwhile() {
        let steps = vec((0..16u8, 3..200usize, any::<prop::sample::Index>()), 1..400);
        locokv_testing::check(steps, |steps| {
            let options = Options { geometry: Geometry::SMALL, ..Options::new(CAPACITY) };
            let (index, arena) =
                (Index::new(Default::default()), Arc::new(Mutex::new(Arena::new(CAPACITY))));
            let reclaimer = Reclaimer::new(index.clone(), arena.clone(), &options);
            // Writers hold the spares, and the slots that they have removed.
            let (mut indexed, mut held, mut clears) = (Vec::new(), Vec::<Extent>::new(), 0);
            for (action, words, choice) in steps {
                match action {
                    0..5 => {
                        let size = Size::holding(words * 8);
                        let grant = arena.lock().grant(&[(size.bytes() as u64, Priority::Load)]);
                        let hash =
                            KeyHash::new(Partition::new(choice.index(8)), words as u32 * 2 % 4);
                        if let Some(slot) = grant.offsets[0].map(|at| Location::new(at, size)) {
                            index.add(hash, Slots::alone(slot, false));
                            indexed.push((hash, slot));
                        }
                        held.push(grant.spare);
                    }
                    5..7 if !indexed.is_empty() => {
                        let (hash, slot) = indexed.swap_remove(choice.index(indexed.len()));
                        assert!(index.remove(hash, slot));
                        held.push(slot.into());
                    }
                    7..9 if !held.is_empty() => {
                        arena.lock().take_back(held.swap_remove(choice.index(held.len())), clears)
                    }
                    9 if words % 3 == 0 => {
                        let database = Database::wrapping(choice.index(4) as u64);
                        reclaimer.cancel();
                        Partition::all().take(8).for_each(|each| index.clear(each, Some(database)));
                        indexed.retain(|(hash, _)| hash.database() != database);
                        (held, clears) = (Vec::new(), clears + 1);
                        reclaimer.begin(|_| Some(0), clears);
                    }
                    _ => (0..words % 8).for_each(|_| _ = reclaimer.step()),
                }
                let slots = indexed.iter().map(|&(_, slot)| Extent::from(slot));
                let used_bytes: u64 = slots.chain(held.iter().copied()).map(|each| each.len).sum();
                assert_eq!(arena.lock().used_bytes(), used_bytes);
            }
            while reclaimer.step() {}
            // This panics if any of them has been swept.
            held.extend(indexed.into_iter().map(|(_, slot)| Extent::from(slot)));
            held.into_iter().for_each(|extent| arena.lock().take_back(extent, clears));
            assert_eq!(arena.lock().largest_hole().len, CAPACITY);
        });
    }
}
