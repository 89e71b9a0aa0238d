//! One worker's interests. They outlast epochs, and a task of each epoch announces them.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join;
use loco_core::Unreachable;
use tokio::sync::Notify;

use crate::commit::Announcer;
use crate::fault::Fault;
use crate::layout::{Message, Topic};
use crate::node::{NodeState, WaitQueues};
use crate::operation::Context;

/// Interest in a key stays for about this long after its last waiter. A consumer that
/// waits again soon then costs no announcement.
const LINGER: Duration = Duration::from_millis(200);

pub struct Listener {
    pub(super) queues: Arc<WaitQueues>,
    /// Ordered, so that a simulation replays.
    topics: RefCell<BTreeMap<Topic, Holders>>,
    /// The topics of keys that have lost their last holder.
    idle: RefCell<Vec<Topic>>,
    became_idle: Notify,
    /// What is yet to be announced: each topic, and whether it is on.
    changes: RefCell<Vec<(Topic, bool)>>,
    changed: Notify,
    /// How many changes there have been, and how many of them every node knows.
    change_count: Cell<u64>,
    applied_count: Cell<u64>,
    applied: Notify,
    pub(super) is_hasty: Cell<bool>,
}

struct Holders {
    count: usize,
    /// The number of the change that turned it on.
    change: u64,
    is_listed_idle: bool,
}

/// Keeps a worker interested in a topic.
pub struct Interest {
    listener: Rc<Listener>,
    topic: Topic,
    change: u64,
}

impl Listener {
    pub fn new(state: &NodeState) -> Rc<Self> {
        Rc::new(Self {
            queues: state.wait_queues.clone(),
            topics: RefCell::default(),
            idle: RefCell::default(),
            became_idle: Notify::new(),
            changes: RefCell::default(),
            changed: Notify::new(),
            change_count: Cell::new(0),
            applied_count: Cell::new(0),
            applied: Notify::new(),
            is_hasty: Cell::new(false),
        })
    }

    pub fn listen(self: &Rc<Self>, topic: Topic) -> Interest {
        let topics = &mut *self.topics.borrow_mut();
        let holders = topics.entry(topic).or_insert_with(|| Holders {
            count: 0,
            change: self.note_change(topic, true),
            is_listed_idle: false,
        });
        holders.count += 1;
        Interest { listener: self.clone(), topic, change: holders.change }
    }

    /// Waits until every node knows of all interests so far. It may take until the next epoch.
    pub async fn all_in_force(&self) {
        self.until_applied(self.change_count.get()).await;
    }

    /// Has all waiters of the node look at their keys again.
    pub fn wake_all(&self) {
        self.queues.wake_all();
    }

    /// Runs for as long as an epoch does.
    pub(crate) async fn run(&self, context: &Context, announcer: &Announcer) {
        self.is_hasty.set(context.has(Fault::LooksBeforeAnnouncing));
        let _lost = join(self.announce(context, announcer), self.withdraw_idle(context)).await;
    }

    async fn announce(&self, context: &Context, announcer: &Announcer) -> Result<(), Unreachable> {
        let worker = context.thread().id();
        self.changes.replace(self.topics.borrow().keys().map(|&topic| (topic, true)).collect());
        let mut is_first = true;
        loop {
            let (count, mut last) = (self.change_count.get(), None);
            for (topic, is_on) in self.changes.take() {
                let announced =
                    announcer.announce(&Message::Interest { worker, topic, is_on }).await;
                last = is_on.then_some(announced).or(last);
            }
            if is_first {
                last = Some(announcer.announce(&Message::AllInterests { worker }).await);
            }
            if let Some(last) = last {
                announcer.applied(last).await?;
            }
            self.applied_count.set(count);
            self.applied.notify_waiters();
            // Wake-ups may have been lost with the last epoch, and none has come in this one so far.
            if std::mem::take(&mut is_first) && !context.has(Fault::NoLookAfterEpoch) {
                self.queues.wake_all();
            }
            self.changed.notified().await;
        }
    }

    async fn withdraw_idle(&self, context: &Context) {
        loop {
            let count = self.idle.borrow().len();
            if count == 0 {
                self.became_idle.notified().await;
                continue;
            }
            context.thread().sleep(LINGER).await;
            let topics = &mut *self.topics.borrow_mut();
            for topic in self.idle.borrow_mut().drain(..count) {
                let holders = topics.get_mut(&topic).expect("it stays while it is listed");
                holders.is_listed_idle = false;
                if holders.count == 0 {
                    topics.remove(&topic);
                    self.note_change(topic, false);
                }
            }
        }
    }

    fn note_change(&self, topic: Topic, is_on: bool) -> u64 {
        self.changes.borrow_mut().push((topic, is_on));
        self.changed.notify_one();
        self.change_count.update(|count| count + 1);
        self.change_count.get()
    }

    async fn until_applied(&self, change: u64) {
        while self.applied_count.get() < change {
            self.applied.notified().await;
        }
    }
}

impl Interest {
    /// Waits until every node knows of it. It may take until the next epoch.
    pub async fn in_force(&self) {
        self.listener.until_applied(self.change).await;
    }
}

impl Drop for Interest {
    fn drop(&mut self) {
        let Self { listener, topic, .. } = &*self;
        let topics = &mut *listener.topics.borrow_mut();
        let holders = topics.get_mut(topic).expect("it is held");
        holders.count -= 1;
        if holders.count > 0 {
            return;
        }
        if !topic.is_of_key() {
            topics.remove(topic);
            listener.note_change(*topic, false);
        } else if !std::mem::replace(&mut holders.is_listed_idle, true) {
            listener.idle.borrow_mut().push(*topic);
            listener.became_idle.notify_one();
        }
    }
}
