//! Reading a stream, with only the commands and options that Redis 5 has.
//!
//! The counters and the groups are read at one moment, and no entry after that moment's last ID is
//! read. Each step then asks for the next entries and for each group's next pending entries. A full
//! reply may have left some out, so the step keeps only the IDs that all replies cover.

use std::collections::BTreeMap;

use locokv_client::{Client, Command, Error, Reply};

use super::pace::Pace;
use super::replies::{Pairs, exactly, read_if_still, time_ms};
use crate::transfer::bytes::Bytes;
use crate::transfer::stream::{Delivery, Id, Item};
use crate::transfer::value::{Kind, Value};

/// Bounds the pending entries of a step, over all groups.
const MAX_PENDING: usize = 10_000;

type Fields = Pairs<String, Reply>;
type Entries = Vec<(Id, Pairs<Bytes, Bytes>)>;

pub struct StreamWalk {
    key: Bytes,
    counters: Counters,
    /// The groups that are still to be given, the next one last.
    groups: Vec<Fields>,
    groups_with_pending: Vec<Bytes>,
    next_id: Id,
    entries: u64,
    pace: Pace,
}

/// What `XINFO STREAM` says. Redis before 7.0 has only the first.
struct Counters {
    last_generated_id: Id,
    entries_added: Option<u64>,
    max_deleted_id: Option<Id>,
}

/// The reads that [`StreamWalk::new`] needs.
pub fn opening_reads(key: &Bytes) -> Vec<Command> {
    ["STREAM", "GROUPS"].map(|topic| Command::new("XINFO").arg(topic).arg(key)).into()
}

impl StreamWalk {
    pub fn new(key: Bytes, stream: Reply, groups: Reply) -> Result<Self, Error> {
        let (stream, mut groups): (Fields, Vec<Fields>) = (stream.parse()?, groups.parse()?);
        groups.reverse();
        let counters = Counters {
            last_generated_id: stream.field("last-generated-id")?,
            entries_added: stream.field("entries-added")?,
            max_deleted_id: stream.field("max-deleted-entry-id")?,
        };
        Ok(Self {
            key,
            counters,
            groups,
            groups_with_pending: Vec::new(),
            next_id: Id::default(),
            entries: 0,
            pace: Pace::new(),
        })
    }

    pub fn has_groups(&self) -> bool {
        !self.groups.is_empty()
    }

    /// A stream with no groups, from an `XRANGE` of all its entries.
    pub fn whole(mut self, entries: Reply) -> Result<Value, Error> {
        let entries: Entries = entries.parse()?;
        self.entries = entries.len() as u64;
        let item = |(id, Pairs(fields))| Item::Entry { id, fields, pending: Vec::new() };
        Ok(Value::Stream(entries.into_iter().map(item).chain([self.end()]).collect()))
    }

    /// Some more items, and whether they are the last.
    pub async fn step(&mut self, client: &mut Client) -> Result<(Value, bool), Error> {
        match self.groups.pop() {
            Some(group) => self.read_group(client, &group).await,
            None => self.read_entries(client).await,
        }
    }

    async fn read_group(
        &mut self,
        client: &mut Client,
        fields: &Fields,
    ) -> Result<(Value, bool), Error> {
        let group: Bytes = fields.field("name")?;
        let read = Command::from_iter(["XINFO", "CONSUMERS"]).args([&self.key, &group]);
        let Some(replies) = read_if_still(client, &self.key, Kind::Stream, vec![read]).await?
        else {
            return Ok((Value::Gone, true));
        };
        let [consumers] = exactly(replies)?;
        let mut items = vec![Item::Group {
            name: group.clone(),
            last_delivered_id: fields.field("last-delivered-id")?,
            entries_read: (fields.field::<Option<i64>>("entries-read")?)
                .and_then(|count| count.try_into().ok()),
        }];
        for consumer in rows_of_group(consumers)? {
            let name = consumer.parse::<Fields>()?.field("name")?;
            items.push(Item::Consumer { group: group.clone(), name });
        }
        if fields.field::<u64>("pending")? > 0 {
            self.groups_with_pending.push(group);
        }
        Ok((Value::Stream(items), false))
    }

