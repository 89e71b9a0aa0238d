//! The [write protocol](super::protocol) for a write that learns of more keys as it decides.
//!
//! It repeats steps 2 and 3 for each, and keeps every lock until it commits. Its first keys are locked in order.
//! A later one is out of order, so its lock is taken only if it is free, which cannot deadlock.
//!
//! Most keys that a queue's script reaches for do not exist. One that the index lacks is *presumed* absent, and the
//! write goes on while its lock is asked for. That is [checked](GrowingWrite::check_presumed) before anything counts.

use hashbrown::HashMap;
use loco_core::Window;
use loco_core::objects::LockId;

use super::locks::{LockedKey, Request};
use super::protocol::{Plan, Writer};
use crate::commit::Atomicity;
use crate::error::Error;
use crate::fault::Fault;
use crate::layout::slot::Load;
use crate::operation::{Deadline, Entry, GateGuard, Key, Progress, Several};
use crate::prefetch::Prefetcher;

/// Dropping it unlocks, and then leaves the gate.
pub(crate) struct GrowingWrite<'key, 'value> {
    writer: &'key Writer,
    locked: Vec<LockedKey<'key>>,
    /// One for each locked key.
    pub entries: Vec<Entry<'value>>,
    /// The places of those that had expired.
    expired: Vec<usize>,
    /// For each lock, the place of the last of its keys. It is filled in once a key is added.
    last_sharers: HashMap<LockId, usize>,
    /// The places of the keys that are presumed absent, with the requests for their locks.
    presumed: Vec<(usize, Request)>,
    gate: GateGuard,
}

impl<'key, 'value> GrowingWrite<'key, 'value> {
    /// `keys` are sorted and distinct.
    pub async fn begin(
        writer: &'key Writer,
        gate: GateGuard,
        keys: &[&'key Key<'key>],
        load: Load,
    ) -> Result<Self, Error> {
        let mut write = Self {
            writer,
            locked: Vec::new(),
            entries: Vec::with_capacity(keys.len()),
            expired: Vec::new(),
            last_sharers: HashMap::new(),
            presumed: Vec::new(),
            gate,
        };
        write.locked = writer.locks().lock_all(keys, load).await?;
        write.read_locked().await?;
        writer.confirm().map(|()| write)
    }

    /// Those of the entries. After a failure, further keys may be locked.
    pub fn keys(&self) -> impl ExactSizeIterator<Item = &'key Key<'key>> {
        self.locked[..self.entries.len()].iter().map(|locked| locked.key)
    }

    #[inline]
    pub fn key(&self, place: usize) -> &'key Key<'key> {
        self.locked[place].key
    }

    #[inline]
    pub fn prefetch_locks(&self, keys: &[Key<'_>]) {
        let mut prefetcher = Prefetcher::new();
        keys.iter().for_each(|key| self.writer.locks().prefetch(key, &mut prefetcher));
    }

    /// Makes room for so many more keys.
    pub fn reserve(&mut self, count: usize) {
        self.locked.reserve(count);
        self.entries.reserve(count);
        self.last_sharers.reserve(self.locked.len() + count);
        self.presumed.reserve(count);
    }

    pub fn had_expired(&self, place: usize) -> bool {
        self.expired.binary_search(&place).is_ok()
    }

    /// Adds keys that it does not have, in this order. Gives false if a lock is not free, unless it `waits`
    /// for them. The write must then be dropped, as after an error.
    pub async fn add(
        &mut self,
        mut keys: &[&'key Key<'key>],
        load: Load,
        waits: bool,
    ) -> Result<bool, Error> {
        let locks = self.writer.locks();
        if self.last_sharers.is_empty() {
            let places = self.locked.iter().enumerate();
            self.last_sharers.extend(places.map(|(place, locked)| (locked.key.lock(), place)));
        }
        while let [key, rest @ ..] = keys
            && !waits
            && self.may_presume(key)
        {
            key.check()?;
            self.last_sharers.insert(key.lock(), self.locked.len());
            self.presumed.push((self.locked.len(), locks.request(key, load)));
            self.locked.push(LockedKey::new(key, load, 0));
            self.entries.push(Entry::default());
            keys = rest;
        }
        // A key can only share a lock that is held.
        let needs_check = self.presumed.len() >= Window::SIZE
            || keys.iter().any(|key| self.last_sharers.contains_key(&key.lock()));
        if needs_check && !self.check_presumed().await? {
            return Ok(false);
        }
        for keys in keys.chunks(Window::SIZE) {
            let mut requests = Vec::with_capacity(keys.len());
            for (key, place) in keys.iter().zip(self.locked.len()..) {
                key.check()?;
                let sharer = self.last_sharers.insert(key.lock(), place);
                requests.push(sharer.map_or_else(|| Ok(locks.request(key, load)), Err));
            }
            for (&key, request) in keys.iter().zip(requests) {
                let locked = match request {
                    Err(sharer) => Some(self.locked[sharer].shared_with(key, load)),
                    Ok(request) if waits => Some(locks.lock(key, load, request).await?),
                    Ok(request) => locks.lock_if_free(key, load, request).await,
                };
                let Some(locked) = locked else { return Ok(false) };
                self.locked.push(locked);
            }
            self.read_locked().await?;
        }
        Ok(true)
    }

    /// Takes the locks of the keys that were presumed absent. Gives false if one is not free, or its key exists after
    /// all. The write must then be dropped.
    pub async fn check_presumed(&mut self) -> Result<bool, Error> {
        for (place, request) in std::mem::take(&mut self.presumed) {
            let LockedKey { key, load, .. } = self.locked[place];
            let Some(locked) = self.writer.locks().lock_if_free(key, load, request).await else {
                return Ok(false);
            };
            self.locked[place] = locked;
            let exists = self.writer.read(&mut self.locked[place]).await?.is_some();
            if exists && !self.writer.context().has(Fault::TrustsPresumption) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Steps 4 to 6, once the caller has changed the entries and checked those that were presumed.
    pub async fn commit(mut self, deadline: &Deadline, progress: &Progress) -> Result<(), Error> {
        let (writer, mut plan) = (self.writer, Plan::<Several>::with_capacity(self.locked.len()));
        assert!(self.presumed.is_empty(), "a write holds all its locks");
        writer.confirm()?;
        self.expired
            .iter()
            .for_each(|&place| writer.note_expired(self.locked[place].key, &mut plan));
        writer.plan(&mut self.locked, &mut self.entries, &mut plan)?;
        plan.keep_locks(&mut self.locked, Atomicity::AllKeys);
        drop(self.entries);
        writer.commit(self.gate, &mut plan, Atomicity::AllKeys, deadline, progress).await
    }

    fn may_presume(&self, key: &Key<'_>) -> bool {
        key.lookup.count == 0
            && self.presumed.len() < Window::SIZE
            && !self.last_sharers.contains_key(&key.lock())
    }

    async fn read_locked(&mut self) -> Result<(), Error> {
        for locked in &mut self.locked[self.entries.len()..] {
            let entry = self.writer.entry_of(self.writer.read(locked).await?);
            self.expired.extend(entry.has_expired().then_some(self.entries.len()));
            self.entries.push(entry);
        }
        Ok(())
    }
}
