//! A run that holds no lock. It has its declared keys as of one moment, and gives up when it needs more.

use std::pin::Pin;

use hashbrown::HashMap;
use smallvec::{SmallVec, smallvec};

use super::access::{Name, Places, Savepoint, Transaction};
use crate::layout::{Database, ValueType};
use crate::operation::{Entries, Entry, Key};
use crate::read::PageUnavailable;

pub(super) struct Unlocked<'r, 'e, 'value> {
    entries: &'r mut Entries<'e, 'value>,
    names: &'r [Name<'r>],
    /// One for each entry.
    hashes: SmallVec<[u64; 4]>,
    /// Filled in when a key is first asked for by name.
    places: HashMap<Name<'r>, usize>,
    pub needs_locks: bool,
}

impl<'r, 'e, 'value> Unlocked<'r, 'e, 'value> {
    pub fn new(
        entries: &'r mut Entries<'e, 'value>,
        names: &'r [Name<'r>],
        keys: &[Key<'_>],
    ) -> Self {
        let mut hashes = smallvec![0; entries.distinct.len()];
        keys.iter().zip(entries.places).for_each(|(key, &place)| hashes[place] = key.hash());
        Self { entries, names, hashes, places: HashMap::new(), needs_locks: false }
    }

    fn give_up<T>(&mut self) -> Result<T, PageUnavailable> {
        self.needs_locks = true;
        Err(PageUnavailable)
    }
}

impl<'value> Transaction<'value> for Unlocked<'_, '_, 'value> {
    fn entries(&mut self) -> &mut [Entry<'value>] {
        self.entries.distinct
    }

    fn declared(&self) -> &[usize] {
        self.entries.places
    }

    fn hash(&self, place: usize) -> u64 {
        self.hashes[place]
    }

    fn reach(&mut self, names: &[Name<'_>]) -> Result<Places, PageUnavailable> {
        if self.places.is_empty() {
            self.places.extend(self.names.iter().copied().zip(self.entries.places.iter().copied()));
        }
        let known: &HashMap<Name<'_>, usize> = &self.places;
        let places: Option<_> = names.iter().map(|name| known.get(name).copied()).collect();
        places.map_or_else(|| self.give_up(), Ok)
    }

    fn scan(
        &mut self,
        _: Database,
        _: u64,
        _: usize,
        _: Option<ValueType>,
    ) -> Result<(u64, Vec<Vec<u8>>), PageUnavailable> {
        self.give_up()
    }

    fn count_keys(&mut self, _: Database) -> Result<u64, PageUnavailable> {
        self.give_up()
    }

    fn flush(&mut self, _: Option<Database>) -> Result<(), PageUnavailable> {
        self.give_up()
    }

    fn wait(&mut self, _: Pin<&mut dyn Future<Output = ()>>) -> Result<(), PageUnavailable> {
        self.give_up()
    }

    fn is_alone(&self) -> bool {
        false
    }

    fn savepoint(&self) -> Savepoint {
        Savepoint { entries: self.entries.distinct.len(), flushed: 0 }
    }

    /// It has neither flushed nor reached a key.
    fn roll_back(&mut self, _: Savepoint) {}
}
