//! Getting a key's slots and validating them.

use std::ops::Range;
use std::rc::Rc;

use loco_core::{Address, Buffer, Work};
use smallvec::SmallVec;

use crate::error::Error;
use crate::fault::Fault;
use crate::index::{Generation, Lookup};
use crate::layout::Location;
use crate::layout::slot::{self, Load, Reading, State};
use crate::operation::{Change, Context, Entry, Found, Key};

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
        self.sole_slot(key).unwrap_or_else(|| self.lookup(key).locations.first().copied())
    }

    /// Reads a key whose lock is held. `early` must have read under that lock.
    #[inline]
    pub async fn read_under_lock(
        &self,
        key: &Key<'_>,
        load: Load,
        early: Option<Fetch>,
    ) -> Result<Option<Found>, Error> {
        self.context.catch_up();
        match self.search(key, &self.lookup(key), load, early).await? {
            Search::Live(found) => Ok(Some(found)),
            Search::Absent | Search::Foreign => Ok(None),
            Search::Unsettled => {
                self.context.thread().reach_all()?;
                Err(Error::Damaged(key.primary()))
            }
        }
    }

    /// As [`Reader::read_under_lock`], into `entry`, for a prefetched key whose primary is mapped.
    /// Gives false unless the key has one slot, which is live and unexpired, and no pages.
    #[inline(always)]
    pub fn read_under_lock_at_once(
        &self,
        key: &Key<'_>,
        load: Load,
        entry: &mut Entry<'_>,
    ) -> bool {
        self.sole_slot(key)
            .flatten()
            .is_some_and(|location| self.refill(key, location, load, entry))
            && !entry.has_stored_pages()
    }

    #[inline]
    pub(super) fn lookup(&self, key: &Key<'_>) -> Lookup {
        let Some(location) = self.sole_slot(key) else {
            return self.context.lagging_index().lookup(key.hash);
        };
        let only = [key.lookup.longest.primary; 2];
        let locations = SmallVec::from_buf_and_len(only, location.is_some().into());
        Lookup { locations, generation: key.lookup.generation }
    }

    /// Copies a slot that this CPU reaches into `entry`, whose memory it reuses. Gives whether the
    /// slot is the key's, live and unexpired. If not, `entry` means nothing.
    #[inline(always)]
    pub(super) fn refill(
        &self,
        key: &Key<'_>,
        location: Location,
        load: Load,
        entry: &mut Entry<'_>,
    ) -> bool {
        let (address, len) = self.span(key, location, load);
        let found = entry.found.get_or_insert_with(|| Found::in_buffer(Buffer::new()));
        self.context.thread().read_into(address, len, &mut found.copy);
        self.adopt(key, location, load, (address, 0..len), entry)
    }

    /// Makes `entry` stand for the copy of a slot that its buffer has, from `address`, in `range`.
    /// Gives whether that is the key's, live and unexpired. If not, `entry` means nothing.
    #[inline(always)]
    pub(super) fn adopt(
        &self,
        key: &Key<'_>,
        location: Location,
        load: Load,
        (address, range): (Address, Range<usize>),
        entry: &mut Entry<'_>,
    ) -> bool {
        let (found, start) = (entry.found.as_mut().expect("it has a buffer"), range.start);
        entry.change = Change::None;
        let Ok(value) = self.examine(key, address, load, &found.copy[range]) else { return false };
        (found.location, found.start) = (location, start);
        found.value = start + value.start..start + value.end;
        !self.context.has_expired(found)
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
        let address = self.context.node().arenas.address(key.primary(), location);
        match self.examine(key, address, load, &copy) {
            Ok(value) => Search::Live(Found { location, copy, start: 0, value }),
            Err(search) => search,
        }
    }

    /// Where the value is in a copy of the key's live slot, or else what the copy says.
    #[inline(always)]
    fn examine(
        &self,
        key: &Key<'_>,
        address: Address,
        load: Load,
        copy: &[u8],
    ) -> Result<Range<usize>, Search> {
        let node = self.context.node();
        let seal = Some(node.objects.seal).filter(|_| !node.options.has(Fault::NoChecksum));
        Err(match slot::examine(copy, key.name(), load, seal, address) {
            Reading::Whole { seal, value } => match seal.state() {
                State::Live => return Ok(value),
                State::Pending => Search::Unsettled,
                State::Fresh | State::Retired => Search::Absent,
            },
            Reading::Foreign if node.options.has(Fault::ForeignIsMiss) => Search::Absent,
            Reading::Foreign => Search::Foreign,
            Reading::Torn => {
                self.context.counters().checksum_retries.add(1);
                Search::Unsettled
            }
        })
    }

    /// The one slot or none that the key's look-up names. `None` if it names more, or is out of date.
    #[inline]
    pub(super) fn sole_slot(&self, key: &Key<'_>) -> Option<Option<Location>> {
        let (summary, index) = (&key.lookup, self.context.lagging_index());
        let is_current = match summary.count {
            0 => self.is_miss_current(key, summary.generation),
            1 => index.is_current(key.hash, summary.generation),
            _ => false,
        };
        is_current.then(|| summary.location())
    }

    /// Whether a look-up that has led to no live slot is still all that there is to know.
    #[inline]
    pub(super) fn is_miss_current(&self, key: &Key<'_>, generation: Generation) -> bool {
        if !self.context.has(Fault::NoCatchUp) {
            self.context.catch_up();
        }
        self.context.lagging_index().is_current(key.hash, generation)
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

    /// Starts a lock-free read of the first slot of a look-up, if there is one.
    #[inline]
    pub(super) fn fetch_first(
        &self,
        key: &Key<'_>,
        first: Option<Location>,
        load: Load,
    ) -> Result<Option<Fetch>, Error> {
        self.start_read(key, first)?;
        Ok(first.map(|location| self.fetch_unlocked(key, location, key.fetch_len(location, load))))
    }

    /// Counts a lock-free read, if it can be made.
    #[inline(always)]
    pub(super) fn start_read(&self, key: &Key<'_>, first: Option<Location>) -> Result<(), Error> {
        let (thread, counters) = (self.context.thread(), self.context.counters());
        // A lost node's keys are unknown, not absent.
        thread.reach(key.primary())?;
        let is_local = key.primary() == thread.node();
        counters.index_misses.add(first.is_none().into());
        counters.local_reads.add((first.is_some() & is_local).into());
        counters.remote_reads.add((first.is_some() & !is_local).into());
        Ok(())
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
