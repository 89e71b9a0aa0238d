//! Where the tables lie.
//!
//! There is a level for each power of two, with that many bytes for each partition. A table lies
//! in the smallest that it fits, and uses only as many pages as it needs. A mapping is made when it
//! is first needed, and stays. So a reader may look at a table that has since moved, and the memory of
//! that goes back to the kernel at once all the same.

use std::alloc::{Layout, handle_alloc_error};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;

use loco_core::Words;

use super::entry::{Entry, width};
use super::table::Table;
use crate::layout::{PARTITIONS, Partition};

/// A table with few entries shares its page with others, and any other has whole pages.
const SMALL_WORDS: usize = 64;
const PAGE_WORDS: usize = 1024;
const LEVELS: usize = 24;
/// Each of the first levels is one mapping. The others have one for each partition, since a large
/// value makes one table far larger than the rest, and limits such as `ulimit -d` count what is mapped.
const SHARED_LEVELS: usize = 4;

#[derive(Default)]
pub(super) struct Storage {
    shared: [OnceLock<Words>; SHARED_LEVELS],
    separate: [OnceLock<Box<[OnceLock<Words>]>>; LEVELS - SHARED_LEVELS],
}

/// The size of a table: `| places: 48 bits | level: 8 | backups: 8 |`.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Shape(pub u64);

impl Shape {
    /// One with no more than a page beyond so many places, and with no memory if that is zero.
    pub fn with_places(places: usize, backups: usize) -> Self {
        let words = match places * width(backups) {
            0 => 0,
            1..=SMALL_WORDS => SMALL_WORDS,
            words => words.next_multiple_of(PAGE_WORDS),
        };
        let level = (0..LEVELS).find(|&level| room(level) >= words).expect("a tag has 32 bits");
        Self(((words / width(backups)) << 16 | level << 8 | backups) as u64)
    }

    #[inline]
    pub fn places(self) -> usize {
        (self.0 >> 16) as usize
    }

    #[inline]
    pub fn backups(self) -> usize {
        usize::from(self.0 as u8)
    }

    pub fn bytes(self) -> usize {
        self.words() * size_of::<u32>()
    }

    fn words(self) -> usize {
        (self.places() * width(self.backups())).next_multiple_of(SMALL_WORDS)
    }

    #[inline]
    fn level(self) -> usize {
        usize::from((self.0 >> 8) as u8)
    }
}

impl Storage {
    #[inline(always)]
    pub fn table(&self, partition: Partition, shape: Shape) -> Table<'_> {
        let words =
            self.place(partition, shape.level()).map_or(&[][..], |(words, start)| &words[start..]);
        Table::new(words, shape.places(), shape.backups())
    }

    /// Replaces a partition's table of shape `old` with one that holds `entries`, which are in a
    /// table's order. Gives its shape, which is `new` unless they overflow that.
    pub fn rebuild(
        &self,
        partition: Partition,
        old: Shape,
        mut new: Shape,
        entries: &[Entry],
    ) -> Shape {
        let mut used = old;
        loop {
            self.clear(partition, used, if used.level() == new.level() { new.words() } else { 0 });
            if new.places() > 0 {
                self.make_place(partition, new.level());
            }
            if self.table(partition, new).fill(entries).is_ok() {
                return new;
            }
            (used, new) = (new, Shape::with_places(new.places() * 5 / 4 + 1, new.backups()));
        }
    }

    /// The mapping that has a partition's part of a level, if it has been made, and where that part starts.
    #[inline(always)]
    fn place(&self, partition: Partition, level: usize) -> Option<(&Words, usize)> {
        Some(match level.checked_sub(SHARED_LEVELS) {
            None => (self.shared[level].get()?, partition.index() * room(level)),
            Some(rank) => (self.separate[rank].get()?[partition.index()].get()?, 0),
        })
    }

    fn make_place(&self, partition: Partition, level: usize) {
        match level.checked_sub(SHARED_LEVELS) {
            None => self.shared[level].get_or_init(|| map(PARTITIONS * room(level))),
            Some(rank) => {
                let all = self.separate[rank]
                    .get_or_init(|| Partition::all().map(|_| OnceLock::new()).collect());
                all[partition.index()].get_or_init(|| map(room(level)))
            }
        };
    }

    /// Empties a table. The pages of its first `kept_words` stay, since they are about to be used.
    fn clear(&self, partition: Partition, shape: Shape, kept_words: usize) {
        let Some((words, start)) = self.place(partition, shape.level()) else { return };
        let middle = start + kept_words.min(shape.words());
        words[start..middle].iter().for_each(|word| word.store(0, Relaxed));
        words.clear(middle..start + shape.words());
    }
}

/// The words that each partition has in a level.
#[inline]
fn room(level: usize) -> usize {
    if level == 0 { SMALL_WORDS } else { (PAGE_WORDS / 2) << level }
}

fn map(len: usize) -> Words {
    Words::new(len).unwrap_or_else(|_| {
        handle_alloc_error(Layout::array::<u32>(len).expect("it is far below the limit"))
    })
}
