//! A thread's tickets, and the guards that its tasks hold. They are in one file because each needs
//! the other: the locker hands out guards, and a guard releases its lock through the locker.

use std::cell::{RefCell, RefMut};
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::FutureExt;
use hashbrown::HashMap;
use hashbrown::hash_map::Entry;

use super::word::{
    MAX_HANDOVERS, RELEASE, TAKE, TICKET_MASK, first_sequence, is_free, served, ticket_of,
};
use crate::buffer::Buffer;
use crate::error::Unreachable;
use crate::fabric::Atomic;
use crate::ids::{Address, NodeId};
use crate::manager::Region;
use crate::memory::WORD;
use crate::thread::{Thread, Work};

/// For how long one ticket passes between a thread's tasks. Slow tasks would otherwise keep other
/// threads waiting past their deadlines.
pub(super) const MAX_HOLD_TIME: Duration = Duration::from_millis(20);
/// A waiter lets other threads run while the queue has stood still for this long. Later its pauses are sleeps.
const YIELDS_BETWEEN: Range<Duration> = Duration::from_micros(1)..Duration::from_micros(500);
/// The longest that a waiter sleeps between polls of the lock.
const MAX_PAUSE: Duration = Duration::from_millis(100);

/// One lock. Take several with [`Locker::lock_all`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LockId {
    /// The node that the lock's word lives on.
    pub node: NodeId,
    /// Which of that node's locks.
    pub index: u32,
}

/// One thread's access to [`TicketLocks`](super::TicketLocks), shared by its tasks.
#[derive(Clone)]
pub struct Locker(pub(super) Rc<Shared>);

pub(super) struct Shared {
    thread: Thread,
    words: Region,
    /// The locks that this thread has a claim on. One that nobody has waited for needs no more.
    pub tickets: RefCell<HashMap<LockId, Option<Box<Ticket>>>>,
    /// For each lock, the last task that is waiting to take it along with others.
    pub turns: RefCell<HashMap<LockId, TurnOver>>,
}

/// This thread's claim on one lock.
#[derive(Default)]
pub(super) struct Ticket {
    pub waiters: VecDeque<Waiter>,
    /// When handovers end. An uncontended lock has none, which spares reading the clock.
    hold_time_ends: Option<Duration>,
    /// What its holder will get first.
    wanted: Option<Span>,
    /// What a get behind the last poll has found, for the holder of this sequence alone.
    found: Option<Box<(u64, Span, Buffer)>>,
}

/// An address and a length.
pub(super) type Span = (Address, usize);

type Waiter = oneshot::Sender<Result<LockGuard, Unreachable>>;

/// Resolves when some task has all its locks, or has given up.
pub(super) type TurnOver = futures_util::future::Shared<oneshot::Receiver<()>>;

impl Ticket {
    pub fn wanting(wanted: Span) -> Self {
        Self { wanted: Some(wanted), ..Self::default() }
    }
}

impl Locker {
    /// Runs `body` under `lock`, if that is free and its node is [mapped](Thread::is_mapped).
    /// `body` is given the [sequence](LockGuard::sequence), and may write only to the lock's node.
    /// An error means that the node was lost before those writes were known to have landed.
    #[inline]
    pub fn with_lock_at_once<T>(
        &self,
        lock: LockId,
        body: impl FnOnce(u64) -> T,
    ) -> Option<Result<T, Unreachable>> {
        let result = body(self.lock_at_once(lock)?);
        Some(self.unlock_at_once(lock).map(|()| result))
    }

    /// Takes `lock` as [`Locker::with_lock_at_once`] does, and gives the sequence. Until it is
    /// [released](Locker::unlock_at_once), this thread's other tasks take it for another thread's.
    #[inline(always)]
    #[doc(hidden)]
    pub fn lock_at_once(&self, lock: LockId) -> Option<u64> {
        let (thread, address) = (&self.0.thread, self.word(lock));
        let word = thread.peek(address).filter(|&word| is_free(word))?;
        // Unlike a fetch-add, this leaves no ticket behind if another has come first.
        let taking = Atomic::CompareSwap { expected: word, new: word + TAKE };
        (thread.atomic_at_once(address, taking)? == Ok(word)).then(|| first_sequence(served(word)))
    }

    #[inline(always)]
    #[doc(hidden)]
    pub fn unlock_at_once(&self, lock: LockId) -> Result<(), Unreachable> {
        let released = self.0.thread.atomic_at_once(self.word(lock), Atomic::FetchAdd(RELEASE));
        released.expect("the node is mapped").map(drop)
    }

    /// Whether some task of this thread holds `lock` or waits for it.
    #[inline]
    #[doc(hidden)]
    pub fn is_claimed(&self, lock: LockId) -> bool {
        self.0.tickets.borrow().contains_key(&lock)
    }

    /// Hints that `lock` will be taken soon.
    #[inline]
    pub fn prefetch(&self, lock: LockId) {
        self.0.thread.prefetch(self.word(lock), WORD);
    }

    pub(super) fn new(thread: &Thread, words: &Region) -> Self {
        Self(Rc::new(Shared {
            thread: thread.clone(),
            words: words.clone(),
            tickets: RefCell::default(),
            turns: RefCell::default(),
        }))
    }

