//! Ticket locks.
//!
//! A lock is one word, which only remote atomics touch:
//!
//! ```text
//! | ticket being served: 48 bits | tickets outstanding: 16 bits |
//! ```
//!
//! Adding one takes the ticket `served + outstanding`. Adding `2^16 - 1` serves the next and
//! retires one's own. Neither field can carry into the other, and `served` wraps off the top.
//!
//! A thread holds at most one ticket for a lock, however many of its tasks want it. They queue
//! locally and pass the lock among themselves, without the fabric, up to [`MAX_HANDOVERS`] times
//! and for up to [`MAX_TENURE`].
//! The ticket belongs to the thread and not to a task, so a task that gives up wedges nothing: the
//! thread still waits its turn, and then passes the lock on.

mod guard;
mod many;
mod request;

use std::cell::{RefCell, RefMut};
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::FutureExt;
use hashbrown::HashMap;
use hashbrown::hash_map::Entry;

use crate::memory::WORD;
use crate::{Address, Buffer, Channel, Error, Manager, NodeId, Region, Thread, Unreachable, Work};
pub use guard::LockGuard;
pub use request::LockRequest;
use request::Stage;

const TAKE: u64 = 1;
const RELEASE: u64 = (1 << 16) - 1;
const TICKET_MASK: u64 = (1 << 48) - 1;
/// How often one ticket passes between a thread's tasks before other threads get their turn.
const MAX_HANDOVERS: u64 = 15;
/// And for how long. Slow tasks would otherwise keep other threads waiting past their deadlines.
const MAX_TENURE: Duration = Duration::from_millis(20);
/// From this size on, a node's locks are worth a huge page.
const MANY_BYTES: u64 = 1 << 20;
/// The longest that a waiter sleeps between looks.
const MAX_PAUSE: Duration = Duration::from_millis(100);

/// The same number of fair locks on each node of a channel.
///
/// ```
/// # use loco_core::{*, objects::*};
/// # demonstrate(2, |channel| {
/// let locks = TicketLocks::new(channel, 1)?;
/// let counter = channel.region("counter", 8)?;
/// # Ok((locks, counter)) }, async |thread, (locks, counter)| {
///
/// // Once the channel is joined, on each node:
/// let (locker, address) = (locks.locker(thread), counter.at(NodeId(1), 0));
/// let guard = locker.lock(LockId { node: NodeId(1), index: 0 }).await?;
/// let mut bytes = thread.get(address, 8).await?;
/// assert_eq!(bytes[0] == 0, guard.sequence() == 0);
/// bytes[0] += 1;
/// thread.put(address, &bytes);
/// guard.release_behind_puts().await?;
/// # Ok(()) });
/// ```
#[derive(Clone, Debug)]
pub struct TicketLocks {
    words: Region,
}

/// One lock. Take several with [`Locker::lock_all`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LockId {
    /// The node that the lock's word lives on.
    pub node: NodeId,
    /// Which of that node's locks.
    pub index: u32,
}

/// One thread's access to [`TicketLocks`], shared by its tasks.
#[derive(Clone)]
pub struct Locker(Rc<Shared>);

struct Shared {
    thread: Thread,
    words: Region,
    tickets: RefCell<HashMap<LockId, Ticket>>,
    /// For each lock, the last task that is waiting to take it along with others.
    turns: RefCell<HashMap<LockId, many::TurnOver>>,
}

/// This thread's claim on one lock.
#[derive(Default)]
struct Ticket {
    waiters: VecDeque<Waiter>,
    /// When handovers end. An uncontended lock has none, which spares reading the clock.
    tenure_ends: Option<Duration>,
    /// What its holder will get first.
    wanted: Option<Span>,
    /// What a get behind the last look has found, for the holder of this sequence alone.
    found: Option<Box<(u64, Span, Buffer)>>,
}

/// An address and a length.
type Span = (Address, usize);

type Waiter = oneshot::Sender<Result<LockGuard, Unreachable>>;

impl TicketLocks {
    /// `count` locks on each of the channel's nodes.
    pub fn new(channel: &Channel<'_>, count: u32) -> Result<Self, Error> {
        let (manager, len) = (channel.manager(), u64::from(count) * WORD as u64);
        let words = channel.region("words", len)?;
        if len >= MANY_BYTES && words.nodes().contains(&manager.node()) {
            manager.expect_use(words.at(manager.node(), 0), len);
        }
        Ok(Self { words })
    }

