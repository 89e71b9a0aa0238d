//! The memory of all clients together, which `limits.client_memory` bounds.
//!
//! Whatever holds memory for a client has a [`Reservation`] of that size, made before the memory is
//! taken. If that fails, the request is refused. What is small and gone before its command waits has
//! none, since a worker has only one such thing at a time.
//!
//! Reservations come out of their worker's [`Budget`], which takes from the node's total in steps. So
//! small commands write nothing that is shared. The last part of the limit is for small reservations
//! only, so that large requests cannot lock the other clients out.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// The largest reservation that may use the last part of the limit.
pub(crate) const SMALL_BYTES: usize = 64 << 10;
const MAX_LAST_PART_BYTES: usize = 64 << 20;
const MAX_STEP_BYTES: usize = 1 << 20;

/// The node's total. Relaxed: the count guards no other memory.
pub(crate) struct ClientMemory {
    limit: usize,
    workers: usize,
    taken: AtomicUsize,
}

/// One worker's part of the total.
pub struct Budget {
    node: Arc<ClientMemory>,
    step: usize,
    taken: Cell<usize>,
    reserved: Cell<usize>,
}

/// The right to hold some bytes, until it is dropped.
pub struct Reservation {
    budget: Rc<Budget>,
    bytes: Cell<usize>,
}

impl ClientMemory {
    pub fn new(limit: usize, workers: usize) -> Self {
        Self { limit, workers, taken: AtomicUsize::new(0) }
    }

    /// What is reserved, and up to two steps more for each worker.
    pub fn used(&self) -> usize {
        self.taken.load(Relaxed)
    }

    fn limit_for_large(&self) -> usize {
        self.limit - (self.limit / 8).min(MAX_LAST_PART_BYTES)
    }

    fn try_take(&self, bytes: usize, limit: usize) -> bool {
        let add = |taken: usize| Some(taken + bytes).filter(|&total| total <= limit);
        self.taken.try_update(Relaxed, Relaxed, add).is_ok()
    }
}

impl Budget {
    pub(crate) fn new(node: Arc<ClientMemory>) -> Rc<Self> {
        let share = node.limit / node.workers;
        Rc::new(Self {
            node,
            step: (share / 64).min(MAX_STEP_BYTES),
            taken: Cell::new(0),
            reserved: Cell::new(0),
        })
    }

    /// A reservation of nothing yet.
    #[inline]
    pub fn reservation(self: &Rc<Self>) -> Reservation {
        Reservation { budget: self.clone(), bytes: Cell::new(0) }
    }

    #[inline]
    pub fn reserve(self: &Rc<Self>, bytes: usize) -> Option<Reservation> {
        Some(self.reservation()).filter(|reservation| reservation.try_resize(bytes))
    }

    /// How much a large reservation could get now.
    #[inline]
    pub fn available(&self) -> usize {
        self.node.limit_for_large().saturating_sub(self.node.used())
    }

    /// Whether clients hold so little that buffers may be kept for their next use.
    #[inline]
    pub fn is_ample(&self) -> bool {
        self.node.used() <= self.node.limit / 4
    }

    /// Whether clients would hold over half of their memory with so much more.
    pub(crate) fn is_scarce_with(&self, bytes: usize) -> bool {
        self.node.used() + bytes > self.node.limit / 2
    }

    #[inline]
    fn try_add(&self, bytes: usize, is_small: bool) -> bool {
        let reserved = self.reserved.get() + bytes;
        let is_granted = (is_small && reserved <= self.taken.get()) || self.ask(reserved, is_small);
        if is_granted {
            self.reserved.set(reserved);
        }
        is_granted
    }

    /// Takes from the node what `reserved` lacks, and a step more if there is room.
    #[cold]
    fn ask(&self, reserved: usize, is_small: bool) -> bool {
        let limit = if is_small { self.node.limit } else { self.node.limit_for_large() };
        let lacking = reserved.saturating_sub(self.taken.get());
        if lacking == 0 {
            return self.node.used() <= limit;
        }
        let taken = [lacking + self.step, lacking]
            .into_iter()
            .find(|&bytes| self.node.try_take(bytes, limit));
        taken.map(|bytes| self.taken.update(|taken| taken + bytes)).is_some()
    }