    /// Where the word of `lock` is.
    #[inline]
    #[doc(hidden)]
    pub fn word(&self, lock: LockId) -> Address {
        self.0.words.at(lock.node, u64::from(lock.index) * WORD as u64)
    }

    #[inline]
    pub(super) fn is_mapped(&self, lock: LockId) -> bool {
        self.0.thread.is_mapped(lock.node)
    }

    #[inline(always)]
    pub(super) fn add(&self, lock: LockId, amount: u64) -> Work<u64> {
        self.0.thread.fetch_add(self.word(lock), amount)
    }

    /// Waits for a ticket to be served, and then grants the lock to a task that still wants it.
    pub(super) fn wait_in_background(&self, lock: LockId, taking: Work<u64>) {
        let locker = self.clone();
        self.0.thread.spawn(async move {
            let turn = locker.await_turn(lock, taking).await;
            // A task that gave up only to finish other work first may be about to ask again.
            if locker.ticket(lock).waiters.iter().all(Waiter::is_canceled) {
                locker.0.thread.yield_now().await;
            }
            match turn {
                Ok(ticket) => match locker.next_waiter(lock) {
                    Some(waiter) => {
                        locker.ticket(lock).hold_time_ends =
                            Some(locker.0.thread.now() + MAX_HOLD_TIME);
                        locker.grant(waiter, lock, first_sequence(ticket))
                    }
                    None => drop(locker.release_ticket(lock)),
                },
                Err(lost) => locker.fail(lock, lost),
            }
        });
    }

    /// A waiter polls again after a round trip for each waiter ahead of it, plus an eighth of the time
    /// for which the queue has stood still. Its own wait must not count: a lock is idle while the next
    /// in line sleeps, which would make every wait longer, and so on.
    async fn await_turn(&self, lock: LockId, taking: Work<u64>) -> Result<u64, Unreachable> {
        let thread = &self.0.thread;
        let mut word = taking.await?;
        let ticket = ticket_of(word);
        let (mut now, mut round_trip) = (thread.now(), None);
        let mut moved_at = now;
        while served(word) != ticket {
            let ahead = (ticket.wrapping_sub(served(word)) & TICKET_MASK) as u32 - 1;
            let pause = round_trip.map_or(Duration::ZERO, |round_trip| round_trip * ahead)
                + (now - moved_at) / 8;
            // The holder may be on this host and waiting for this core. The driver would not yield it between polls.
            if self.is_mapped(lock) && YIELDS_BETWEEN.contains(&(now - moved_at)) {
                std::thread::yield_now();
            }
            thread.sleep_until(now + pause.min(MAX_PAUSE)).await;
            let (asked_at, before) = (thread.now(), served(word));
            // A get would not be atomic against the others' fetch-adds.
            let polled = self.add(lock, 0);
            let wanted = self.ticket(lock).wanted;
            let get = wanted.map(|span| (span, thread.get(span.0, span.1)));
            word = polled.await?;
            if let Some((span, get)) = get.filter(|_| served(word) == ticket) {
                let found = (first_sequence(ticket), span, get.await?);
                self.ticket(lock).found = Some(Box::new(found));
            }
            now = thread.now();
            round_trip = Some((now - asked_at).min(round_trip.unwrap_or(Duration::MAX)));
            if served(word) != before {
                moved_at = now;
            }
        }
        Ok(ticket)
    }

    #[inline]
    fn hand_over(&self, lock: LockId, sequence: u64) -> Work<u64> {
        if let Entry::Occupied(entry) = self.0.tickets.borrow_mut().entry(lock)
            && !has_waiters(entry.get())
        {
            entry.remove();
            return self.add(lock, RELEASE);
        }
        self.hand_to_waiter(lock, sequence)
    }

    fn hand_to_waiter(&self, lock: LockId, sequence: u64) -> Work<u64> {
        let now = self.0.thread.now();
        let hold_time_ends = *self.ticket(lock).hold_time_ends.get_or_insert(now + MAX_HOLD_TIME);
        if sequence & MAX_HANDOVERS < MAX_HANDOVERS
            && now < hold_time_ends
            && let Some(waiter) = self.next_waiter(lock)
        {
            // The next holder shares our queue, so it sees our puts. Only our caller needs to
            // learn that they have landed, which any atomic behind them tells.
            let landed = self.add(lock, 0);
            self.grant(waiter, lock, sequence + 1);
            return landed;
        }
        self.release_ticket(lock)
    }

    /// Releases the thread's ticket, and takes another if tasks still wait.
    fn release_ticket(&self, lock: LockId) -> Work<u64> {
        let released = self.add(lock, RELEASE);
        let mut tickets = self.0.tickets.borrow_mut();
        if !has_waiters(&tickets[&lock]) {
            tickets.remove(&lock);
        } else {
            drop(tickets);
            self.wait_in_background(lock, self.add(lock, TAKE));
        }
        released
    }

    fn next_waiter(&self, lock: LockId) -> Option<Waiter> {
        let mut ticket = self.ticket(lock);
        std::iter::from_fn(|| ticket.waiters.pop_front()).find(|waiter| !waiter.is_canceled())
    }

