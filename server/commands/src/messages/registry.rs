//! One worker's subscribers.
//!
//! Delivering only queues, so a subscriber that does not read delays nobody. It is disconnected once its mailbox
//! passes the limit. So is the one that is furthest behind when clients' memory runs low, before anybody's
//! command would be refused.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use hashbrown::HashMap;
use loco_core::Counter;
use locokv_resp::{Protocol, Reply};
use locokv_store::{Database, Interest, Listener, Topic};

use super::mailbox::{Delivery, Mailbox};
use super::wire::Kind;
use crate::config::{Events, LiveSettings, Setting};
use crate::glob;
use crate::memory::Budget;

/// The names of all keyspace notifications' channels start so.
const KEYSPACE_PREFIX: &[u8] = b"__key";
/// A subscriber that is no further behind is not blamed for a lack of memory.
const BLAMELESS_BYTES: usize = 64 << 10;

pub(crate) struct Registry {
    listener: Rc<Listener>,
    budget: Rc<Budget>,
    /// By [`Kind`] and name.
    subscriptions: RefCell<[HashMap<Vec<u8>, Subscribers>; Kind::COUNT]>,
}

struct Subscribers {
    /// By client id.
    mailboxes: BTreeMap<u64, Rc<Mailbox>>,
    _interests: [Option<Interest>; 2],
}

/// A registry, with what a delivery needs of its node.
#[derive(Clone, Copy)]
pub(crate) struct Deliverer<'d> {
    registry: &'d Registry,
    settings: &'d LiveSettings,
    disconnected: &'d Counter,
}

impl Registry {
    pub fn new(listener: Rc<Listener>, budget: Rc<Budget>) -> Self {
        Self { listener, budget, subscriptions: RefCell::default() }
    }

    /// `disconnected` counts the subscribers that are dropped.
    pub fn deliverer<'d>(
        &'d self,
        settings: &'d LiveSettings,
        disconnected: &'d Counter,
    ) -> Deliverer<'d> {
        Deliverer { registry: self, settings, disconnected }
    }

    pub fn add(&self, kind: Kind, name: &[u8], client: u64, mailbox: Rc<Mailbox>) {
        let by_name = &mut self.subscriptions.borrow_mut()[kind as usize];
        let subscribers = by_name.entry(name.to_vec()).or_insert_with(|| Subscribers {
            mailboxes: BTreeMap::new(),
            _interests: topics(kind, name)
                .map(|topic| topic.map(|topic| self.listener.listen(topic))),
        });
        subscribers.mailboxes.insert(client, mailbox);
    }

    pub fn remove(&self, kind: Kind, name: &[u8], client: u64) {
        let by_name = &mut self.subscriptions.borrow_mut()[kind as usize];
        let mailboxes = &mut by_name.get_mut(name).expect("the client has subscribed").mailboxes;
        mailboxes.remove(&client);
        if mailboxes.is_empty() {
            by_name.remove(name);
        }
    }

    pub fn names(&self, kind: Kind, pattern: Option<&[u8]>) -> Vec<Vec<u8>> {
        let by_name = &self.subscriptions.borrow()[kind as usize];
        let matches = |name: &&Vec<u8>| pattern.is_none_or(|pattern| glob::matches(pattern, name));
        by_name.keys().filter(matches).cloned().collect()
    }

    pub fn name_count(&self, kind: Kind) -> usize {
        self.subscriptions.borrow()[kind as usize].len()
    }

    pub fn subscriber_count(&self, kind: Kind, name: &[u8]) -> u64 {
        let by_name = &self.subscriptions.borrow()[kind as usize];
        by_name.get(name).map_or(0, |subscribers| subscribers.mailboxes.len() as u64)
    }

    pub fn disconnect_all(&self) {
        self.mailboxes().iter().for_each(|mailbox| mailbox.close());
    }

    /// A mailbox comes once for each of its subscriptions.
    fn mailboxes(&self) -> Vec<Rc<Mailbox>> {
        let subscriptions = self.subscriptions.borrow();
        let all = subscriptions.iter().flat_map(HashMap::values);
        all.flat_map(|subscribers| subscribers.mailboxes.values().cloned()).collect()
    }
}

