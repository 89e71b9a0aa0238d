//! The clients of this node that wait for keys, in the order in which they came.
//!
//! The waiters that want the same of a key form a *queue*, and only its first has a *turn* to look at the
//! key. If that one is served, the next has its turn. If it finds nothing, so would the others, and the queue
//! rests until it is woken. A wake-up that comes during a turn gives another, since the look may have been too
//! early. The waiters may be on any of the node's threads.
//!
//! A queue that rests can also be made an [`Offer`]. That gives a turn which is for the offer alone.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};

use futures_channel::oneshot;
use hashbrown::HashMap;
use loco_core::Participant;
use parking_lot::Mutex;

use crate::layout::{Database, Epoch};

pub(crate) type KeyName = (Database, Vec<u8>);

/// What a waiter wants of a key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Want {
    ListElement,
    SortedSetMember,
    /// The next entries for a stream's group of this name.
    GroupEntries(Vec<u8>),
    /// To read a stream. It takes nothing away, so it waits behind nobody.
    StreamEntries,
}

/// What a waiter's look has found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Look {
    /// The key may have something for the next waiter.
    MoreLeft,
    NothingLeft,
    /// Nothing, since the key does not exist, or does no longer.
    KeyAbsent,
}

/// One wake-up. When the last queue has dropped it, its sender learns whether the key was found absent.
pub(crate) struct Wakeup {
    found_absent: AtomicBool,
    served: Option<oneshot::Sender<bool>>,
}

/// An element for a list, which its producer would give straight to a waiter. Dropping it declines it.
pub struct Offer {
    pub(crate) item: Vec<u8>,
    pub(crate) epoch: Epoch,
    pub(crate) origin: Participant,
    pub(crate) number: u64,
    pub(crate) taken: oneshot::Sender<()>,
}

#[derive(Default)]
pub(crate) struct WaitQueues(Mutex<State>);

#[derive(Default)]
struct State {
    last_id: u64,
    /// Ordered, so that a simulation replays.
    queues: BTreeMap<KeyName, BTreeMap<QueueName, Queue>>,
    turns: Turns,
}

/// With the id of its only waiter, if that waits behind nobody.
type QueueName = (Want, u64);

/// By waiter: the places among its keys at which it has a turn, and how to tell it.
#[derive(Default)]
struct Turns(HashMap<u64, (VecDeque<usize>, Option<Waker>)>);

#[derive(Default)]
struct Queue {
    /// Each with the place of this key among its own.
    waiters: BTreeSet<(u64, usize)>,
    /// The waiter that has the turn.
    active: Option<u64>,
    is_woken_again: bool,
    /// What the current turn is for, if not for a look.
    offer: Option<Offer>,
    /// Those that the current turn answers, and those that came too late for it.
    wakeups: Vec<Arc<Wakeup>>,
    later_wakeups: Vec<Arc<Wakeup>>,
}

impl Offer {
    pub fn item(&self) -> &[u8] {
        &self.item
    }
}

impl Wakeup {
    pub fn new() -> (Arc<Self>, oneshot::Receiver<bool>) {
        let (served, receiver) = oneshot::channel();
        (Arc::new(Self { found_absent: AtomicBool::new(false), served: Some(served) }), receiver)
    }
}

impl Drop for Wakeup {
    fn drop(&mut self) {
        let _ = self.served.take().map(|served| served.send(*self.found_absent.get_mut()));
    }
}

impl WaitQueues {
    /// Puts a new waiter at the end of each key's queue, and gives its id. The keys are distinct.
    pub fn join(&self, keys: &[KeyName], want: &Want) -> u64 {
        let state = &mut *self.0.lock();
        state.last_id += 1;
        let id = state.last_id;
        state.turns.0.insert(id, Default::default());
        for (place, key) in keys.iter().enumerate() {
            let queues = state.queues.entry(key.clone()).or_default();
            queues.entry(queue_name(want, id)).or_default().waiters.insert((id, place));
        }
        id
    }

    /// Passes on the turns that the waiter has.
    pub fn leave(&self, id: u64, keys: &[KeyName], want: &Want) {
        let (State { queues, turns, .. }, name) = (&mut *self.0.lock(), queue_name(want, id));
        turns.0.remove(&id);
        for (place, key) in keys.iter().enumerate() {
            let of_key = queues.get_mut(key).expect("it has joined");
            let queue = of_key.get_mut(&name).expect("it has joined");
            queue.waiters.remove(&(id, place));
            if queue.waiters.is_empty() {
                of_key.remove(&name);
            } else if queue.active == Some(id) {
                queue.start_turn(turns);
            }
            if of_key.is_empty() {
                queues.remove(key);
            }
        }
    }

    /// Wakes the queues that a waiter is in.
    pub fn wake_own(&self, id: u64, keys: &[KeyName], want: &Want) {
        let (State { queues, turns, .. }, name) = (&mut *self.0.lock(), queue_name(want, id));
        for key in keys {
            queue_of(queues, key, &name).wake(None, turns);
        }
    }

    /// Wakes a key's queues: with a `wakeup` to answer those that take from it, and with none all.
    pub fn wake(&self, key: &KeyName, wakeup: Option<Arc<Wakeup>>) {
        let State { queues, turns, .. } = &mut *self.0.lock();
        for ((want, _), queue) in queues.get_mut(key).into_iter().flatten() {
            if wakeup.is_none() || *want != Want::StreamEntries {
                queue.wake(wakeup.clone(), turns);
            }
        }
    }

