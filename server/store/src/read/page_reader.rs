//! Getting the pages of values whose roots an operation has read.
//!
//! **Consistency.** A commit marks the root and all pages that it changes pending before it publishes
//! any, and gives them all the value's next stamp. So a page that is live, and whose stamp is not past
//! that of the reader's root, is as it was when that root was read. A reader with no lock checks each
//! page against its root in this way. It thus never sees a mixture, needs no second look at the root,
//! and fails only if a page that it needs has changed. Under the lock no page can fail the check.
//!
//! **Waiting.** Commands are plain functions, which ask their entries for pages. If this CPU reaches
//! the pages and they are few, they are simply copied. Otherwise the command must run on a [`Fiber`],
//! which is suspended for each get, and now and then to let the thread's other work go on.
//!
//! **Failure** is final for the operation. Each later request fails at once, so the command soon ends,
//! and all that it has done is dropped.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use hashbrown::HashMap;
use loco_core::{Address, Buffer, Fiber, NodeId, Work};

use crate::error::Error;
use crate::fault::Fault;
use crate::layout::slot::{self, Load, Name, Reading, State};
use crate::layout::{KeyHash, Location, PageName, Part, RootHead};
use crate::operation::{Context, Deadline, Found};

/// The most that an operation keeps of the pages that it has read.
pub const PAGE_CACHE_BYTES: usize = 512 << 10;
/// The most that is asked for behind one doorbell.
const WINDOW_BYTES: usize = PAGE_CACHE_BYTES / 2;
/// An operation works through this much without letting the thread go, in about a millisecond.
pub(super) const TURN_BYTES: usize = 4 << 20;
/// A page counts this much more than its bytes.
const PAGE_COST_BYTES: usize = 512;
/// Locking and reading a key counts this much.
const KEY_COST_BYTES: usize = 4 << 10;

const QUICK_ROUND_TRIP: Duration = Duration::from_millis(2);

thread_local! {
    /// That of the operation that is running. Entries cannot hold it, since they may change threads.
    static CURRENT: Cell<Option<Rc<PageReader>>> = const { Cell::new(None) };
}

/// The operation cannot get a page. Its store knows why, and will drop whatever it has done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageUnavailable;

/// Why an operation has got no more pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    /// A page on this node is not as its root says.
    Changed(NodeId),
    Other(Error),
}

/// One operation's.
pub(crate) struct PageReader {
    context: Rc<Context>,
    /// `None` unless the operation runs on a fiber.
    deadline: Option<Deadline>,
    cache: RefCell<HashMap<PageName, Rc<Found>>>,
    cached_bytes: Cell<usize>,
    /// The work since the operation began, or last let the thread go.
    turn_bytes: Cell<usize>,
    failure: Cell<Option<Failure>>,
}

/// Suspends the operation that is running on a fiber until `future` is ready, which works on so many keys.
/// A short wait does not count against the deadline, as that for a page does not.
pub(crate) fn suspend<T>(
    keys: usize,
    future: impl Future<Output = T>,
) -> Result<T, PageUnavailable> {
    let reader = PageReader::current().expect("an operation is running");
    let (thread, deadline) =
        (reader.context.thread(), reader.deadline.as_ref().expect("it is on a fiber"));
    reader.failure.get().map_or(Ok(()), |_| Err(PageUnavailable))?;
    deadline.allow_for(keys, 0);
    reader.turn_bytes.update(|bytes| bytes + keys * KEY_COST_BYTES);
    if reader.turn_bytes.get() > TURN_BYTES {
        reader.turn_bytes.set(0);
        reader.wait(reader.context.yield_to_clients())?;
    }
    let mut future = pin!(future);
    let mut waiting_since = None;
    reader.wait(poll_fn(|task| {
        if let Some(since) = waiting_since {
            deadline.postpone(QUICK_ROUND_TRIP.min(thread.now() - since));
        }
        let poll = future.as_mut().poll(task);
        waiting_since = poll.is_pending().then(|| thread.now());
        poll
    }))
}

