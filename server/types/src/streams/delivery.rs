//! Giving entries to consumers: new ones, their own again, and those of others.
//!
//! As in Redis 7.0, a consumer is created or counts as seen only if it gets an entry or reads its own.

use std::ops::{DerefMut, Range};

use locokv_store::Entry;

use super::id::Id;
use super::records::{Group, Pending, Position};
use super::stream::Stream;
use crate::error::Result;

/// How many pending entries a sweep may look at, for each that it is asked for.
const ATTEMPTS_PER_ENTRY: u64 = 10;

/// Who claims entries, which ones it may have, and what becomes of them.
#[derive(Clone, Copy, Debug)]
pub struct Claim<'a> {
    pub consumer: &'a [u8],
    pub min_idle_ms: u64,
    /// Whether an entry that is not pending becomes so.
    pub is_forced: bool,
    pub delivered_ms: u64,
    /// What the count of deliveries becomes. Otherwise it rises by one, if this `is_delivery`.
    pub deliveries: Option<i64>,
    pub is_delivery: bool,
}

/// What a pass over a group's pending entries has done.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Sweep {
    pub claimed: Vec<Id>,
    /// Those that the stream no longer had, and which are no longer pending.
    pub deleted: Vec<Id>,
    /// Where to go on, or zero at the end.
    pub next: Id,
}

enum Outcome {
    Claimed,
    Deleted,
    Left,
}

impl<'v, E: DerefMut<Target = Entry<'v>>> Stream<E> {
    /// Delivers up to `count` entries that the group has not had, and gives their ranks. They become
    /// pending if the consumer `will_acknowledge` them.
    pub fn deliver_new(
        &mut self,
        group: &mut Group,
        consumer: &[u8],
        count: u64,
        will_acknowledge: bool,
        now_ms: u64,
    ) -> Result<Range<u64>> {
        let mut position = group.position;
        let ranks = self.ranks_after(position.last_delivered_id, count)?;
        if ranks.is_empty() {
            return Ok(ranks);
        }
        let owner = self.see_consumer(group, consumer, now_ms)?;
        for id in self.ids(ranks.clone())? {
            let entries_read = self.history().count_read(self.len(), id, position.entries_read);
            position = Position { last_delivered_id: id, entries_read };
            if will_acknowledge {
                let new = Pending { id, owner, delivered_ms: now_ms, deliveries: 1 };
                self.set_pending(group, self.pending(group, id)?, new)?;
            }
        }
        self.move_group(group, position).map(|()| ranks)
    }

    /// Delivers up to `count` of a consumer's pending entries from `start` on, and gives their ids. Those
    /// that the stream no longer has are among them, but do not count as delivered.
    pub fn deliver_again(
        &mut self,
        group: &Group,
        consumer: &[u8],
        start: Id,
        count: u64,
        now_ms: u64,
    ) -> Result<Vec<Id>> {
        let owner = self.see_consumer(group, consumer, now_ms)?;
        let found = self.list_pending(group, Some(owner), start..=Id::MAX, count, |_| true)?;
        for &old in &found {
            if self.contains(old.id)? {
                let deliveries = old.deliveries.wrapping_add(1);
                let new = Pending { delivered_ms: now_ms, deliveries, ..old };
                self.set_pending(group, Some(old), new)?;
            }
        }
        Ok(found.iter().map(|pending| pending.id).collect())
    }

    /// Gives whether the consumer got the entry. One that the stream no longer has stops being pending.
    pub fn claim(&mut self, group: &Group, id: Id, claim: Claim<'_>, now_ms: u64) -> Result<bool> {
        let outcome = self.try_claim(group, id, self.pending(group, id)?, claim, now_ms)?;
        Ok(matches!(outcome, Outcome::Claimed))
    }

    /// Goes through the pending entries from `start` on, until it has claimed or dropped `count`.
    pub fn sweep(
        &mut self,
        group: &Group,
        start: Id,
        count: u64,
        claim: Claim<'_>,
        now_ms: u64,
    ) -> Result<Sweep> {
        let (mut sweep, mut attempts) =
            (Sweep::default(), count.saturating_mul(ATTEMPTS_PER_ENTRY));
        let (mut start, mut wanted) = (start, count);
        loop {
            let batch = wanted.min(attempts);
            let found = self.list_pending(group, None, start..=Id::MAX, batch + 1, |_| true)?;
            for &old in found.iter().take(batch as usize) {
                match self.try_claim(group, old.id, Some(old), claim, now_ms)? {
                    Outcome::Claimed => sweep.claimed.push(old.id),
                    Outcome::Deleted => sweep.deleted.push(old.id),
                    Outcome::Left => {}
                }
            }
            let Some(next) = found.get(batch as usize) else { return Ok(sweep) };
            (start, attempts) = (next.id, attempts - batch);
            wanted = count - (sweep.claimed.len() + sweep.deleted.len()) as u64;
            if wanted == 0 || attempts == 0 {
                return Ok(Sweep { next: start, ..sweep });
            }
        }
    }

    fn try_claim(
        &mut self,
        group: &Group,
        id: Id,
        old: Option<Pending>,
        claim: Claim<'_>,
        now_ms: u64,
    ) -> Result<Outcome> {
        if !self.contains(id)? {
            return self.acknowledge(group, id).map(|_| Outcome::Deleted);
        } else if !old.map_or(claim.is_forced, |old| old.idle_ms(now_ms) >= claim.min_idle_ms) {
            return Ok(Outcome::Left);
        }
        let owner = self.see_consumer(group, claim.consumer, now_ms)?;
        let counted = old.map_or(1, |old| old.deliveries).wrapping_add(claim.is_delivery.into());
        let deliveries = claim.deliveries.unwrap_or(counted);
        let new = Pending { id, owner, delivered_ms: claim.delivered_ms, deliveries };
        self.set_pending(group, old, new).map(|()| Outcome::Claimed)
    }
}
