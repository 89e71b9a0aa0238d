//! Taking several locks.
//!
//! A caller asks for many at once, but never waits for one while it has a claim on a later one:
//! two callers could each come first at a lock that the other needs.
//!
//! Under contention that alone makes convoys, since each waiter holds its lower locks. So a
//! thread's tasks that want the same locks take turns, and hold nothing until their turn comes.

use std::collections::VecDeque;
use std::future::poll_fn;

use futures_channel::oneshot;
use futures_util::FutureExt;
use hashbrown::hash_map::Entry;

use super::locker::{LockGuard, LockId, Locker, TurnOver};
use crate::error::Unreachable;
use crate::thread::Window;

struct Turn<'a> {
    locker: &'a Locker,
    locks: &'a [LockId],
    over: TurnOver,
    _ends_on_drop: oneshot::Sender<()>,
}

impl Locker {
    /// Takes all of `locks`, in one round trip if they are free.
    ///
    /// # Panics
    /// If they are not in rising order.
    pub async fn lock_all(&self, locks: &[LockId]) -> Result<Vec<LockGuard>, Unreachable> {
        assert!(
            locks.is_sorted_by(|earlier, later| earlier < later),
            "the locks are not in rising order"
        );
        let is_contended = locks
            .iter()
            .any(|lock| self.is_claimed(*lock) || self.0.turns.borrow().contains_key(lock));
        let _turn = if is_contended { Some(self.await_own_turn(locks).await) } else { None };
        let (mut guards, mut at_once) = (Vec::with_capacity(locks.len()), Window::SIZE);
        let are_mapped = locks.iter().all(|&lock| self.is_mapped(lock));
        while guards.len() < locks.len() {
            let rest = &locks[guards.len()..];
            // Asking ahead would save no round trip, and may leave tickets to be given up.
            if are_mapped {
                guards.push(self.lock(rest[0]).granted().await?);
                continue;
            }
            let count = rest
                .iter()
                .take(at_once)
                .take_while(|&&lock| !self.is_claimed(lock))
                .count()
                .max(1);
            let mut requests: VecDeque<_> =
                rest[..count].iter().map(|&lock| self.lock(lock)).collect();
            while let Some(mut request) = requests.pop_front() {
                guards.push(match poll_fn(|context| request.poll_free(context)).await {
                    Some(guard) => guard,
                    None => {
                        // Other threads want these locks. Tickets that are only given up cost them too.
                        at_once = if requests.is_empty() { at_once } else { 1 };
                        requests.clear();
                        poll_fn(|context| request.poll_queued(context)).await?
                    }
                });
            }
        }
        Ok(guards.into_iter().map(LockGuard::handed_out).collect())
    }

    async fn await_own_turn<'a>(&'a self, locks: &'a [LockId]) -> Turn<'a> {
        let (sender, receiver) = oneshot::channel();
        let turn = Turn { locker: self, locks, over: receiver.shared(), _ends_on_drop: sender };
        let earlier: Vec<_> = locks
            .iter()
            .filter_map(|&lock| self.0.turns.borrow_mut().insert(lock, turn.over.clone()))
            .collect();
        for over in earlier {
            let _ended = over.await;
        }
        turn
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut turns = self.locker.0.turns.borrow_mut();
        for &lock in self.locks {
            if let Entry::Occupied(latest) = turns.entry(lock)
                && latest.get().ptr_eq(&self.over)
            {
                drop(latest.remove());
            }
        }
    }
}