impl PageReader {
    pub fn new(context: Rc<Context>, deadline: Option<Deadline>) -> Rc<Self> {
        Rc::new(Self {
            context,
            deadline,
            cache: RefCell::default(),
            cached_bytes: Cell::new(0),
            turn_bytes: Cell::new(0),
            failure: Cell::new(None),
        })
    }

    /// Runs `body` with this as the source of its pages. `turn_bytes` is the work done before it, and after.
    #[inline]
    pub fn run(
        self: &Rc<Self>,
        turn_bytes: &mut usize,
        body: impl FnOnce(),
    ) -> Result<(), Failure> {
        self.turn_bytes.set(*turn_bytes);
        CURRENT.set(Some(self.clone()));
        body();
        CURRENT.set(None);
        self.clear_cache();
        *turn_bytes = self.turn_bytes.get();
        self.failure.take().map_or(Ok(()), Err)
    }

    #[inline]
    pub(super) fn current() -> Option<Rc<Self>> {
        let current = CURRENT.take();
        CURRENT.set(current.clone());
        current
    }

    pub(super) fn turn_bytes(&self) -> usize {
        self.turn_bytes.get()
    }

    /// Gives a page. If that takes a round trip, it also gets some of those that are `upcoming`.
    #[inline]
    pub(super) fn page(
        &self,
        head: &RootHead,
        number: u64,
        upcoming: &mut dyn Iterator<Item = u64>,
    ) -> Result<Rc<Found>, PageUnavailable> {
        let name = PageName { value: head.value, number };
        let cached = || self.cache.borrow().get(&name).cloned();
        if let Some(found) = cached() {
            return Ok(found);
        } else if !self.context.is_near(self.primary(head)) {
            self.prefetch(head, &mut std::iter::once(number).chain(upcoming))?;
            if let Some(found) = cached() {
                return Ok(found);
            }
        }
        Ok(self.keep(name, self.fetch(head, number, Load::Value)?))
    }

    /// Gets as many of some pages as fit one round trip, unless this CPU reaches them.
    pub(super) fn prefetch(
        &self,
        head: &RootHead,
        numbers: &mut dyn Iterator<Item = u64>,
    ) -> Result<(), PageUnavailable> {
        if self.context.is_near(self.primary(head)) {
            return Ok(());
        }
        let lacking = |&number: &u64| {
            !self.cache.borrow().contains_key(&PageName { value: head.value, number })
        };
        let fetched = self.fetch_window(head, &mut numbers.filter(lacking), Load::Value)?;
        if self.cached_bytes.get() + WINDOW_BYTES > PAGE_CACHE_BYTES {
            self.clear_cache();
        }
        for (number, found) in fetched {
            self.keep(PageName { value: head.value, number }, found);
        }
        Ok(())
    }

    /// Gets some of `numbers` behind one doorbell, and at least one if there is any.
    pub(super) fn fetch_window(
        &self,
        head: &RootHead,
        numbers: &mut dyn Iterator<Item = u64>,
        load: Load,
    ) -> Result<Vec<(u64, Found)>, PageUnavailable> {
        let (mut wanted, mut bytes) = (Vec::new(), 0);
        while bytes < WINDOW_BYTES
            && let Some(number) = numbers.next()
        {
            let hash = self.context.node().page_hash(PageName { value: head.value, number });
            let location = self.context.index().lookup(hash).locations.first().copied();
            let location = location.ok_or_else(|| self.changed(head))?;
            bytes += PAGE_COST_BYTES + slot::fetch_len(location, &[], load);
            wanted.push((number, location));
        }
        let copies = self.copy_all(head, wanted.iter().map(|&(_, location)| location), load)?;
        let validate =
            |((number, location), copy)| match self.validate(head, number, location, load, copy) {
                Some(found) => Ok((number, found)),
                // Another page may have the same hash.
                None => self.fetch(head, number, load).map(|found| (number, found)),
            };
        wanted.into_iter().zip(copies).map(validate).collect()
    }