    /// As [`TicketLocks::new`], but in the NIC's own memory on each node that has enough of it (see
    /// [`VerbsOptions::device_memory_bytes`](crate::VerbsOptions::device_memory_bytes)), and in
    /// ordinary memory on the others.
    ///
    /// Atomics are quicker there, but each is fenced from the operations before and after it, so
    /// they share no round trip.
    pub fn in_device_memory(channel: &Channel<'_>, count: u32) -> Result<Self, Error> {
        Ok(Self { words: channel.atomics_region("words", u64::from(count) * WORD as u64)? })
    }

    /// Which of this node's locks were held or waited for when their generation ended. `manager` is
    /// that of the next generation, and has made no region yet.
    ///
    /// # Panics
    /// If the locks are in device memory.
    pub fn left_taken(&self, manager: &Manager) -> Vec<u32> {
        const PIECE: usize = 8 << 10;
        let (node, mut taken) = (manager.node(), Vec::new());
        let len = self.words.len(node) as usize;
        for start in (0..len).step_by(PIECE) {
            let piece = manager.read(self.words.at(node, start as u64), PIECE.min(len - start));
            let words = piece.as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word));
            let indexed = words.zip((start / WORD) as u32..);
            taken.extend(indexed.filter(|&(word, _)| !is_free(word)).map(|(_, index)| index));
        }
        taken
    }

    /// Access for the tasks of `thread`.
    pub fn locker(&self, thread: &Thread) -> Locker {
        Locker(Rc::new(Shared {
            thread: thread.clone(),
            words: self.words.clone(),
            tickets: RefCell::default(),
            turns: RefCell::default(),
        }))
    }
}

impl Locker {
    /// Joins the queue for `lock`, now. See [`LockGuard::was_free`] for saving a round trip.
    #[inline]
    pub fn lock(&self, lock: LockId) -> LockRequest {
        self.lock_to_get(lock, None)
    }

    /// As [`Locker::lock`], for a holder that starts by getting `wanted` from the lock's node. If it
    /// has to wait, that get travels with each look at the lock: see [`LockGuard::take_found`].
    #[inline]
    #[doc(hidden)]
    pub fn lock_to_get(&self, lock: LockId, wanted: Option<Span>) -> LockRequest {
        let stage = match self.0.tickets.borrow_mut().entry(lock) {
            Entry::Vacant(entry) => {
                entry.insert(Ticket { wanted, ..Ticket::default() });
                Stage::Taking(self.clone(), self.add(lock, TAKE))
            }
            Entry::Occupied(entry) => {
                let waiters = &mut entry.into_mut().waiters;
                // Bounds the queue of a lock whose holder never returns.
                while waiters.pop_front_if(|waiter| waiter.is_canceled()).is_some() {}
                let (sender, receiver) = oneshot::channel();
                waiters.push_back(sender);
                Stage::Queued(receiver)
            }
        };
        LockRequest { lock, stage }
    }