    async fn read_entries(&mut self, client: &mut Client) -> Result<(Value, bool), Error> {
        let (key, groups) = (&self.key, &self.groups_with_pending);
        let count = self.pace.count.min(MAX_PENDING / groups.len().max(1)).max(1);
        let mut last_id = self.counters.last_generated_id;
        let (range, limit) = ([self.next_id, last_id].map(String::from), count.to_string());
        let mut reads = vec![Command::new("XRANGE").arg(key).args(&range).args(["COUNT", &limit])];
        for group in groups {
            let pending = Command::new("XPENDING").args([key, group]).args(&range).arg(&limit);
            reads.extend([Command::new("TIME"), pending]);
        }
        let Some(mut replies) = read_if_still(client, key, Kind::Stream, reads).await? else {
            return Ok((Value::Gone, true));
        };
        let mut of_groups = replies.split_off(replies.len().min(1)).into_iter();
        let [entries] = exactly(replies)?;

        let mut found = BTreeMap::<Id, (Vec<_>, Vec<_>)>::new();
        for ((id, Pairs(fields)), number) in entries.parse::<Entries>()?.into_iter().zip(1..) {
            found.entry(id).or_default().0 = fields;
            last_id = if number == count { last_id.min(id) } else { last_id };
        }
        for group in groups {
            let [now, rows] = exactly(of_groups.by_ref().take(2).collect())?;
            let now_ms = time_ms(now)?;
            for (row, number) in rows_of_group(rows)?.into_iter().zip(1..) {
                let (id, delivery) = delivery(group, row, now_ms)?;
                found.entry(id).or_default().1.push(delivery);
                last_id = if number == count { last_id.min(id) } else { last_id };
            }
        }
        let string_bytes = |(field, value): &(Bytes, Bytes)| field.0.len() + value.0.len();
        self.pace.adjust(found.values().flat_map(|(fields, _)| fields).map(string_bytes).sum());

        let mut items = Vec::new();
        for (id, (fields, pending)) in found.into_iter().take_while(|(id, _)| *id <= last_id) {
            self.entries += u64::from(!fields.is_empty());
            items.push(Item::Entry { id, fields, pending });
        }
        let next_id = last_id.next().filter(|&id| id <= self.counters.last_generated_id);
        match next_id {
            Some(id) => self.next_id = id,
            None => items.push(self.end()),
        }
        Ok((Value::Stream(items), next_id.is_none()))
    }

    /// The counters, within what `XSETID` accepts.
    fn end(&self) -> Item {
        let Counters { last_generated_id, entries_added, max_deleted_id } = self.counters;
        Item::End {
            last_generated_id,
            entries_added: entries_added.unwrap_or(0).max(self.entries),
            max_deleted_id: max_deleted_id.unwrap_or_default().min(last_generated_id),
        }
    }
}

/// None, if the group has been destroyed meanwhile.
fn rows_of_group(reply: Reply) -> Result<Vec<Reply>, Error> {
    match reply.parse::<Option<_>>() {
        Err(Error::Refused(refusal)) if refusal.starts_with("NOGROUP ") => Ok(Vec::new()),
        rows => rows.map(Option::unwrap_or_default),
    }
}

/// A row of `XPENDING`, which tells how long ago the delivery was.
fn delivery(group: &Bytes, row: Reply, now_ms: u64) -> Result<(Id, Delivery), Error> {
    let [id, consumer, idle_ms, deliveries] = exactly(row.parse()?)?;
    let delivery = Delivery {
        group: group.clone(),
        consumer: consumer.parse()?,
        deliveries: deliveries.parse()?,
        delivered_at_ms: now_ms.saturating_sub(idle_ms.parse::<i64>()?.max(0) as u64),
    };
    Ok((id.parse()?, delivery))
}