    /// Shows every stored page of a value whose lock is held. The index names them only by their
    /// lock, so this costs a pass over the partition's entries.
    pub(super) fn for_each_stored(
        &self,
        head: &RootHead,
        mut visit: impl FnMut(u64, &[u8]),
    ) -> Result<(), PageUnavailable> {
        self.expect(head.bytes as usize)?;
        let (node, owner) = (self.context.node(), head.value.owner());
        let is_sharer = |hash: KeyHash| node.map.lock_of(hash) == node.map.lock_of(owner);
        let candidates = self.context.index().pages(owner.partition(), is_sharer);
        let mut rest = &candidates[..];
        while !rest.is_empty() {
            let mut bytes = 0;
            let fits = |(_, location): &&(KeyHash, Location)| {
                let before = bytes;
                bytes += PAGE_COST_BYTES + location.capacity();
                before < WINDOW_BYTES
            };
            let window =
                rest.split_off(..rest.iter().take_while(fits).count()).expect("they are there");
            let locations = window.iter().map(|&(_, location)| location);
            for (location, copy) in
                locations.clone().zip(self.copy_all(head, locations, Load::Value)?)
            {
                let item =
                    slot::open(&copy, Load::Value, node.objects.seal, self.address(head, location));
                let item = item.ok_or_else(|| self.changed(head))?;
                let name = PageName::from_bytes(item.key).filter(|name| name.value == head.value);
                name.into_iter().for_each(|name| visit(name.number, item.value));
            }
        }
        Ok(())
    }

    /// Fails at once if the operation may not wait, and reading so much would make it fail later.
    pub(super) fn expect(&self, bytes: usize) -> Result<(), PageUnavailable> {
        if self.deadline.is_none() && self.turn_bytes.get() + bytes > TURN_BYTES {
            return Err(self.fail(Failure::Other(Error::MustWait)));
        }
        Ok(())
    }

    fn fetch(&self, head: &RootHead, number: u64, load: Load) -> Result<Found, PageUnavailable> {
        let hash = self.context.node().page_hash(PageName { value: head.value, number });
        for location in self.context.index().lookup(hash).locations {
            let copy = match self.context.is_near(self.primary(head)) {
                true => self.copy_near(head, location, load)?,
                false => self.copy_all(head, [location].into_iter(), load)?.remove(0),
            };
            if let Some(found) = self.validate(head, number, location, load, copy) {
                return Ok(found);
            }
        }
        Err(self.changed(head))
    }

    fn copy_all(
        &self,
        head: &RootHead,
        locations: impl Iterator<Item = Location>,
        load: Load,
    ) -> Result<Vec<Buffer>, PageUnavailable> {
        if self.context.is_near(self.primary(head)) {
            return locations.map(|location| self.copy_near(head, location, load)).collect();
        } else if self.deadline.is_none() {
            return Err(self.fail(Failure::Other(Error::MustWait)));
        }
        let get = |location| {
            let len = slot::fetch_len(location, &[], load);
            self.count(len).map(|()| self.context.thread().get(self.address(head, location), len))
        };
        let gets = locations.map(get).collect::<Result<Vec<_>, _>>()?;
        let copy = |get: Work<Buffer>| {
            self.wait(get)?.map_err(|lost| self.fail(Failure::Other(Error::Unreachable(lost))))
        };
        let (started, copies) = (self.context.thread().now(), gets.into_iter().map(copy).collect());
        // A command may need a round trip for each of many pages. While those are quick, it is not stuck.
        let waited = QUICK_ROUND_TRIP.min(self.context.thread().now() - started);
        self.deadline.iter().for_each(|deadline| deadline.postpone(waited));
        copies
    }

