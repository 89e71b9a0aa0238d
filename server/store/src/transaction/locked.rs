//! A run that holds the lock of each key that it has touched.
//!
//! A flush only deletes the entries that the run has, and those that it reaches later. The database's other keys are
//! [dealt with](Locked::settle_flushes) at the end.

use std::pin::Pin;

use bumpalo::Bump;
use hashbrown::HashMap;
use smallvec::SmallVec;

use super::access::{Name, Places, Savepoint, Transaction};
use crate::error::Error;
use crate::fault::Fault;
use crate::keyspace::Scanner;
use crate::layout::slot::Load;
use crate::layout::{Database, ValueType};
use crate::operation::{Change, Context, Deadline, Entry, Key};
use crate::read::{PageUnavailable, suspend};
use crate::write::GrowingWrite;

const ALL_DATABASES: u16 = u16::MAX;
/// How many keys of a flushed database are listed and locked at a time.
const FLUSH_STEP_KEYS: usize = 1 << 10;

/// How many undeclared keys a run has room for from the start.
const LIKELY_KEYS: usize = 32;

const _: () = assert!(Database::COUNT == u16::BITS as usize);

/// Why a run is void.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Interruption {
    /// A lock was not free.
    Conflict,
    NeedsAllKeys,
    Failed(Error),
}

/// What all runs of one transaction use.
#[derive(Clone, Copy)]
pub(super) struct Services<'key> {
    pub context: &'key Context,
    pub scanner: &'key Scanner,
    pub deadline: &'key Deadline,
    /// Holds the keys that were not declared.
    pub arena: &'key Bump,
    /// Says whether there is memory for some more keys.
    pub admit: &'key dyn Fn(&[Key<'_>], Load) -> bool,
}

pub(super) struct Locked<'key, 'value> {
    services: Services<'key>,
    pub write: GrowingWrite<'key, 'value>,
    declared: &'key [usize],
    /// Filled in when a key is first asked for by name.
    places: HashMap<Name<'key>, usize>,
    /// The keys that it has reached for, whether it has got them or not.
    pub reached: Vec<Name<'key>>,
    /// Whether all other writes are paused.
    is_alone: bool,
    /// A bit for each database.
    flushed: u16,
    pub interruption: Option<Interruption>,
}

impl<'key, 'value> Locked<'key, 'value> {
    pub fn new(
        services: Services<'key>,
        write: GrowingWrite<'key, 'value>,
        declared: &'key [usize],
        is_alone: bool,
    ) -> Self {
        let (places, reached) = (HashMap::new(), Vec::new());
        Self {
            services,
            write,
            declared,
            places,
            reached,
            is_alone,
            flushed: 0,
            interruption: None,
        }
    }

    /// If a flush is all that the run has done, gives its database or `None` for all. Otherwise the keys of
    /// any flushed database join the write, which so stays one commit.
    pub fn settle_flushes(&mut self) -> Result<Option<Option<Database>>, PageUnavailable> {
        if self.flushed == 0 {
            return Ok(None);
        }
        let flushed: Vec<_> = Database::all().filter(|&each| self.is_flushed(each)).collect();
        let is_covered = |(key, entry): (&Key<'_>, &Entry<'_>)| match entry.change {
            Change::None => true,
            Change::Delete => self.is_flushed(key.database()),
            Change::Set(..) | Change::Paged(_) => false,
        };
        match (&flushed[..], self.write.keys().zip(&self.write.entries).all(is_covered)) {
            (&[only], true) => return Ok(Some(Some(only))),
            (_, true) if self.flushed == ALL_DATABASES => return Ok(Some(None)),
            _ => {}
        }
        for database in flushed {
            let mut cursor = Some(0);
            while let Some(from) = cursor {
                let Services { scanner, deadline, .. } = self.services;
                let (next, listed) =
                    self.run(scanner.list(database, from, FLUSH_STEP_KEYS, deadline))?;
                let names: Vec<_> =
                    listed.iter().map(|listed| (database, &listed.key[..])).collect();
                self.reach_with(&names, Load::Presence)?;
                cursor = (next != 0).then_some(next);
            }
        }
        Ok(None)
    }

