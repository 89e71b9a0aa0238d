//! Waking the clients that wait for a key, when it is written.
//!
//! **None is lost.** A waiter's worker announces its interest and waits for every tracker. Only then does the
//! waiter look at the key, under its lock. A writer consults its node's interests under the same lock. So
//! either the waiter finds what was written, or the writer finds the interest. The wake-up goes out before the
//! commit, which it overlaps: the waiter's next look needs the lock, and so comes after. If the commit fails, that
//! look finds nothing. Interests and wake-ups end with their epoch, so in the next all waiters look again.
//!
//! A list or a sorted set has waiters only while it is absent, or while a wake-up is on its way. So only the write
//! that creates it wakes them. Any write of a stream does.
//!
//! **No node starves.** The workers whose waiters take from the key are woken one after another, starting at
//! any of them, until one finds the key gone again. Were all woken at once, the nearest would always win.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::FutureExt;
use futures_util::future::{Either, Shared, select};
use hashbrown::HashMap;

use super::messenger::Messenger;
use crate::fault::Fault;
use crate::layout::envelope::{Head, Subject};
use crate::layout::{Topic, ValueType};
use crate::operation::{Change, Context, Entry, Found, Key};

/// A worker that has not answered by then holds up the others no longer.
pub(super) const PATIENCE: Duration = Duration::from_millis(50);

/// Resolves once each worker has had its turn, or has taken too long.
type Finished = Shared<oneshot::Receiver<()>>;

/// One worker's.
pub(crate) struct Waker {
    context: Rc<Context>,
    messenger: Rc<Messenger>,
    /// The latest of each key, while it is under way.
    running: RefCell<HashMap<Topic, Finished>>,
}

/// Some wake-ups that are under way. They need no epoch in order to end.
#[derive(Default)]
#[must_use = "a writer waits for these, so that its next command finds the waiters served"]
pub struct Wakeups(Vec<Finished>);

impl Waker {
    pub fn new(context: Rc<Context>, messenger: Rc<Messenger>) -> Self {
        Self { context, messenger, running: RefCell::default() }
    }

    /// For a key whose lock is held, and whose entry is about to be committed.
    #[inline(always)]
    pub fn note_write(self: &Rc<Self>, key: &Key<'_>, entry: &Entry<'_>) {
        if self.context.node().interests.has_keys() {
            self.wake_if_awaited(key, entry);
        }
    }

    #[inline]
    pub fn is_waking(&self) -> bool {
        !self.running.borrow().is_empty()
    }

    /// Adds this worker's latest wake-up of `key`, if that is under way.
    pub fn collect(&self, key: &Key<'_>, wakeups: &mut Wakeups) {
        let topic = Topic::consumers(key.database(), key.bytes());
        wakeups.0.extend(self.running.borrow().get(&topic).cloned());
    }

    #[inline(never)]
    fn wake_if_awaited(self: &Rc<Self>, key: &Key<'_>, entry: &Entry<'_>) {
        let old = entry.found.as_ref().map(Found::attributes);
        let (old_type, new_type) = (old.map(|old| old.value_type), entry.value_type());
        let is_stream = [old_type, new_type].contains(&Some(ValueType::Stream));
        // One with an expiry may have been absent to a waiter whose clock is ahead.
        let is_created = matches!(new_type, Some(ValueType::List | ValueType::SortedSet))
            && (old_type != new_type || old.is_some_and(|old| old.expires_at.is_some()));
        if !(is_stream || is_created) || matches!(entry.change, Change::None) {
            return;
        }
        let (database, interests) = (key.database(), &self.context.node().interests);
        let head = Head::new(Subject::Wakeup, database);
        if new_type == Some(ValueType::Stream) {
            for target in interests.of(Topic::readers(database, key.bytes())) {
                self.messenger.send(target, head, key.bytes());
            }
        }
        let topic = Topic::consumers(database, key.bytes());
        let targets = interests.in_rotation(topic);
        let Some(&first) = targets.first() else { return };
        self.context.counters().wakeups.add(1);
        if !self.messenger.can_call() {
            return targets
                .iter()
                .for_each(|&target| self.messenger.send(target, head, key.bytes()));
        }
        let (own, name) = (self.clone(), key.bytes().to_vec());
        let (ends_on_drop, finished) = oneshot::channel::<()>();
        let (mut call, finished) = (self.messenger.call(first, head, &name), finished.shared());
        self.running.borrow_mut().insert(topic, finished.clone());
        self.context.thread().spawn(async move {
            let mut rest = targets[1..].iter();
            loop {
                let answer = select(call, own.context.thread().sleep(PATIENCE)).await;
                // A stream's groups do not take from each other, and must all hear that it is gone.
                let is_used_up =
                    !is_stream && matches!(answer, Either::Left((Some(gone), _)) if gone == [1]);
                match rest.next() {
                    Some(&next) if !is_used_up && !own.context.has(Fault::WakesOneWorker) => {
                        call = own.messenger.call(next, head, &name)
                    }
                    _ => break,
                }
            }
            let running = &mut *own.running.borrow_mut();
            if running.get(&topic).is_some_and(|latest| latest.ptr_eq(&finished)) {
                running.remove(&topic);
            }
            drop(ends_on_drop);
        });
    }
}

impl Wakeups {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Waits until their waiters have been served, or have been slow to be.
    pub async fn finished(self) {
        for finished in self.0 {
            let _ended = finished.await;
        }
    }
}
