//! Reading, with no lock.
//!
//! **A hit.** At most one slot of a key is live at a time, and a slot stops being live before its
//! memory is reused. So a copy that passes its checksum, holds the key and is live was the key's
//! value at some moment during the get, however stale the look-up that led to it.
//!
//! **A miss.** A slot is in every index before it goes live, and a move's new slot is pending
//! until it does. So if a key exists throughout a read, and the index's partition does not change
//! meanwhile, the look-up names a slot that is found live, pending or torn. If it names none such,
//! the key did not exist at some moment. Compaction is the exception: it reuses a slot's memory
//! before the indexes have followed. So memory that is not the key's at all proves a miss only
//! under the lock.
//!
//! **Several keys** are read once, and then each is checked to be unchanged. All had their values
//! at the moment between the two passes. A multi-key commit marks all its slots pending before it
//! publishes any, so at that moment none is half done.
//!
//! A reader that keeps crossing writes queues for the lock like a writer, so it cannot starve.
//! So does one that finds a deadline passed.

use std::pin::pin;

use loco_core::{Address, Buffer, Work};

use super::deadline::Progress;
use super::entry::Found;
use super::fault::Fault;
use super::index::Lookup;
use super::slot::{self, Location, Reading, SealWord, State};
use super::worker::KeySet;
use super::{Entries, Entry, Error, Key, Load, Worker};

/// How often a reader tries before it takes the lock.
const ATTEMPTS: usize = 4;

/// What some slots say about a key.
pub(super) enum Verdict {
    Live(Found),
    Absent,
    /// A slot is another key's, or none. The key is absent, or compaction is moving it.
    Foreign,
    /// A write is under way.
    Unsettled,
}

/// A get of a slot that has been started.
pub(super) struct Fetch {
    pub location: Location,
    pub copy: Work<Buffer>,
}

impl Key<'_> {
    /// Makes loading these keys fail with [`Error::Outgrown`] rather than fetch more than their last
    /// look-ups say and `slack_bytes` between them.
    #[inline]
    pub fn limit_fetches(keys: &mut [Self], slack_bytes: usize) {
        let slack = slack_bytes / keys.len().max(1);
        keys.iter_mut().for_each(|key| key.fetch_limit = key.longest_slot() + slack);
    }

    /// Only a slot's head is fetched if its value is past the limit.
    #[inline]
    fn fetch_len(&self, location: Location, load: Load) -> usize {
        let load = if location.capacity() > self.fetch_limit { Load::Presence } else { load };
        location.fetch_len(self.bytes, load)
    }

    /// The most that a read fetches, unless the key moves after its last look-up.
    #[inline]
    pub fn longest_slot(&self) -> usize {
        self.lookup.locations.iter().map(|location| location.capacity()).max().unwrap_or(0)
    }

    /// The sum of [`Key::longest_slot`]. A key that is given twice counts once, unless the sum is small.
    pub fn sum_of_longest_slots(keys: &[Self]) -> usize {
        let (sum, first) = keys
            .iter()
            .fold((0, 0), |(sum, first), key| (sum + key.longest_slot(), first + key.size_hint()));
        if sum < 64 << 10 { sum } else { sum - first + Self::distinct_size_hint(keys) }
    }
}

