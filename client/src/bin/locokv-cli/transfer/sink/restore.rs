//! The commands that add a key's elements.
//!
//! `XCLAIM` makes only an entry that exists pending. So a pending entry that was deleted is added
//! with a stand-in field, claimed, and removed again, all in one transaction.

use locokv_client::Command;

use crate::transfer::bytes::Bytes;
use crate::transfer::record::Record;
use crate::transfer::stream::{Delivery, Item};
use crate::transfer::value::Value;

const STAND_IN: [&str; 2] = ["", ""];

/// One for each key, to be given its pieces in order.
#[derive(Clone, Copy, Default)]
pub struct Restorer {
    stream_exists: bool,
    stream_has_entries: bool,
}

pub fn expiry(Record { key, expires_at_ms, .. }: &Record) -> Option<Command> {
    expires_at_ms.map(|time_ms| Command::new("PEXPIREAT").arg(key).arg(time_ms.to_string()))
}

impl Restorer {
    pub fn commands(&mut self, Record { key, value, .. }: &Record) -> Vec<Command> {
        let start = |name| Command::new(name).arg(key);
        vec![match value {
            _ if value.is_empty() => return Vec::new(),
            Value::Hash(pairs) => start("HSET").args(by_turns(pairs)),
            Value::List(members) => start("RPUSH").args(members),
            Value::Set(members) => start("SADD").args(members),
            Value::SortedSet(pairs) => pairs
                .iter()
                .fold(start("ZADD"), |add, (member, score)| add.arg(&score.0).arg(member)),
            Value::Stream(items) => {
                return items.iter().flat_map(|item| self.stream_commands(key, item)).collect();
            }
            Value::String(_) | Value::Gone => unreachable!("neither has elements to add"),
        }]
    }

    fn stream_commands(&mut self, key: &Bytes, item: &Item) -> Vec<Command> {
        let start = |name| Command::new(name).arg(key);
        let existed = std::mem::replace(&mut self.stream_exists, true);
        match item {
            Item::Group { name, last_delivered_id, entries_read } => {
                let read = entries_read.map(|count| ["ENTRIESREAD".into(), count.to_string()]);
                let create = Command::from_iter(["XGROUP", "CREATE"]).args([key, name]);
                let create = create.args([&last_delivered_id.to_string(), "MKSTREAM"]);
                vec![create.args(read.into_iter().flatten())]
            }
            Item::Consumer { group, name } => {
                vec![Command::from_iter(["XGROUP", "CREATECONSUMER"]).args([key, group, name])]
            }
            Item::Entry { id, fields, pending } => {
                let id = id.to_string();
                let (add, removal) = if !fields.is_empty() {
                    self.stream_has_entries = true;
                    (start("XADD").arg(&id).args(by_turns(fields)), None)
                } else if self.stream_has_entries {
                    (start("XADD").arg(&id).args(STAND_IN), Some(start("XDEL").arg(&id)))
                } else {
                    // XDEL would raise the max-deleted ID, which XSETID cannot set back to 0-0.
                    let trim = start("XTRIM").args(["MAXLEN", "0"]);
                    (start("XADD").arg(&id).args(STAND_IN), Some(trim))
                };
                let claims = pending.iter().map(|delivery| claim(key, &id, delivery));
                [add].into_iter().chain(claims).chain(removal).collect()
            }
            Item::End { last_generated_id, entries_added, max_deleted_id } => {
                let create =
                    (!existed).then(|| start("XADD").args(["MAXLEN", "0", "0-1"]).args(STAND_IN));
                let set = start("XSETID")
                    .arg(last_generated_id.to_string())
                    .args(["ENTRIESADDED", &entries_added.to_string()])
                    .args(["MAXDELETEDID", &max_deleted_id.to_string()]);
                create.into_iter().chain([set]).collect()
            }
        }
    }
}

fn claim(key: &Bytes, id: &str, delivery: &Delivery) -> Command {
    Command::new("XCLAIM")
        .args([key, &delivery.group, &delivery.consumer])
        .args(["0", id, "TIME", &delivery.delivered_at_ms.to_string()])
        .args(["RETRYCOUNT", &delivery.deliveries.to_string(), "FORCE", "JUSTID"])
}

fn by_turns(pairs: &[(Bytes, Bytes)]) -> impl Iterator<Item = &Bytes> {
    pairs.iter().flat_map(|(field, value)| [field, value])
}