    pub(super) fn ticket(&self, lock: LockId) -> RefMut<'_, Ticket> {
        RefMut::map(self.0.tickets.borrow_mut(), |tickets| {
            &mut **tickets.get_mut(&lock).expect("the thread has a ticket").get_or_insert_default()
        })
    }

    fn grant(&self, waiter: Waiter, lock: LockId, sequence: u64) {
        // Should the waiter leave before it takes the guard, dropping the guard passes the lock on.
        drop(waiter.send(Ok(LockGuard::new(self.clone(), lock, sequence, false))));
    }

    fn fail(&self, lock: LockId, lost: Unreachable) {
        let waiters =
            self.0.tickets.borrow_mut().remove(&lock).flatten().map(|ticket| ticket.waiters);
        waiters.into_iter().flatten().for_each(|waiter| drop(waiter.send(Err(lost))));
    }
}

/// The proof that a lock is held. Dropping it releases the lock once all of the thread's
/// operations so far have taken effect.
///
/// A lock protects data on its own node even when nodes are cut off from each other. A put to any
/// other node that is then lost may still land after the release.
#[must_use = "dropping the guard releases the lock"]
pub struct LockGuard {
    /// `None` once the lock is released.
    locker: Option<Locker>,
    lock: LockId,
    sequence: u64,
    was_free: bool,
    fence_on_drop: bool,
}

impl LockGuard {
    /// Whether the lock was free when it was asked for. If so, a get on the lock's node that was
    /// started after [`Locker::lock`] has read under the lock.
    #[inline]
    pub fn was_free(&self) -> bool {
        self.was_free
    }

    /// A number of 52 bits that is higher for each holder of this lock than for the one before.
    #[inline]
    pub fn sequence(&self) -> u64 {
        self.sequence
    }

    /// Whether another task of this thread waits for the lock.
    #[inline]
    #[doc(hidden)]
    pub fn is_awaited(&self) -> bool {
        self.locker
            .as_ref()
            .is_some_and(|locker| has_waiters(&locker.0.tickets.borrow()[&self.lock]))
    }

    /// The bytes of `wanted`, if they were got under the lock as its wait ended.
    #[doc(hidden)]
    pub fn take_found(&self, wanted: Span) -> Option<Buffer> {
        let found = self.locker.as_ref()?.ticket(self.lock).found.take()?;
        let (sequence, span, bytes) = *found;
        ((sequence, span) == (self.sequence, wanted)).then_some(bytes)
    }

    /// Makes dropping the guard like [`release_behind_puts`](Self::release_behind_puts), so that it
    /// does not wait for unrelated work on a slow node.
    #[inline]
    pub fn unfenced(mut self) -> Self {
        self.fence_on_drop = false;
        self
    }

    /// Leaves the lock held for good, because `lost` has kept what it protects from being put in
    /// order. The thread's tasks that wait for it fail.
    pub fn abandon(mut self, lost: Unreachable) {
        self.locker.take().expect("a guard is released once").fail(self.lock, lost);
    }

    #[inline]
    pub(super) fn new(locker: Locker, lock: LockId, sequence: u64, was_free: bool) -> Self {
        Self { locker: Some(locker), lock, sequence, was_free, fence_on_drop: false }
    }

    /// Until a caller has the guard, nothing has been done under it.
    #[inline]
    pub(super) fn handed_out(mut self) -> Self {
        self.fence_on_drop = true;
        self
    }

    /// Releases the lock right behind the thread's puts to the lock's own node, with no fence. The
    /// result tells when those puts have landed.
    ///
    /// The next holder may overtake anything else, so first await all gets, and fence any other
    /// node that was written under the lock.
    #[inline]
    pub fn release_behind_puts(
        mut self,
    ) -> impl Future<Output = Result<(), Unreachable>> + Unpin + use<> {
        let locker = self.locker.take().expect("a guard is released once");
        locker.hand_over(self.lock, self.sequence).map(|released| released.map(drop))
    }
}

impl Drop for LockGuard {
    #[inline]
    fn drop(&mut self) {
        match self.locker.take() {
            Some(locker) if self.fence_on_drop => {
                release_after_fence(locker, self.lock, self.sequence)
            }
            Some(locker) => drop(locker.hand_over(self.lock, self.sequence)),
            None => {}
        }
    }
}

#[inline]
fn has_waiters(ticket: &Option<Box<Ticket>>) -> bool {
    ticket.as_ref().is_some_and(|ticket| !ticket.waiters.is_empty())
}

fn release_after_fence(locker: Locker, lock: LockId, sequence: u64) {
    let thread = locker.0.thread.clone();
    if thread.nodes().iter().all(|&node| thread.is_quiescent(node)) {
        return drop(locker.hand_over(lock, sequence));
    }
    thread.clone().spawn(async move {
        // The next holder's queues are not ours: without this it could miss our writes. A lost
        // node must not keep the lock held, so a failure does not stop us.
        let _ = thread.global_fence(thread.nodes().iter().copied()).await;
        drop(locker.hand_over(lock, sequence));
    });
}