impl Deliverer<'_> {
    /// Gives how many subscriptions match. With no payload, that is all that it does.
    pub fn publish(self, kind: Kind, channel: &[u8], payload: Option<&[u8]>) -> u64 {
        let (subscriptions, mut count) = (self.registry.subscriptions.borrow(), 0);
        let mut deliver = |subscribers: &Subscribers, head: &[&[u8]]| {
            count += subscribers.mailboxes.len() as u64;
            let Some(payload) = payload else { return };
            let words = || head.iter().copied().chain([channel, payload]);
            let mut bytes = Vec::with_capacity(words().map(|word| word.len() + 16).sum());
            let mut reply = Reply::new(&mut bytes, Protocol::Resp2);
            reply.array(head.len() + 2);
            words().for_each(|word| reply.bulk(word));
            self.deliver(subscribers, bytes);
        };
        if let Some(subscribers) = subscriptions[kind as usize].get(channel) {
            deliver(subscribers, &[if kind == Kind::Channel { b"message" } else { b"smessage" }]);
        }
        let patterns =
            subscriptions[Kind::Pattern as usize].iter().filter(|_| kind == Kind::Channel);
        for (pattern, subscribers) in
            patterns.filter(|(pattern, _)| glob::matches(pattern, channel))
        {
            deliver(subscribers, &[b"pmessage", pattern]);
        }
        count
    }

    pub fn notify(self, class: Events, event: &str, database: Database, key: &[u8]) {
        let (events, index, event) = (self.settings.events(), database.index(), event.as_bytes());
        let channels =
            [(Events::BY_KEY, "space", key, event), (Events::BY_EVENT, "event", event, key)];
        for (channels, kind, name, payload) in channels {
            if events.has_any(class) && events.has_any(channels) {
                let channel = [format!("__key{kind}@{index}__:").as_bytes(), name].concat();
                self.publish(Kind::Channel, &channel, Some(payload));
            }
        }
    }

    pub fn show_command(self, line: &str) {
        if let Some(monitors) =
            self.registry.subscriptions.borrow()[Kind::Monitor as usize].get(&[][..])
        {
            let mut bytes = Vec::new();
            Reply::new(&mut bytes, Protocol::Resp2).status(line);
            self.deliver(monitors, bytes);
        }
    }

    fn deliver(self, subscribers: &Subscribers, bytes: Vec<u8>) {
        let memory = self.registry.budget.reservation();
        let cost = Delivery::cost(bytes.capacity(), subscribers.mailboxes.len());
        let is_behind = |mailbox: &Rc<Mailbox>| mailbox.bytes() > BLAMELESS_BYTES;
        if subscribers.mailboxes.values().any(is_behind) {
            self.make_room(cost);
        }
        memory.resize(cost);
        let (delivery, limit) =
            (Delivery::new(bytes, memory), self.settings.get(Setting::SubscriberBytes));
        for mailbox in subscribers.mailboxes.values() {
            if !mailbox.push(&delivery, if limit == 0 { usize::MAX } else { limit as usize }) {
                self.disconnect(mailbox, "limits.subscriber_output");
            }
        }
    }

    fn make_room(self, bytes: usize) {
        let is_short = || self.registry.budget.is_scarce_with(bytes);
        if is_short() {
            let mut behind = self.registry.mailboxes();
            behind
                .retain(|mailbox| mailbox.bytes() > BLAMELESS_BYTES && !mailbox.is_protected.get());
            behind.sort_by_key(|mailbox| mailbox.bytes());
            while let Some(furthest) = behind.pop().filter(|_| is_short()) {
                self.disconnect(&furthest, "limits.client_memory");
            }
        }
    }

    fn disconnect(self, mailbox: &Mailbox, limit: &str) {
        if !mailbox.is_closed() {
            tracing::warn!(
                "disconnecting a subscriber that has not read {} bytes ({limit})",
                mailbox.bytes()
            );
            self.disconnected.add(1);
            mailbox.close();
        }
    }
}

/// What a worker must hear of for a subscription.
fn topics(kind: Kind, name: &[u8]) -> [Option<Topic>; 2] {
    let literal = name.split(|byte| b"*?[\\".contains(byte)).next().unwrap_or_default();
    let (own, has_notifications) = match kind {
        Kind::Channel => (Topic::channel(name), name.starts_with(KEYSPACE_PREFIX)),
        Kind::Pattern => (
            Topic::prefix(literal),
            literal.starts_with(KEYSPACE_PREFIX) || KEYSPACE_PREFIX.starts_with(literal),
        ),
        Kind::ShardChannel => (Topic::channel(name), false),
        Kind::Monitor => (Topic::COMMANDS, false),
    };
    [Some(own), has_notifications.then_some(Topic::KEYSPACE)]
}