    pub fn offer(&self, key: &KeyName, offer: Offer) {
        let State { queues, turns, .. } = &mut *self.0.lock();
        let queue = queues.get_mut(key).and_then(|of_key| of_key.get_mut(&(Want::ListElement, 0)));
        if let Some(queue) = queue.filter(|queue| queue.active.is_none()) {
            queue.start_turn(turns);
            queue.offer = Some(offer);
        }
    }

    /// For the waiter that has the turn.
    pub fn take_offer(&self, id: u64, key: &KeyName, want: &Want) -> Option<Offer> {
        queue_of(&mut self.0.lock().queues, key, &queue_name(want, id)).offer.take()
    }

    pub fn wake_all(&self) {
        let State { queues, turns, .. } = &mut *self.0.lock();
        queues.values_mut().flatten().for_each(|(_, queue)| queue.wake(None, turns));
    }

    /// The place of a key at which the waiter has the turn.
    pub fn poll_turn(&self, id: u64, task: &Context<'_>) -> Poll<usize> {
        let state = &mut *self.0.lock();
        let (places, waker) = state.turns.0.get_mut(&id).expect("it has joined");
        *waker = Some(task.waker().clone());
        places.front().copied().map_or(Poll::Pending, Poll::Ready)
    }

    /// The places of those of some of its keys in whose queues the waiter is the first.
    pub fn first_in_line(&self, id: u64, keys: &[KeyName], want: &Want) -> Vec<usize> {
        let (queues, name) = (&mut self.0.lock().queues, queue_name(want, id));
        let is_first = |&place: &usize| {
            queue_of(queues, &keys[place], &name).waiters.first() == Some(&(id, place))
        };
        (0..keys.len()).filter(is_first).collect()
    }

    /// Ends the turn that [`WaitQueues::poll_turn`] has given. After [`Look::MoreLeft`] the waiter must
    /// leave, which gives the turn to the next. This gives the wake-ups that the turn is for.
    pub fn end_turn(&self, id: u64, key: &KeyName, want: &Want, look: Look) -> Vec<Arc<Wakeup>> {
        let State { queues, turns, .. } = &mut *self.0.lock();
        let queue = queue_of(queues, key, &queue_name(want, id));
        turns.0.get_mut(&id).expect("it has joined").0.pop_front();
        if look == Look::MoreLeft {
            return queue.wakeups.clone();
        }
        let wakeups = std::mem::take(&mut queue.wakeups);
        for wakeup in wakeups.iter().filter(|_| look == Look::KeyAbsent) {
            wakeup.found_absent.store(true, Relaxed);
        }
        queue.active = None;
        if queue.is_woken_again {
            queue.start_turn(turns);
        }
        wakeups
    }
}

impl Queue {
    fn wake(&mut self, wakeup: Option<Arc<Wakeup>>, turns: &mut Turns) {
        self.later_wakeups.extend(wakeup);
        self.is_woken_again = true;
        if self.active.is_none() {
            self.start_turn(turns);
        }
    }

    fn start_turn(&mut self, turns: &mut Turns) {
        let &(id, place) = self.waiters.first().expect("an empty queue is removed");
        (self.active, self.is_woken_again, self.offer) = (Some(id), false, None);
        self.wakeups.append(&mut self.later_wakeups);
        let (places, waker) = turns.0.get_mut(&id).expect("it has joined");
        places.push_back(place);
        waker.take().into_iter().for_each(Waker::wake);
    }
}

fn queue_name(want: &Want, id: u64) -> QueueName {
    (want.clone(), if *want == Want::StreamEntries { id } else { 0 })
}

fn queue_of<'q>(
    queues: &'q mut BTreeMap<KeyName, BTreeMap<QueueName, Queue>>,
    key: &KeyName,
    name: &QueueName,
) -> &'q mut Queue {
    queues.get_mut(key).and_then(|of_key| of_key.get_mut(name)).expect("the waiter has joined")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn turns_go_in_order_and_a_wakeup_during_one_gives_another() {
        let (queues, keys) = (WaitQueues::default(), [(Database::default(), b"k".to_vec())]);
        let (want, task) = (Want::ListElement, Context::from_waker(Waker::noop()));
        let ids = [(); 2].map(|()| queues.join(&keys, &want));
        let turns = || ids.map(|id| queues.poll_turn(id, &task).is_ready());
        let ((first, mut first_served), (second, mut second_served)) =
            (Wakeup::new(), Wakeup::new());
        assert_eq!(turns(), [false, false]);
        queues.wake(&keys[0], Some(first));
        queues.wake(&keys[0], Some(second));
        assert_eq!(turns(), [true, false]);
        queues.end_turn(ids[0], &keys[0], &want, Look::KeyAbsent);
        assert_eq!((first_served.try_recv(), second_served.try_recv()), (Ok(Some(true)), Ok(None)));
        assert_eq!(turns(), [true, false]);
        queues.end_turn(ids[0], &keys[0], &want, Look::MoreLeft);
        queues.leave(ids[0], &keys, &want);
        assert!(queues.poll_turn(ids[1], &task).is_ready());
        queues.leave(ids[1], &keys, &want);
        assert_eq!(second_served.try_recv(), Ok(Some(false)));
        assert!(queues.0.lock().queues.is_empty());
    }
}