    /// Runs `body` under `lock`, if that is free and its node is [at hand](Thread::is_at_hand).
    /// `body` is given the [sequence](LockGuard::sequence), and may write only to the lock's node.
    /// An error means that the node was lost before those writes were known to have landed.
    #[inline]
    pub fn with_lock_at_once<T>(
        &self,
        lock: LockId,
        body: impl FnOnce(u64) -> T,
    ) -> Option<Result<T, Unreachable>> {
        let (thread, address) = (&self.0.thread, self.word(lock));
        let word = thread.peek(address).filter(|&word| is_free(word))?;
        // Unlike a fetch-add, this leaves no ticket behind if another has come first.
        if thread.compare_swap(address, word, word + TAKE).now_or_never()? != Ok(word) {
            return None;
        }
        let result = body(first_sequence(served(word)));
        Some(
            thread
                .fetch_add(address, RELEASE)
                .now_or_never()
                .expect("the node is at hand")
                .map(|_| result),
        )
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

    #[inline]
    fn word(&self, lock: LockId) -> Address {
        self.0.words.at(lock.node, u64::from(lock.index) * WORD as u64)
    }

    #[inline]
    fn add(&self, lock: LockId, amount: u64) -> Work<u64> {
        self.0.thread.fetch_add(self.word(lock), amount)
    }

    /// Sees a ticket through in the background, for whichever tasks still wait when it is served.
    fn redeem(&self, lock: LockId, taking: Work<u64>) {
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
                        locker.ticket(lock).tenure_ends = Some(locker.0.thread.now() + MAX_TENURE);
                        locker.grant(waiter, lock, first_sequence(ticket))
                    }
                    None => drop(locker.surrender(lock)),
                },
                Err(lost) => locker.fail(lock, lost),
            }
        });
    }

    /// A waiter looks again after a round trip for each waiter ahead of it, plus an eighth of the time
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
            thread.sleep_until(now + pause.min(MAX_PAUSE)).await;
            let (asked_at, before) = (thread.now(), served(word));
            // A get would not be atomic against the others' fetch-adds.
            let look = self.add(lock, 0);
            let wanted = self.ticket(lock).wanted.filter(|_| !thread.is_at_hand(lock.node));
            let get = wanted.map(|span| (span, thread.get(span.0, span.1)));
            word = look.await?;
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
    fn pass_on(&self, lock: LockId, sequence: u64) -> Work<u64> {
        if let Entry::Occupied(entry) = self.0.tickets.borrow_mut().entry(lock)
            && entry.get().waiters.is_empty()
        {
            entry.remove();
            return self.add(lock, RELEASE);
        }
        let now = self.0.thread.now();
        let tenure_ends = *self.ticket(lock).tenure_ends.get_or_insert(now + MAX_TENURE);
        if sequence & MAX_HANDOVERS < MAX_HANDOVERS
            && now < tenure_ends
            && let Some(waiter) = self.next_waiter(lock)
        {
            // The next holder shares our queue, so it sees our puts. Only our caller needs to
            // learn that they have landed, which any atomic behind them tells.
            let landed = self.add(lock, 0);
            self.grant(waiter, lock, sequence + 1);
            return landed;
        }
        self.surrender(lock)
    }

    /// Releases the thread's ticket, and takes another if tasks still wait.
    fn surrender(&self, lock: LockId) -> Work<u64> {
        let released = self.add(lock, RELEASE);
        let mut tickets = self.0.tickets.borrow_mut();
        if tickets[&lock].waiters.is_empty() {
            tickets.remove(&lock);
        } else {
            drop(tickets);
            self.redeem(lock, self.add(lock, TAKE));
        }
        released
    }

    fn next_waiter(&self, lock: LockId) -> Option<Waiter> {
        let mut ticket = self.ticket(lock);
        std::iter::from_fn(|| ticket.waiters.pop_front()).find(|waiter| !waiter.is_canceled())
    }

    fn ticket(&self, lock: LockId) -> RefMut<'_, Ticket> {
        RefMut::map(self.0.tickets.borrow_mut(), |tickets| {
            tickets.get_mut(&lock).expect("the thread has a ticket")
        })
    }

    fn grant(&self, waiter: Waiter, lock: LockId, sequence: u64) {
        // Should the waiter leave before it looks, dropping the guard passes the lock on.
        drop(waiter.send(Ok(LockGuard::new(self.clone(), lock, sequence, false))));
    }

    fn fail(&self, lock: LockId, lost: Unreachable) {
        let waiters = self.0.tickets.borrow_mut().remove(&lock).map(|ticket| ticket.waiters);
        waiters.into_iter().flatten().for_each(|waiter| drop(waiter.send(Err(lost))));
    }
}

fn is_free(word: u64) -> bool {
    served(word) == ticket_of(word)
}

fn served(word: u64) -> u64 {
    word >> 16
}

/// The ticket of whoever found `word` when it added [`TAKE`].
fn ticket_of(word: u64) -> u64 {
    (served(word) + (word & 0xffff)) & TICKET_MASK
}

fn first_sequence(ticket: u64) -> u64 {
    ticket * (MAX_HANDOVERS + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tickets_are_served_in_order_across_the_wrap() {
        let mut word = (TICKET_MASK - 1) << 16;
        let mut tickets = Vec::new();
        for _ in 0..4 {
            tickets.push(ticket_of(word));
            word = word.wrapping_add(TAKE);
        }
        assert_eq!(tickets, [TICKET_MASK - 1, TICKET_MASK, 0, 1]);
        for ticket in tickets {
            assert_eq!(served(word), ticket);
            word = word.wrapping_add(RELEASE);
        }
        assert_eq!(word, 2 << 16);
    }
}