    fn reach_with(&mut self, names: &[Name<'_>], load: Load) -> Result<Places, PageUnavailable> {
        self.interruption.map_or(Ok(()), |_| Err(PageUnavailable))?;
        self.index_names();
        let Services { context, arena, admit, .. } = self.services;
        let (first, mut new, mut places) =
            (self.write.entries.len(), SmallVec::<[_; 4]>::new(), Places::new());
        for &(database, bytes) in names {
            let known: &HashMap<Name<'_>, usize> = &self.places;
            places.push(known.get(&(database, bytes)).copied().unwrap_or_else(|| {
                let (name, place) =
                    ((database, &*arena.alloc_slice_copy(bytes)), first + new.len());
                new.push(context.key(name.0, name.1));
                self.reached.push(name);
                self.places.insert(name, place);
                place
            }));
        }
        if new.is_empty() {
            return Ok(places);
        }
        self.write.prefetch_locks(&new);
        new.iter_mut().for_each(|key| context.index().summarize(key.hash, false, &mut key.lookup));
        if !admit(&new, load) {
            return Err(self.interrupt(Interruption::Failed(Error::Outgrown)));
        }
        let keys: SmallVec<[_; 8]> = new.into_iter().map(|key| &*arena.alloc(key)).collect();
        let waits = self.is_alone || context.has(Fault::WaitsOutOfOrder);
        // If the wait itself fails, the page reader has the cause, which takes precedence.
        let is_added = suspend(keys.len(), self.write.add(&keys, load, waits));
        match is_added.unwrap_or(Err(Error::TimedOut)) {
            Ok(true) => {}
            Ok(false) => return Err(self.interrupt(Interruption::Conflict)),
            Err(error) => return Err(self.interrupt(Interruption::Failed(error))),
        }
        self.delete_flushed(first);
        Ok(places)
    }

    fn index_names(&mut self) {
        if self.places.is_empty() {
            self.places.reserve(self.write.entries.len() + LIKELY_KEYS);
            self.reached.reserve(LIKELY_KEYS);
            self.write.reserve(LIKELY_KEYS);
            self.places.extend(self.write.keys().map(|key| (key.database(), key.bytes())).zip(0..));
        }
    }

    /// From the entry at `first` on.
    fn delete_flushed(&mut self, first: usize) {
        if self.flushed != 0 {
            let keys = self.write.keys().enumerate().skip(first);
            let places: Vec<_> = keys.filter(|(_, key)| self.is_flushed(key.database())).collect();
            places.into_iter().for_each(|(place, _)| self.write.entries[place].delete());
        }
    }

    fn is_flushed(&self, database: Database) -> bool {
        self.flushed >> database.index() & 1 == 1
    }

    fn need_all_keys(&mut self) -> Result<(), PageUnavailable> {
        if !self.is_alone {
            return Err(self.interrupt(Interruption::NeedsAllKeys));
        }
        self.interruption.map_or(Ok(()), |_| Err(PageUnavailable))?;
        let checked = self.services.context.node().check_all_partitions();
        checked.map_err(|error| self.interrupt(Interruption::Failed(error)))
    }

    fn run<T>(
        &mut self,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, PageUnavailable> {
        suspend(0, work)?.map_err(|error| self.interrupt(Interruption::Failed(error)))
    }

    fn interrupt(&mut self, interruption: Interruption) -> PageUnavailable {
        self.interruption.get_or_insert(interruption);
        PageUnavailable
    }

    fn entries_in(&self, database: Database) -> impl Iterator<Item = (&Key<'_>, &Entry<'value>)> {
        let all = self.write.keys().zip(&self.write.entries);
        all.filter(move |(key, _)| key.database() == database)
    }
}

impl<'value> Transaction<'value> for Locked<'_, 'value> {
    fn entries(&mut self) -> &mut [Entry<'value>] {
        &mut self.write.entries
    }

    fn declared(&self) -> &[usize] {
        self.declared
    }

    fn hash(&self, place: usize) -> u64 {
        self.write.key(place).hash()
    }

    fn reach(&mut self, names: &[Name<'_>]) -> Result<Places, PageUnavailable> {
        // Most commands have one key, which the run has.
        if let ([name], None) = (names, self.interruption) {
            let known: &HashMap<Name<'_>, usize> = &self.places;
            if let Some(&place) = known.get(name) {
                return Ok(Places::from_buf_and_len([place; _], 1));
            }
        }
        self.reach_with(names, Load::Value)
    }

    fn scan(
        &mut self,
        database: Database,
        cursor: u64,
        count: usize,
        only: Option<ValueType>,
    ) -> Result<(u64, Vec<Vec<u8>>), PageUnavailable> {
        self.need_all_keys()?;
        self.index_names();
        let Services { scanner, deadline, .. } = self.services;
        let (next, mut keys) = match self.is_flushed(database) {
            true => (0, Vec::new()),
            false => self.run(scanner.scan(database, cursor, count, only, deadline))?,
        };
        let known: &HashMap<Name<'_>, usize> = &self.places;
        keys.retain(|key| !known.contains_key(&(database, &key[..])));
        let hashes = cursor..if next == 0 { u64::MAX } else { next };
        let own = self.entries_in(database).filter(|(key, entry)| {
            hashes.contains(&key.hash.bits())
                && entry.value_type().is_some_and(|found| only.is_none_or(|only| only == found))
        });
        keys.extend(own.map(|(key, _)| key.bytes().to_vec()));
        Ok((next, keys))
    }

    fn count_keys(&mut self, database: Database) -> Result<u64, PageUnavailable> {
        self.need_all_keys()?;
        let count = |is_counted: fn(&Entry<'_>) -> bool| {
            self.entries_in(database).filter(|(_, entry)| is_counted(entry)).count() as u64
        };
        let (own, stored_own) =
            (count(|entry| entry.exists()), count(|entry| entry.found.is_some()));
        if self.is_flushed(database) {
            return Ok(own);
        }
        let stored = self.run(std::future::ready(self.services.scanner.count_keys(database)))?;
        Ok(stored - stored_own + own)
    }

    fn flush(&mut self, database: Option<Database>) -> Result<(), PageUnavailable> {
        self.need_all_keys()?;
        let earlier = std::mem::replace(
            &mut self.flushed,
            database.map_or(ALL_DATABASES, |database| 1 << database.index()),
        );
        self.delete_flushed(0);
        self.flushed |= earlier;
        Ok(())
    }

    fn wait(&mut self, future: Pin<&mut dyn Future<Output = ()>>) -> Result<(), PageUnavailable> {
        suspend(0, future)
    }

    fn is_alone(&self) -> bool {
        self.is_alone
    }

    fn savepoint(&self) -> Savepoint {
        Savepoint { entries: self.write.entries.len(), flushed: self.flushed }
    }

    fn roll_back(&mut self, Savepoint { entries, flushed }: Savepoint) {
        for place in entries..self.write.entries.len() {
            let had_expired = self.write.had_expired(place);
            self.write.entries[place].change =
                if had_expired { Change::Delete } else { Change::None };
        }
        self.flushed = flushed;
        self.delete_flushed(entries);
    }
}
