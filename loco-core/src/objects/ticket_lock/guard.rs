//! Holding a lock, and the ways to release it.

use futures_util::FutureExt;

use super::{LockId, Locker, Span};
use crate::{Buffer, Unreachable};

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
        self.locker.as_ref().is_some_and(|locker| !locker.ticket(self.lock).waiters.is_empty())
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
        locker.pass_on(self.lock, self.sequence).map(|released| released.map(drop))
    }
}

impl Drop for LockGuard {
    #[inline]
    fn drop(&mut self) {
        match self.locker.take() {
            Some(locker) if self.fence_on_drop => {
                release_after_fence(locker, self.lock, self.sequence)
            }
            Some(locker) => drop(locker.pass_on(self.lock, self.sequence)),
            None => {}
        }
    }
}

fn release_after_fence(locker: Locker, lock: LockId, sequence: u64) {
    let thread = locker.0.thread.clone();
    if thread.nodes().iter().all(|&node| thread.is_settled(node)) {
        return drop(locker.pass_on(lock, sequence));
    }
    thread.clone().spawn(async move {
        // The next holder's queues are not ours: without this it could miss our writes. A lost
        // node must not wedge the lock, so a failure does not stop us.
        let _ = thread.global_fence(thread.nodes().iter().copied()).await;
        drop(locker.pass_on(lock, sequence));
    });
}
