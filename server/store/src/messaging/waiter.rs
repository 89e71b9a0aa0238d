//! A client that waits for any of some keys. It costs nothing until one of them is written.

use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;

use super::listener::{Interest, Listener};
use crate::layout::{Database, Topic};
use crate::node::{KeyName, Look, Offer, Wakeup, Want};

/// A place in each key's queue. Dropping it passes its turns on.
///
/// Call [`Waiter::start`], and then for each [turn](Waiter::turn) look at that key *under its lock*, and
/// [end the turn](Waiter::end_turn).
pub struct Waiter {
    listener: Rc<Listener>,
    id: u64,
    keys: Vec<KeyName>,
    want: Want,
    interests: Vec<Interest>,
}

/// The writers that have woken a waiter go on once this is dropped.
pub struct Served {
    _wakeups: Vec<Arc<Wakeup>>,
}

impl Waiter {
    /// The keys must be distinct.
    pub fn new<'k>(
        listener: &Rc<Listener>,
        database: Database,
        keys: impl Iterator<Item = &'k [u8]>,
        want: Want,
    ) -> Self {
        let keys: Vec<_> = keys.map(|key| (database, key.to_vec())).collect();
        let topic = if want == Want::StreamEntries { Topic::readers } else { Topic::consumers };
        Self {
            listener: listener.clone(),
            id: listener.queues.join(&keys, &want),
            interests: keys.iter().map(|(_, key)| listener.listen(topic(database, key))).collect(),
            keys,
            want,
        }
    }

    /// Waits until every writer will wake it, and then has each key looked at once more.
    pub async fn start(&self) {
        for interest in self.interests.iter().filter(|_| !self.listener.is_hasty.get()) {
            interest.in_force().await;
        }
        self.listener.queues.wake_own(self.id, &self.keys, &self.want);
    }

    /// Waits until it is to look at a key, and gives that key's place. It may be dropped and called again.
    pub fn turn(&self) -> impl Future<Output = usize> + Unpin {
        poll_fn(|task| self.listener.queues.poll_turn(self.id, task))
    }

    /// What the turn is for, if it needs no look. It may be [accepted](crate::Worker::accept_offer) or dropped.
    pub fn take_offer(&self, place: usize) -> Option<Offer> {
        self.listener.queues.take_offer(self.id, &self.keys[place], &self.want)
    }

    /// The places before `place` of the keys for which nobody on this node has waited longer.
    pub fn first_in_line_before(&self, place: usize) -> Vec<usize> {
        self.listener.queues.first_in_line(self.id, &self.keys[..place], &self.want)
    }

    /// After [`Look::MoreLeft`] the waiter must be dropped.
    pub fn end_turn(&self, place: usize, look: Look) -> Served {
        let queues = &self.listener.queues;
        Served { _wakeups: queues.end_turn(self.id, &self.keys[place], &self.want, look) }
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        self.listener.queues.leave(self.id, &self.keys, &self.want);
    }
}