    #[inline]
    fn replace(&self, old: usize, new: usize) {
        let reserved = self.reserved.get() - old + new;
        self.reserved.set(reserved);
        if !(reserved..=reserved + 2 * self.step).contains(&self.taken.get()) {
            self.rebalance();
        }
    }

    /// Gives back all but a step, or takes what is lacking whatever the limit.
    #[cold]
    fn rebalance(&self) {
        let (taken, reserved) = (self.taken.get(), self.reserved.get());
        if taken < reserved {
            self.node.taken.fetch_add(reserved - taken, Relaxed);
            self.taken.set(reserved);
        } else {
            self.node.taken.fetch_sub(taken - reserved - self.step, Relaxed);
            self.taken.set(reserved + self.step);
        }
    }
}

impl Reservation {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes.get()
    }

    /// Gives whether there is room. If not, the reservation stays as it was.
    #[inline]
    #[must_use]
    pub fn try_resize(&self, bytes: usize) -> bool {
        match bytes.checked_sub(self.bytes()) {
            Some(more @ 1..) if !self.budget.try_add(more, bytes <= SMALL_BYTES) => return false,
            Some(_) => self.bytes.set(bytes),
            None => self.resize(bytes),
        }
        true
    }

    #[inline]
    #[must_use]
    pub fn try_add(&self, bytes: usize) -> bool {
        self.try_resize(self.bytes() + bytes)
    }

    /// For memory that has been given back, or is held already. It may pass the limit.
    #[inline]
    pub fn resize(&self, bytes: usize) {
        self.budget.replace(self.bytes.replace(bytes), bytes);
    }

    /// Gives the buffer that this stands for a capacity of `wanted`, or failing that of `least`.
    #[must_use]
    pub fn try_grow(&self, buffer: &mut Vec<u8>, least: usize, wanted: usize) -> bool {
        let (old, len) = (buffer.capacity(), buffer.len());
        // The old bytes and the new exist side by side while the allocator copies.
        let has_grown = [wanted.max(least), least]
            .into_iter()
            .any(|new| self.try_resize(old + new) && buffer.try_reserve_exact(new - len).is_ok());
        self.resize(buffer.capacity());
        has_grown
    }

    /// Cuts the capacity of the buffer that this stands for to `most`, if it is empty.
    #[inline]
    pub fn shrink(&self, buffer: &mut Vec<u8>, most: usize) {
        if buffer.capacity() > most && buffer.is_empty() {
            *buffer = Vec::with_capacity(most);
            self.resize(most);
        }
    }
}

impl Drop for Reservation {
    #[inline]
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: usize = 8 << 20;

    fn two_workers() -> (Arc<ClientMemory>, [Rc<Budget>; 2]) {
        let node = Arc::new(ClientMemory::new(LIMIT, 2));
        (node.clone(), [node.clone(), node].map(Budget::new))
    }

    #[test]
    fn workers_share_one_limit_whose_last_part_is_for_small_reservations() {
        let (node, [first, second]) = two_workers();
        let large = first.reserve(LIMIT / 8 * 7).unwrap();
        assert!(second.reserve(SMALL_BYTES + 1).is_none() && !large.try_add(1));
        let small: Vec<_> = std::iter::from_fn(|| second.reserve(SMALL_BYTES)).collect();
        assert_eq!((small.len(), node.used()), (LIMIT / 8 / SMALL_BYTES, LIMIT));
        drop((large, small));
        assert!(second.reserve(LIMIT / 4 * 3).is_some());
    }

    #[test]
    fn small_reservations_leave_the_shared_count_alone() {
        let (node, [budget, _]) = two_workers();
        drop(budget.reserve(1));
        let used = node.used();
        for bytes in (0..SMALL_BYTES).step_by(100) {
            let _held = budget.reserve(bytes).unwrap();
            assert_eq!(node.used(), used);
        }
    }
}