    /// The root was read through the queue or after a fence, so its commit's puts have all landed.
    #[inline]
    fn copy_near(
        &self,
        head: &RootHead,
        location: Location,
        load: Load,
    ) -> Result<Buffer, PageUnavailable> {
        let (thread, len) = (self.context.thread(), slot::fetch_len(location, &[], load));
        self.count(len)?;
        thread.reach(self.primary(head)).map_err(|lost| self.fail(Failure::Other(lost.into())))?;
        let mut copy = Buffer::to_fill(len);
        thread.read_into(self.address(head, location), len, &mut copy);
        Ok(copy)
    }

    /// `None` unless the copy is of that page, as it was when the root was read.
    #[inline]
    fn validate(
        &self,
        head: &RootHead,
        number: u64,
        location: Location,
        load: Load,
        copy: Buffer,
    ) -> Option<Found> {
        let key = PageName { value: head.value, number }.to_bytes();
        let name = Name { database: head.value.owner().database(), is_page: true, key: &key };
        let (seal, address) = (self.context.node().objects.seal, self.address(head, location));
        let Reading::Whole { seal, value } = slot::examine(&copy, name, load, Some(seal), address)
        else {
            return None;
        };
        let is_of_root = matches!(slot::part(&copy), Part::Page { stamp } if stamp <= head.stamp)
            || self.context.has(Fault::NoRootCheck);
        (seal.state() == State::Live && is_of_root).then_some(Found {
            location,
            copy,
            start: 0,
            value,
        })
    }

    /// Counts a page that is about to be read, if the operation may go on.
    #[inline]
    fn count(&self, len: usize) -> Result<(), PageUnavailable> {
        self.failure.get().map_or(Ok(()), |_| Err(PageUnavailable))?;
        self.expect(len)?;
        self.context.counters().page_reads.add(1);
        self.turn_bytes.update(|bytes| bytes + PAGE_COST_BYTES + len);
        if let Some(deadline) = &self.deadline {
            deadline.allow_for(1, len);
            if self.turn_bytes.get() > TURN_BYTES {
                self.turn_bytes.set(0);
                self.wait(self.context.yield_to_clients())?;
            }
        }
        Ok(())
    }

    fn wait<T>(&self, future: impl Future<Output = T>) -> Result<T, PageUnavailable> {
        let own = CURRENT.take();
        let output = Fiber::wait(future);
        CURRENT.set(own);
        output.ok_or_else(|| self.fail(Failure::Other(Error::TimedOut)))
    }

    #[inline]
    fn keep(&self, name: PageName, found: Found) -> Rc<Found> {
        let (bytes, found) = (found.copy.len(), Rc::new(found));
        if self.cached_bytes.get() > PAGE_CACHE_BYTES {
            self.clear_cache();
        }
        self.cached_bytes.update(|cached| cached + bytes);
        self.cache.borrow_mut().insert(name, found.clone());
        found
    }

    #[inline]
    fn clear_cache(&self) {
        self.cached_bytes.set(0);
        let cache = &mut *self.cache.borrow_mut();
        // Clearing costs as much as the table is large.
        if cache.capacity() > 64 && cache.len() < 8 {
            *cache = HashMap::new()
        } else {
            cache.clear()
        }
    }

    #[cold]
    fn changed(&self, head: &RootHead) -> PageUnavailable {
        self.fail(Failure::Changed(self.primary(head)))
    }

    #[cold]
    fn fail(&self, failure: Failure) -> PageUnavailable {
        self.failure.set(self.failure.get().or(Some(failure)));
        self.clear_cache();
        PageUnavailable
    }

    #[inline]
    fn primary(&self, head: &RootHead) -> NodeId {
        self.context.node().map.route(head.value.owner().partition()).primary()
    }

    #[inline]
    fn address(&self, head: &RootHead, location: Location) -> Address {
        self.context.node().arenas.address(self.primary(head), location)
    }
}
