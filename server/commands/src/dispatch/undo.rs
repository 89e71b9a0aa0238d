//! How the script that is running has found the entries that it changes, so that it can be undone.

use locokv_store::{Change, Entry};

use crate::memory::Reservation;

/// How many entries a script has room to change from the start.
const LIKELY_CHANGES: usize = 16;

/// It serves the scripts of one run, one after another.
pub(super) struct Undo<'v> {
    originals: Vec<(usize, Change<'v>)>,
    /// By place: how much the entry held when the script first came to change it.
    held_bytes: Vec<Option<usize>>,
    /// How much longer those have become.
    growth: usize,
    /// For the copies of their values.
    copies: Reservation,
}

impl<'v> Undo<'v> {
    pub fn new(copies: Reservation) -> Self {
        Self { originals: Vec::new(), held_bytes: Vec::new(), growth: 0, copies }
    }

    /// Comes before a command that may change these distinct entries, and [`Undo::note_change`] after it. It adds those
    /// that are new to `touched`. It gives false, and does nothing, if there is no memory for their copies.
    #[inline]
    pub fn prepare(
        &mut self,
        entries: &mut [Entry<'v>],
        places: &[usize],
        touched: &mut Vec<usize>,
    ) -> bool {
        if self.held_bytes.len() < entries.len() {
            self.held_bytes.resize(entries.len() + LIKELY_CHANGES, None);
            self.originals.reserve(LIKELY_CHANGES);
        }
        let untouched = places.iter().filter(|&&place| self.held_bytes[place].is_none());
        let bytes = untouched.map(|&place| entries[place].len()).sum();
        if bytes > 0 && !self.copies.try_add(bytes) {
            return false;
        }
        for &place in places {
            let (entry, before) = (&mut entries[place], &mut self.held_bytes[place]);
            let now = held_bytes(entry);
            if before.is_none() {
                touched.push(place);
                self.originals.push((place, entry.change_mut().clone()));
            }
            self.growth -= now.saturating_sub(*before.get_or_insert(now));
        }
        true
    }

    #[inline]
    pub fn note_change(&mut self, entries: &mut [Entry<'v>], places: &[usize]) {
        for &place in places {
            let before = self.held_bytes[place].expect("the change was prepared");
            self.growth += held_bytes(&mut entries[place]).saturating_sub(before);
        }
    }

    pub fn growth(&self) -> usize {
        self.growth
    }

    /// Ends a script, and gives `take` each entry's place and original.
    pub fn forget(&mut self, mut take: impl FnMut(usize, Change<'v>)) {
        for (place, original) in self.originals.drain(..) {
            self.held_bytes[place] = None;
            take(place, original);
        }
        self.growth = 0;
        self.copies.resize(0);
    }
}

/// What an entry holds in memory: its value or its root, and the pages that have changed.
#[inline]
fn held_bytes(entry: &mut Entry<'_>) -> usize {
    if let Change::Paged(paged) = entry.change_mut() { paged.size().1 } else { entry.len() }
}
