//! Listing and acknowledging the entries that were delivered. Each has two [records](super::records),
//! which change together: one among its group's, and one among its consumer's.

use std::ops::{Deref, DerefMut, RangeInclusive};

use locokv_store::Entry;

use super::id::Id;
use super::records::{ConsumerNumber, Group, Pending};
use super::stream::Stream;
use crate::error::Result;

impl<'v, E: Deref<Target = Entry<'v>>> Stream<E> {
    /// How many pending entries a group has, or one of its consumers.
    pub fn pending_count(&self, group: &Group, owner: Option<ConsumerNumber>) -> Result<u64> {
        self.groups.count(&self.entry, &group.pending_prefix(owner))
    }

    /// The least and the greatest id that are pending in a group.
    pub fn pending_bounds(&self, group: &Group) -> Result<Option<[Id; 2]>> {
        let prefix = group.pending_prefix(None);
        let ranks = self.groups.ranks(&self.entry, &prefix)?;
        let id_at = |rank| {
            self.groups.tree.get(&self.entry, rank, |cell| Id::take(&mut &cell[prefix.len()..]))
        };
        Ok(if ranks.is_empty() { None } else { Some([id_at(ranks.start)?, id_at(ranks.end - 1)?]) })
    }

    /// The first `count` that are `wanted` of a group's pending entries with some ids, or of a consumer's.
    pub fn list_pending(
        &self,
        group: &Group,
        owner: Option<ConsumerNumber>,
        ids: RangeInclusive<Id>,
        count: u64,
        is_wanted: impl Fn(Pending) -> bool,
    ) -> Result<Vec<Pending>> {
        let start =
            self.groups.rank_before(&self.entry, &group.pending_key(owner, *ids.start()))?;
        let end = self.groups.rank_after(&self.entry, &group.pending_key(owner, *ids.end()))?;
        let (skipped, mut found) = (group.pending_prefix(owner).len(), Vec::new());
        let ranks = start..if count == 0 { start } else { end };
        self.groups.tree.for_each(&self.entry, ranks, false, |cell| {
            let mut value = &cell[skipped..];
            let id = Id::take(&mut value);
            let pending = match owner {
                None => Pending::read(id, value),
                Some(_) => self.pending(group, id)?.expect("a consumer's id is pending"),
            };
            found.extend(is_wanted(pending).then_some(pending));
            Ok((found.len() as u64) < count)
        })?;
        Ok(found)
    }

    pub(super) fn pending(&self, group: &Group, id: Id) -> Result<Option<Pending>> {
        self.groups.get(&self.entry, &group.pending_key(None, id), |value| Pending::read(id, value))
    }
}

impl<'v, E: DerefMut<Target = Entry<'v>>> Stream<E> {
    /// Gives whether the entry was pending.
    pub fn acknowledge(&mut self, group: &Group, id: Id) -> Result<bool> {
        let Some(Pending { owner, .. }) = self.pending(group, id)? else { return Ok(false) };
        self.remove_record(&group.pending_key(None, id))?;
        self.remove_record(&group.pending_key(Some(owner), id)).map(|()| true)
    }

    /// `old` must be what is [pending](Stream::pending) with that id.
    pub(super) fn set_pending(
        &mut self,
        group: &Group,
        old: Option<Pending>,
        new: Pending,
    ) -> Result<()> {
        let old_owner = old.map(|old| old.owner);
        if old_owner != Some(new.owner) {
            if old_owner.is_some() {
                self.remove_record(&group.pending_key(old_owner, new.id))?;
            }
            self.put_record(&group.pending_key(Some(new.owner), new.id), &[])?;
        }
        if old != Some(new) {
            self.put_record(&group.pending_key(None, new.id), &new.value())?;
        }
        Ok(())
    }
}
