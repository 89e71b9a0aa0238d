//! A stream made of the standard library's maps.

use std::collections::BTreeMap;

use crate::streams::{Claim, History, Id, Sweep, Threshold, Trim};

pub type Name = Vec<u8>;
/// Its consumer, when it was delivered, and how often.
pub type Delivery = (Name, u64, i64);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Model {
    pub entries: Entries,
    pub history: History,
    pub groups: BTreeMap<Name, ModelGroup>,
}

pub type Entries = BTreeMap<Id, Vec<Vec<u8>>>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct ModelGroup {
    pub last_id: Id,
    /// When each was seen.
    pub consumers: BTreeMap<Name, u64>,
    pub pending: BTreeMap<Id, Delivery>,
}

impl Model {
    pub fn add(&mut self, id: Id, fields: Vec<Vec<u8>>) -> bool {
        let is_rising = id > self.history.last_id;
        if is_rising {
            self.entries.insert(id, fields);
            self.history.last_id = id;
            self.history.entries_added += 1;
        }
        is_rising
    }

    pub fn delete(&mut self, id: Id) -> bool {
        let was_there = self.entries.remove(&id).is_some();
        if was_there {
            self.history.max_deleted_id = self.history.max_deleted_id.max(id);
        }
        was_there
    }

    pub fn trim(&mut self, trim: Trim) -> u64 {
        let mut removed = 0;
        loop {
            let gone = self.history.entries_added as usize - self.entries.len();
            let step = if trim.limit.is_some() { 100 - gone % 100 } else { 1 };
            let node: Vec<_> = self.entries.keys().copied().take(step).collect();
            let Some(&last) = node.last() else { return removed };
            let is_excess = match trim.threshold {
                Threshold::MaxLen(len) => (self.entries.len() - node.len()) as u64 >= len,
                Threshold::MinId(id) => last < id,
            };
            if !is_excess || trim.limit.is_some_and(|limit| removed + node.len() as u64 > limit) {
                return removed;
            }
            self.entries.retain(|&id, _| id > last);
            removed += node.len() as u64;
        }
    }
}

impl ModelGroup {
    pub fn deliver_new(&mut self, ids: &[Id], consumer: &[u8], is_kept: bool, now_ms: u64) {
        for &id in ids {
            self.last_id = id;
            self.consumers.insert(consumer.to_vec(), now_ms);
            self.pending.extend(is_kept.then(|| (id, (consumer.to_vec(), now_ms, 1))));
        }
    }

    pub fn deliver_again(
        &mut self,
        entries: &Entries,
        consumer: &[u8],
        start: Id,
        count: u64,
        now_ms: u64,
    ) -> Vec<Id> {
        self.consumers.insert(consumer.to_vec(), now_ms);
        let own = self.pending.range_mut(start..).filter(|(_, (owner, ..))| owner == consumer);
        let deliver = |(&id, (_, delivered_ms, deliveries)): (&Id, &mut Delivery)| {
            if entries.contains_key(&id) {
                (*delivered_ms, *deliveries) = (now_ms, *deliveries + 1);
            }
            id
        };
        own.take(count as usize).map(deliver).collect()
    }

    pub fn claim(&mut self, entries: &Entries, id: Id, claim: Claim<'_>, now_ms: u64) -> bool {
        if !entries.contains_key(&id) {
            self.pending.remove(&id);
            return false;
        }
        let deliveries = match self.pending.get(&id) {
            Some(&(_, time, deliveries)) if now_ms - time >= claim.min_idle_ms => deliveries,
            None if claim.is_forced => 1,
            _ => return false,
        };
        let deliveries = claim.deliveries.unwrap_or(deliveries + i64::from(claim.is_delivery));
        self.consumers.insert(claim.consumer.to_vec(), now_ms);
        self.pending.insert(id, (claim.consumer.to_vec(), claim.delivered_ms, deliveries));
        true
    }

    pub fn sweep(
        &mut self,
        entries: &Entries,
        start: Id,
        count: u64,
        claim: Claim<'_>,
        now_ms: u64,
    ) -> Sweep {
        let mut sweep = Sweep::default();
        let ids: Vec<_> = self.pending.range(start..).map(|(&id, _)| id).collect();
        for (attempts, id) in (0..).zip(ids) {
            if attempts == 10 * count || sweep.claimed.len() + sweep.deleted.len() == count as usize
            {
                return Sweep { next: id, ..sweep };
            } else if self.claim(entries, id, claim, now_ms) {
                sweep.claimed.push(id);
            } else if !entries.contains_key(&id) {
                sweep.deleted.push(id);
            }
        }
        sweep
    }
}
