//! Groups, consumers and pending entries as the keys and values of one [map](super::map).
//!
//! ```text
//!                          key                              value
//! a group:                 | 0 | name |                     | group | last delivered: id | entries read + 1 |
//! a consumer:              | group | 0 | name |             | consumer | when it was seen |
//! a consumer's name:       | group | 1 | consumer |         | bytes |
//! a pending entry:         | group | 2 | id |               | consumer | when it was delivered | how often |
//! a consumer's pending id: | group | 3 | consumer | id |
//!
//! a name:                  | bytes, with a 1 behind each zero | 0 | 0 |
//! ```
//!
//! All else are varints. A group and a consumer are known by numbers, from 1 on, so a long name costs
//! nothing for each pending entry. All keys of a group but the first lie in one range.

use super::id::Id;
use crate::storage::varint;

pub(super) const GROUPS: &[u8] = &[0];
const CONSUMERS: u8 = 0;
const NAMES: u8 = 1;
const PENDING: u8 = 2;
const OWNED: u8 = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    pub name: Vec<u8>,
    pub position: Position,
    pub(super) number: u64,
}

/// How far a group has read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub last_delivered_id: Id,
    /// `None` if it is not known.
    pub entries_read: Option<i64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Consumer {
    pub number: ConsumerNumber,
    pub seen_ms: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConsumerNumber(pub(super) u64);

/// An entry that has been delivered, and not yet acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pending {
    pub id: Id,
    pub owner: ConsumerNumber,
    pub delivered_ms: u64,
    pub deliveries: i64,
}

impl Group {
    pub(super) fn key(name: &[u8]) -> Vec<u8> {
        with_name(GROUPS.to_vec(), name)
    }

    pub(super) fn value(&self) -> Vec<u8> {
        let Position { last_delivered_id: id, entries_read } = self.position;
        let read = entries_read.map_or(0, |count| count.wrapping_add(1) as u64);
        varints(&[self.number, id.ms, id.sequence, read])
    }

    pub(super) fn read(name: Vec<u8>, mut value: &[u8]) -> Self {
        let (number, last_delivered_id) = (varint::take(&mut value), Id::take(&mut value));
        let entries_read = varint::take(&mut value).checked_sub(1).map(|count| count as i64);
        Self { name, number, position: Position { last_delivered_id, entries_read } }
    }

    /// What the keys of its consumers and pending entries start with.
    pub(super) fn prefix(&self) -> Vec<u8> {
        varints(&[self.number])
    }

    pub(super) fn consumers_prefix(&self) -> Vec<u8> {
        varints(&[self.number, CONSUMERS.into()])
    }

    pub(super) fn consumer_key(&self, name: &[u8]) -> Vec<u8> {
        with_name(self.consumers_prefix(), name)
    }

    pub(super) fn name_key(&self, consumer: ConsumerNumber) -> Vec<u8> {
        varints(&[self.number, NAMES.into(), consumer.0])
    }

    /// What the keys of all its pending entries start with, or those of one consumer's pending ids.
    pub(super) fn pending_prefix(&self, owner: Option<ConsumerNumber>) -> Vec<u8> {
        match owner {
            None => varints(&[self.number, PENDING.into()]),
            Some(owner) => varints(&[self.number, OWNED.into(), owner.0]),
        }
    }

    pub(super) fn pending_key(&self, owner: Option<ConsumerNumber>, id: Id) -> Vec<u8> {
        let mut key = self.pending_prefix(owner);
        id.push_to(&mut key);
        key
    }
}

impl Consumer {
    pub(super) fn value(self) -> Vec<u8> {
        varints(&[self.number.0, self.seen_ms])
    }

    pub(super) fn read(mut value: &[u8]) -> Self {
        Self { number: ConsumerNumber(varint::take(&mut value)), seen_ms: varint::take(&mut value) }
    }
}

impl Pending {
    pub fn idle_ms(self, now_ms: u64) -> u64 {
        now_ms.saturating_sub(self.delivered_ms)
    }

    pub(super) fn value(self) -> Vec<u8> {
        varints(&[self.owner.0, self.delivered_ms, self.deliveries as u64])
    }

    pub(super) fn read(id: Id, mut value: &[u8]) -> Self {
        let [owner, delivered_ms, deliveries] = [(); 3].map(|()| varint::take(&mut value));
        Self { id, owner: ConsumerNumber(owner), delivered_ms, deliveries: deliveries as i64 }
    }
}

/// The name that `bytes` start with, and what follows it.
pub(super) fn split_name(mut bytes: &[u8]) -> (Vec<u8>, &[u8]) {
    let mut name = Vec::new();
    loop {
        let (byte, len) = match bytes {
            [0, 0, rest @ ..] => return (name, rest),
            [0, ..] => (0, 2),
            _ => (bytes[0], 1),
        };
        name.push(byte);
        bytes = &bytes[len..];
    }
}

fn with_name(mut key: Vec<u8>, name: &[u8]) -> Vec<u8> {
    for &byte in name {
        key.push(byte);
        key.extend((byte == 0).then_some(1));
    }
    key.extend([0, 0]);
    key
}

fn varints(numbers: &[u64]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(32);
    numbers.iter().for_each(|&number| varint::push(&mut bytes, number));
    bytes
}
