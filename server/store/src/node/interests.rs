//! Which workers of the cluster want to hear of which topics. Every node has all of this, as it has the index.
//!
//! Each epoch starts with none, and each worker announces its own again. Until it says that it has, it counts
//! as interested in every channel, so that a change of members loses no message.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use hashbrown::HashMap;
use loco_core::Participant;
use parking_lot::RwLock;
use smallvec::SmallVec;

use crate::layout::{MAX_PREFIX_BYTES, Topic, TopicKind};

pub type Listeners = SmallVec<[Participant; 4]>;

pub(crate) struct Interests {
    table: RwLock<Table>,
    /// How many topics there are of keys, and of commands. They spare most operations the lock.
    key_topics: AtomicUsize,
    command_topics: AtomicUsize,
    rotation: AtomicUsize,
}

struct Table {
    listeners: HashMap<Topic, Listeners>,
    /// How many prefixes there are of each length.
    prefixes: [usize; MAX_PREFIX_BYTES + 1],
    unannounced: Listeners,
}

impl Interests {
    pub fn new(workers: &[Participant]) -> Self {
        let table =
            Table { listeners: HashMap::new(), prefixes: [0; _], unannounced: workers.into() };
        Self {
            table: RwLock::new(table),
            key_topics: AtomicUsize::new(0),
            command_topics: AtomicUsize::new(0),
            rotation: AtomicUsize::new(0),
        }
    }

    /// A worker turns each topic on and off by turns.
    pub fn set(&self, worker: Participant, topic: Topic, is_on: bool) {
        let table = &mut *self.table.write();
        let listeners = table.listeners.entry(topic).or_default();
        if is_on {
            listeners.push(worker);
        } else {
            listeners.retain(|other| *other != worker);
        }
        if listeners.is_empty() {
            table.listeners.remove(&topic);
        }
        let step = |count: usize| if is_on { count + 1 } else { count - 1 };
        match topic.kind() {
            TopicKind::Consumers | TopicKind::Readers => {
                self.key_topics.store(step(self.key_topics.load(Relaxed)), Release)
            }
            TopicKind::Commands => {
                self.command_topics.store(step(self.command_topics.load(Relaxed)), Release)
            }
            TopicKind::Prefix => {
                table.prefixes[topic.prefix_len()] = step(table.prefixes[topic.prefix_len()])
            }
            TopicKind::Channel | TopicKind::Keyspace => {}
        }
    }

    pub fn note_announced(&self, worker: Participant) {
        self.table.write().unannounced.retain(|other| *other != worker);
    }

    #[inline]
    pub fn has_keys(&self) -> bool {
        self.key_topics.load(Acquire) > 0
    }

    #[inline]
    pub fn has_commands(&self) -> bool {
        self.command_topics.load(Acquire) > 0
    }

    pub fn of(&self, topic: Topic) -> Listeners {
        let table = self.table.read();
        let mut listeners = table.listeners.get(&topic).cloned().unwrap_or_default();
        if topic == Topic::KEYSPACE {
            add_all(&mut listeners, &table.unannounced);
        }
        listeners
    }

    /// As [`Interests::of`], starting at any of them, so that each is first as often as the others.
    pub fn in_rotation(&self, topic: Topic) -> Listeners {
        let mut listeners = self.of(topic);
        if listeners.len() > 1 {
            // Scattered, since the calls for several keys may come in a fixed pattern.
            let call = self.rotation.fetch_add(1, Relaxed) as u64;
            let first = (call.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) * listeners.len() as u64;
            listeners.rotate_left((first >> 32) as usize);
        }
        listeners
    }

    /// Those that may have a subscriber to this channel, by name or by pattern.
    pub fn of_channel(&self, name: &[u8]) -> Listeners {
        let table = self.table.read();
        let lengths = (0..=name.len().min(MAX_PREFIX_BYTES)).filter(|&len| table.prefixes[len] > 0);
        let topics = lengths.map(|len| Topic::prefix(&name[..len])).chain([Topic::channel(name)]);
        let mut listeners = table.unannounced.clone();
        for more in topics.filter_map(|topic| table.listeners.get(&topic)) {
            add_all(&mut listeners, more);
        }
        listeners
    }
}

fn add_all(listeners: &mut Listeners, more: &[Participant]) {
    for worker in more {
        if !listeners.contains(worker) {
            listeners.push(*worker);
        }
    }
}
