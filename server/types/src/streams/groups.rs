//! Groups and their consumers.

use std::ops::{Deref, DerefMut};

use locokv_store::Entry;

use super::id::Id;
use super::records::{Consumer, ConsumerNumber, GROUPS, Group, Position, split_name};
use super::stream::Stream;
use crate::error::Result;

impl<'v, E: Deref<Target = Entry<'v>>> Stream<E> {
    pub fn group(&self, name: &[u8]) -> Result<Option<Group>> {
        self.groups.get(&self.entry, &Group::key(name), |value| Group::read(name.to_vec(), value))
    }

    pub fn group_count(&self) -> Result<u64> {
        self.groups.rank_after(&self.entry, GROUPS)
    }

    /// Shows the groups in the order of their names, for as long as `visit` gives true.
    pub fn for_each_group(&self, mut visit: impl FnMut(Group) -> Result<bool>) -> Result<()> {
        self.for_each_named(GROUPS, |name, value| visit(Group::read(name, value)))
    }

    /// How many entries a group has yet to read, if that can be told.
    pub fn lag(&self, group: &Group) -> Option<i64> {
        let Position { last_delivered_id, entries_read } = group.position;
        self.history().lag(self.len(), last_delivered_id, entries_read)
    }

    pub fn consumer(&self, group: &Group, name: &[u8]) -> Result<Option<Consumer>> {
        self.groups.get(&self.entry, &group.consumer_key(name), Consumer::read)
    }

    pub fn consumer_name(&self, group: &Group, consumer: ConsumerNumber) -> Result<Vec<u8>> {
        let name = self.groups.get(&self.entry, &group.name_key(consumer), <[u8]>::to_vec)?;
        Ok(name.expect("a consumer has a name"))
    }

    pub fn consumer_count(&self, group: &Group) -> Result<u64> {
        self.groups.count(&self.entry, &group.consumers_prefix())
    }

    /// Shows a group's consumers in the order of their names, for as long as `visit` gives true.
    pub fn for_each_consumer(
        &self,
        group: &Group,
        mut visit: impl FnMut(Vec<u8>, Consumer) -> Result<bool>,
    ) -> Result<()> {
        self.for_each_named(&group.consumers_prefix(), |name, value| {
            visit(name, Consumer::read(value))
        })
    }

    fn for_each_named(
        &self,
        prefix: &[u8],
        mut visit: impl FnMut(Vec<u8>, &[u8]) -> Result<bool>,
    ) -> Result<()> {
        let ranks = self.groups.ranks(&self.entry, prefix)?;
        self.groups.tree.for_each(&self.entry, ranks, false, |cell| {
            let (name, value) = split_name(&cell[prefix.len()..]);
            visit(name, value)
        })
    }
}

impl<'v, E: DerefMut<Target = Entry<'v>>> Stream<E> {
    /// Gives false if there is such a group already.
    pub fn create_group(&mut self, name: &[u8], position: Position) -> Result<bool> {
        if self.group(name)?.is_some() {
            return Ok(false);
        }
        let group = Group { name: name.to_vec(), position, number: self.new_number() };
        self.put_record(&Group::key(name), &group.value()).map(|()| true)
    }

    pub fn move_group(&mut self, group: &mut Group, position: Position) -> Result<()> {
        if group.position == position {
            return Ok(());
        }
        group.position = position;
        self.put_record(&Group::key(&group.name), &group.value())
    }

    pub fn destroy_group(&mut self, group: Group) -> Result<()> {
        self.remove_record(&Group::key(&group.name))?;
        self.groups.remove_all(&mut self.entry, &group.prefix())
    }

    /// Gives false if there is such a consumer already.
    pub fn create_consumer(&mut self, group: &Group, name: &[u8], now_ms: u64) -> Result<bool> {
        if self.consumer(group, name)?.is_some() {
            return Ok(false);
        }
        self.see_consumer(group, name, now_ms).map(|_| true)
    }

    /// Deletes a consumer, if there is one, with its pending entries. Gives how many those were.
    pub fn delete_consumer(&mut self, group: &Group, name: &[u8]) -> Result<u64> {
        let Some(Consumer { number, .. }) = self.consumer(group, name)? else { return Ok(0) };
        let (prefix, mut ids) = (group.pending_prefix(Some(number)), Vec::new());
        let ranks = self.groups.ranks(&self.entry, &prefix)?;
        self.groups.tree.for_each(&self.entry, ranks.clone(), false, |cell| {
            ids.push(Id::take(&mut &cell[prefix.len()..]));
            Ok(true)
        })?;
        self.groups.tree.remove_range(&mut self.entry, ranks)?;
        ids.iter().try_for_each(|&id| self.remove_record(&group.pending_key(None, id)))?;
        self.remove_record(&group.name_key(number))?;
        self.remove_record(&group.consumer_key(name)).map(|()| ids.len() as u64)
    }

    /// Notes that a consumer has been seen, and creates it if it is new.
    pub(super) fn see_consumer(
        &mut self,
        group: &Group,
        name: &[u8],
        now_ms: u64,
    ) -> Result<ConsumerNumber> {
        let number = match self.consumer(group, name)? {
            Some(Consumer { number, seen_ms }) if seen_ms == now_ms => return Ok(number),
            Some(Consumer { number, .. }) => number,
            None => {
                let number = ConsumerNumber(self.new_number());
                self.put_record(&group.name_key(number), name)?;
                number
            }
        };
        let value = Consumer { number, seen_ms: now_ms }.value();
        self.put_record(&group.consumer_key(name), &value).map(|()| number)
    }

    pub(super) fn put_record(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.is_changed = true;
        self.groups.put(&mut self.entry, key, value)
    }

    pub(super) fn remove_record(&mut self, key: &[u8]) -> Result<()> {
        self.is_changed = true;
        self.groups.remove(&mut self.entry, key)
    }

    fn new_number(&mut self) -> u64 {
        self.head.last_number += 1;
        self.head.last_number
    }
}
