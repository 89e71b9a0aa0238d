//! One partition's entries: a hash table with linear probing, kept sorted (Amble and Knuth).
//!
//! An entry lies at its *home*, which its key gives, or as soon after that as the order allows. So a
//! search ends at the first entry that belongs after its own, whether it has found anything or not,
//! and seldom leaves its first cache line. Nothing wraps: the last places are nobody's home.
//!
//! A table can have any size, and so stays between 65% and 85% full as it grows. `hashbrown` doubles,
//! and cannot be read without a lock. Every access here is atomic and within bounds, so a reader
//! that crosses a change finds nonsense and no worse. The caller notices that, and excludes other
//! writers.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::entry::{Entry, MAX_WIDTH, OCCUPIED_WORD, VOLATILE, width};

#[derive(Clone, Copy)]
pub(super) struct Table<'a> {
    words: &'a [AtomicU32],
    homes: usize,
    width: usize,
    backups: usize,
}

/// A table's entries do not fit it, since too many have their homes near its end.
pub(super) struct Overflow;

/// How many entries a table of so many places takes before it should grow.
#[inline]
pub(super) fn capacity(places: usize) -> usize {
    places * 17 / 20
}

impl<'a> Table<'a> {
    /// The table in the first `places` of `words`.
    #[inline]
    pub fn new(words: &'a [AtomicU32], places: usize, backups: usize) -> Self {
        let (width, homes) = (width(backups), places - places.div_ceil(32));
        Self { words: words.get(..places * width).unwrap_or_default(), homes, width, backups }
    }

    pub fn places(self) -> usize {
        self.words.len() / self.width
    }

    /// Where in memory a search for `key` starts.
    #[inline(always)]
    pub fn home_address(self, key: u32) -> usize {
        self.words.as_ptr().wrapping_add(self.home(key)).addr()
    }

    /// The entries with this key, each with its position.
    #[inline]
    pub fn find(self, key: u32) -> impl Iterator<Item = (usize, Entry)> {
        let mut next = self.first_not_before(key);
        std::iter::from_fn(move || {
            self.words.get(next).filter(|word| word.load(Relaxed) & !VOLATILE == key)?;
            let (position, entry) = (next, self.get(next)?);
            next += self.width;
            Some((position, entry))
        })
    }

    /// The first entry with this key, and whether there may be more.
    #[inline(always)]
    pub fn first(self, key: u32) -> (Option<Entry>, bool) {
        let position = self.first_not_before(key);
        let has_key = |position| {
            self.words
                .get(position)
                .is_some_and(|word: &AtomicU32| word.load(Relaxed) & !VOLATILE == key)
        };
        (has_key(position).then(|| self.get(position)).flatten(), has_key(position + self.width))
    }

    /// The entries from the one in `place` on, in order.
    pub fn entries_from(self, place: usize) -> impl Iterator<Item = Entry> {
        let positions = (place * self.width..self.words.len()).step_by(self.width);
        positions.filter_map(move |position| self.get(position))
    }

    /// All entries, in an order of which every beginning is spread over the whole table. Another
    /// table can so be filled, or this one emptied, with no crowding.
    pub fn scattered(self) -> impl Iterator<Item = Entry> {
        let bits = (self.words.len() / self.width).next_power_of_two().ilog2().max(1);
        let places =
            (0..1usize << bits).map(move |count| count.reverse_bits() >> (usize::BITS - bits));
        places.filter_map(move |place| self.get(place * self.width))
    }

    /// Replaces the entry at `position` with one that has the same key.
    #[inline]
    pub fn set(self, position: usize, entry: &Entry) {
        let words = self.words[position..position + self.width].iter();
        words.zip(entry.words).for_each(|(word, value)| word.store(value, Relaxed));
    }

    /// After an error, nothing has changed.
    #[inline]
    pub fn insert(self, entry: &Entry) -> Result<(), Overflow> {
        let position = self.first_not_before(entry.key());
        let mut vacant = position;
        while self.words.get(vacant + OCCUPIED_WORD).ok_or(Overflow)?.load(Relaxed) != 0 {
            vacant += self.width;
        }
        let (from, to) = (
            &self.words[position..vacant],
            &self.words[position + self.width..vacant + self.width],
        );
        from.iter().zip(to).rev().for_each(|(from, to)| to.store(from.load(Relaxed), Relaxed));
        self.set(position, entry);
        Ok(())
    }

    /// Removes an entry, and moves those after it that are not at home one place back.
    #[inline]
    pub fn remove(self, mut position: usize) {
        while let Some(next) = self.get(position + self.width)
            && self.home(next.key()) <= position
        {
            self.set(position, &next);
            position += self.width;
        }
        self.set(position, &Entry { words: [0; MAX_WIDTH], backups: self.backups });
    }

    /// Fills an empty table with entries that are in a table's order.
    pub fn fill(self, entries: &[Entry]) -> Result<(), Overflow> {
        entries.iter().try_fold(0, |next, entry| {
            let position = self.home(entry.key()).max(next);
            self.words.get(position).ok_or(Overflow)?;
            self.set(position, entry);
            Ok(position + self.width)
        })?;
        Ok(())
    }

    /// Keys fall from one place to the next, so that a vacant place, being zero, ends a search.
    #[inline]
    fn home(self, key: u32) -> usize {
        ((u64::from(!key) * self.homes as u64) >> 32) as usize * self.width
    }

    #[inline]
    fn first_not_before(self, key: u32) -> usize {
        let mut position = self.home(key);
        while self.words.get(position).is_some_and(|word| word.load(Relaxed) > key | VOLATILE) {
            position += self.width;
        }
        position
    }

    #[inline(always)]
    fn get(self, position: usize) -> Option<Entry> {
        let (first, rest) =
            self.words.get(position..position + self.width)?.split_first_chunk::<3>()?;
        let [key, location, high] = first.each_ref().map(|word| word.load(Relaxed));
        let more = |index: usize| rest.get(index).map_or(0, |word| word.load(Relaxed));
        let words = [key, location, high, more(0), more(1), more(2)];
        (high != 0).then_some(Entry { words, backups: self.backups })
    }
}
