//! Getting a key's slots and validating them.

use std::rc::Rc;

use futures_util::FutureExt;
use loco_core::{Address, Buffer, Work};

use crate::error::Error;
use crate::fault::Fault;
use crate::index::Lookup;
use crate::layout::Location;
use crate::layout::slot::{self, Load, Reading, State};
use crate::operation::{Context, Entry, Found, Key};

#[derive(Clone)]
pub(crate) struct Reader {
    context: Rc<Context>,
}

/// What some slots say about a key.
pub(super) enum Search {
    Live(Found),
    Absent,
    /// A slot is another key's, or none. The key is absent, or compaction is moving it.
    Foreign,
    /// A write is under way.
    Unsettled,
}

/// A get of a slot that has been started.
pub(crate) struct Fetch {
    pub location: Location,
    pub copy: Work<Buffer>,
}

impl Reader {
    pub fn new(context: Rc<Context>) -> Self {
        Self { context }
    }

    #[inline]
    pub(super) fn context(&self) -> &Context {
        &self.context
    }

    /// Where the key's slot is, unless another key has the same hash or the key is moving.
    #[inline]
    pub fn likeliest(&self, key: &Key<'_>) -> Option<Location> {
        self.lookup(key).locations.first().copied()
    }

    /// Reads a key whose lock is held. `early` must have read under that lock.
    #[inline]
    pub async fn read_under_lock(
        &self,
        key: &Key<'_>,
        load: Load,
        early: Option<Fetch>,
    ) -> Result<Option<Found>, Error> {
        match self.search(key, &self.lookup(key), load, early).await? {
            Search::Live(found) => Ok(Some(found)),
            Search::Absent | Search::Foreign => Ok(None),
            Search::Unsettled => {
                self.context.thread().reach_all()?;
                Err(Error::Damaged(key.primary()))
            }
        }
    }

    /// As [`Reader::read_under_lock`], for a prefetched key. `None` unless it has one slot, which
    /// is live and unexpired, and can be read with no wait.
    #[inline]
    pub fn read_under_lock_at_once<'value>(
        &self,
        key: &Key<'_>,
        load: Load,
    ) -> Option<Entry<'value>> {
        let location = self.sole_slot(key)??;
        let copy = self.fetch(key, location, load).copy.now_or_never()?.ok()?;
        self.live(key, location, load, copy)
    }

    #[inline]
    pub(super) fn lookup(&self, key: &Key<'_>) -> Lookup {
        let index = &self.context.index();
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
    ) -> Result<Search, Error> {
        let mut outcome = Search::Absent;
        for &location in &lookup.locations {
            if key.fetch_len(location, load) < slot::fetch_len(location, key.bytes, load) {
                return Err(Error::Outgrown);
            }
            let fetch = early
                .take_if(|early| early.location == location)
                .unwrap_or_else(|| self.fetch(key, location, load));
            match self.validate(key, location, load, fetch.copy.await?) {
                live @ Search::Live(_) => return Ok(live),
                Search::Unsettled => outcome = Search::Unsettled,
                Search::Foreign if matches!(outcome, Search::Absent) => outcome = Search::Foreign,
                Search::Foreign | Search::Absent => {}
            }
        }
        Ok(outcome)
    }

    #[inline]
    fn validate(&self, key: &Key<'_>, location: Location, load: Load, copy: Buffer) -> Search {
        let node = self.context.node();
        let seal = Some(node.objects.seal).filter(|_| !node.options.has(Fault::NoChecksum));
        match slot::examine(
            &copy,
            key.database(),
            key.bytes,
            load,
            seal,
            node.arenas.address(key.primary(), location),
        ) {
            Reading::Whole { seal, value } => match seal.state() {
                State::Live => Search::Live(Found { location, copy, value }),
                State::Pending => Search::Unsettled,
                State::Fresh | State::Retired => Search::Absent,
            },
            Reading::Foreign if node.options.has(Fault::ForeignIsMiss) => Search::Absent,
            Reading::Foreign => Search::Foreign,
            Reading::Torn => {
                self.context.counters().checksum_retries.add(1);
                Search::Unsettled
            }
        }
    }

    /// The one slot or none that the key's look-up names. `None` if it names more, or is out of date.
    #[inline]
    pub(super) fn sole_slot(&self, key: &Key<'_>) -> Option<Option<Location>> {
        let locations = &key.lookup.locations;
        (locations.len() < 2 && self.context.index().is_current(key.hash, &key.lookup))
            .then(|| locations.first().copied())
    }

    #[inline]
    pub(super) fn live<'value>(
        &self,
        key: &Key<'_>,
        location: Location,
        load: Load,
        copy: Buffer,
    ) -> Option<Entry<'value>> {
        if let Search::Live(found) = self.validate(key, location, load, copy)
            && !self.context.has_expired(&found)
        {
            Some(Entry::new(Some(found)))
        } else {
            None
        }
    }

    /// Gets a slot through the queue, behind this thread's earlier puts and atomics.
    #[inline]
    pub fn fetch(&self, key: &Key<'_>, location: Location, load: Load) -> Fetch {
        let (address, len) = self.span(key, location, load);
        Fetch { location, copy: self.context.thread().get(address, len) }
    }

    /// The part of a slot that `load` needs.
    #[inline]
    pub fn span(&self, key: &Key<'_>, location: Location, load: Load) -> (Address, usize) {
        (self.context.node().arenas.address(key.primary(), location), key.fetch_len(location, load))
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
        self.context.thread().reach(key.primary())?;
        let Some(&location) = lookup.locations.first() else {
            self.context.counters().index_misses.add(1);
            return Ok(None);
        };
        let counters = self.context.counters();
        if key.primary() == self.context.thread().node() {
            &counters.local_reads
        } else {
            &counters.remote_reads
        }
        .add(1);
        Ok(Some(self.fetch_unlocked(key, location, key.fetch_len(location, load))))
    }

    /// A read that needs no order with this thread's queue takes this node's slots with the CPU.
    #[inline]
    pub(super) fn fetch_unlocked(&self, key: &Key<'_>, location: Location, len: usize) -> Fetch {
        let (thread, address) =
            (self.context.thread(), self.context.node().arenas.address(key.primary(), location));
        let copy = if key.primary() == thread.node() {
            Work::ready(Ok(thread.read(address, len)))
        } else {
            thread.get(address, len)
        };
        Fetch { location, copy }
    }
}