impl Worker {
    /// Reads one key. Changes to the entry have no effect on the store.
    pub async fn read(&self, key: &Key<'_>, load: Load) -> Result<Entry<'static>, Error> {
        let reading = pin!(self.read_one(key, load));
        let found = self.limit(reading, || Err(Error::TimedOut)).await?;
        self.confirm_reads().map(|()| Entry::new(found))
    }

    /// Reads several keys as of one moment, and shows them to `inspect`. Changes to the entries have
    /// no effect on the store.
    pub async fn read_many<'value, T>(
        &self,
        keys: &[Key<'_>],
        load: Load,
        inspect: impl FnOnce(&mut Entries<'_, 'value>) -> T,
    ) -> Result<T, Error> {
        let (worker, keys) = (self.with_time_for(keys, load), KeySet::new(keys)?);
        let reading = pin!(worker.off_the_clock(worker.read_set(&keys.distinct, load)));
        let mut entries = worker.limit(reading, || Err(Error::TimedOut)).await?;
        self.confirm_reads()?;
        Ok(inspect(&mut Entries { distinct: &mut entries, places: &keys.places }))
    }

    async fn read_one(&self, key: &Key<'_>, load: Load) -> Result<Option<Found>, Error> {
        key.check()?;
        self.admit_read().await?;
        for _ in 0..ATTEMPTS {
            let lookup = self.lookup(key);
            match self.search(key, &lookup, load, self.fetch_first(key, &lookup, load)?).await? {
                Verdict::Live(found) if self.has_expired(&found) => break,
                Verdict::Live(found) => return Ok(Some(found)),
                Verdict::Absent if self.node().holdings.index.is_current(key.hash, &lookup) => {
                    return Ok(None);
                }
                _ => self.counters().read_retries.add(1),
            }
        }
        Ok(Box::pin(self.read_locked(&[key], load)).await?.pop().and_then(|entry| entry.found))
    }

    async fn read_set(&self, keys: &[&Key<'_>], load: Load) -> Result<Vec<Entry<'static>>, Error> {
        for _ in 0..ATTEMPTS {
            // A clear leaves slots as they are, so it must be noticed by other means.
            let clears = self.node().gate.clears();
            self.admit_read().await?;
            if let Some(entries) = self.collect_twice(keys, load).await?
                && self.node().gate.clears() == clears
            {
                if entries
                    .iter()
                    .flat_map(|entry| &entry.found)
                    .any(|found| self.has_expired(found))
                {
                    break;
                }
                return Ok(entries);
            }
            self.counters().read_retries.add(1);
        }
        self.read_locked(keys, load).await
    }

    /// `None` if some key was being written.
    async fn collect_twice(
        &self,
        keys: &[&Key<'_>],
        load: Load,
    ) -> Result<Option<Vec<Entry<'static>>>, Error> {
        let lookups: Vec<_> = keys.iter().map(|key| self.lookup(key)).collect();
        let fetches: Result<Vec<_>, _> = keys
            .iter()
            .zip(&lookups)
            .map(|(key, lookup)| self.fetch_first(key, lookup, load))
            .collect();
        let mut entries = Vec::with_capacity(keys.len());
        for ((key, lookup), fetch) in keys.iter().zip(&lookups).zip(fetches?) {
            entries.push(match self.search(key, lookup, load, fetch).await? {
                Verdict::Live(found) => Entry::new(Some(found)),
                Verdict::Absent if lookup.locations.is_empty() => Entry::new(None),
                // A slot that is not live could turn live with no change to the index.
                _ => return Ok(None),
            });
        }
        // The seal covers the version and the state, so it alone tells whether a slot has changed.
        let fetch_seal = |(key, entry): (&&Key<'_>, &Entry<'_>)| {
            entry.found.as_ref().map(|found| {
                (found.seal(), self.fetch_unlocked(key, found.location, size_of::<SealWord>()))
            })
        };
        let seals: Vec<_> = keys.iter().zip(&entries).map(fetch_seal).collect();
        for ((key, lookup), seal) in keys.iter().zip(&lookups).zip(seals) {
            let unchanged = match seal {
                Some((before, fetch)) => SealWord::of(&fetch.copy.await?) == before,
                None => self.node().holdings.index.is_current(key.hash, lookup),
            };
            if !unchanged {
                return Ok(None);
            }
        }
        Ok(Some(entries))
    }

    async fn read_locked(
        &self,
        keys: &[&Key<'_>],
        load: Load,
    ) -> Result<Vec<Entry<'static>>, Error> {
        self.counters().locked_reads.add(1);
        let pass = self.enter().await?;
        let (guards, mut entries) = self.lock_and_load(keys, load).await?;
        if entries.iter().any(|entry| entry.found.is_some() && !entry.exists()) {
            self.confirm_reads()?;
            let reaped = if self.node().options.has(Fault::NoReaping) { &[][..] } else { &entries };
            match self.commit_entries(pass, guards, keys, reaped, &Progress::default()).await {
                // The key is gone or it is not. Either way, this read has changed nothing that it could report.
                Err(Error::InDoubt) => return Err(Error::NotServing),
                outcome => outcome?,
            }
            entries
                .iter_mut()
                .filter(|entry| !entry.exists())
                .for_each(|entry| *entry = Entry::default());
        }
        Ok(entries)
    }

    #[inline]
    pub(super) fn lookup(&self, key: &Key<'_>) -> Lookup {
        let index = &self.node().holdings.index;
        if index.is_current(key.hash, &key.lookup) {
            key.lookup.clone()
        } else {
            index.lookup(key.hash)
        }
    }

    /// Examines each slot of `lookup`. `early` is used if it is a fetch of one of them.
    #[inline]
    pub(super) async fn search(
        &self,
        key: &Key<'_>,
        lookup: &Lookup,
        load: Load,
        mut early: Option<Fetch>,
    ) -> Result<Verdict, Error> {
        let mut verdict = Verdict::Absent;
        for &location in &lookup.locations {
            if key.fetch_len(location, load) < location.fetch_len(key.bytes, load) {
                return Err(Error::Outgrown);
            }
            let fetch = early
                .take_if(|early| early.location == location)
                .unwrap_or_else(|| self.fetch(key, location, load));
            match self.judge(key, location, load, fetch.copy.await?) {
                live @ Verdict::Live(_) => return Ok(live),
                Verdict::Unsettled => verdict = Verdict::Unsettled,
                Verdict::Foreign if matches!(verdict, Verdict::Absent) => {
                    verdict = Verdict::Foreign
                }
                Verdict::Foreign | Verdict::Absent => {}
            }
        }
        Ok(verdict)
    }

    #[inline]
    pub(super) fn judge(
        &self,
        key: &Key<'_>,
        location: Location,
        load: Load,
        copy: Buffer,
    ) -> Verdict {
        let node = self.node();
        let seal = Some(node.seal).filter(|_| !node.options.has(Fault::NoChecksum));
        match slot::examine(
            &copy,
            key.database(),
            key.bytes,
            load,
            seal,
            node.address(key.primary(), location),
        ) {
            Reading::Whole { seal, value } => match seal.state() {
                State::Live => Verdict::Live(Found { location, copy, value }),
                State::Pending => Verdict::Unsettled,
                State::Fresh | State::Retired => Verdict::Absent,
            },
            Reading::Foreign if node.options.has(Fault::ForeignIsMiss) => Verdict::Absent,
            Reading::Foreign => Verdict::Foreign,
            Reading::Torn => {
                self.counters().checksum_retries.add(1);
                Verdict::Unsettled
            }
        }
    }

    /// Gets a slot through the queue, behind this thread's earlier puts and atomics.
    #[inline]
    pub(super) fn fetch(&self, key: &Key<'_>, location: Location, load: Load) -> Fetch {
        let (address, len) = self.span(key, location, load);
        Fetch { location, copy: self.thread().get(address, len) }
    }

    /// The part of a slot that `load` needs.
    #[inline]
    pub(super) fn span(&self, key: &Key<'_>, location: Location, load: Load) -> (Address, usize) {
        (self.node().address(key.primary(), location), key.fetch_len(location, load))
    }

    /// Starts a lock-free read of the first slot of `lookup`, if there is one.
    #[inline]
    pub(super) fn fetch_first(
        &self,
        key: &Key<'_>,
        lookup: &Lookup,
        load: Load,
    ) -> Result<Option<Fetch>, Error> {
        // A lost node's keys are unknown, not absent.
        self.thread().reach(key.primary())?;
        let Some(&location) = lookup.locations.first() else {
            self.counters().index_misses.add(1);
            return Ok(None);
        };
        let counters = self.counters();
        if key.primary() == self.thread().node() {
            &counters.local_reads
        } else {
            &counters.remote_reads
        }
        .add(1);
        Ok(Some(self.fetch_unlocked(key, location, key.fetch_len(location, load))))
    }

    /// A read that needs no order with this thread's queue takes this node's slots with the CPU.
    #[inline]
    fn fetch_unlocked(&self, key: &Key<'_>, location: Location, len: usize) -> Fetch {
        let (thread, address) = (self.thread(), self.node().address(key.primary(), location));
        let copy = if key.primary() == thread.node() {
            Work::ready(Ok(thread.read(address, len)))
        } else {
            thread.get(address, len)
        };
        Fetch { location, copy }
    }
}

#[test]
fn a_value_that_has_outgrown_its_reader_s_limit_is_not_fetched() {
    use loco_core::{Config, NodeId};
    let options = super::Options::new(1 << 20);
    let store = super::Store::open(Config::alone(NodeId(1)), options, |_| {}).unwrap();
    let (mut driver, worker) = store.worker(0).unwrap();
    driver.block_on(async {
        let mut keys = [worker.key(b"k")];
        Key::limit_fetches(&mut keys, 1000);
        let set = |entry: &mut Entry<'_>| entry.set(vec![0; 2000]);
        worker.write(&keys[0], Load::Presence, set).await.unwrap();
        assert_eq!(worker.read(&keys[0], Load::Value).await.err(), Some(Error::Outgrown));
        assert_eq!(worker.write_many(&keys, Load::Value, |_| {}).await, Err(Error::Outgrown));
        worker.prefetch(&mut keys);
        Key::limit_fetches(&mut keys, 0);
        assert_eq!(worker.read(&keys[0], Load::Value).await.unwrap().len(), 2000);
    });
}
