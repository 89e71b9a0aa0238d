//! Whether a file's records fit together, which is checked before a server is sent them.

use std::collections::BTreeSet;

use crate::transfer::bytes::Bytes;
use crate::transfer::record::Record;
use crate::transfer::stream::{Id, Item};
use crate::transfer::value::{Kind, Value};

#[derive(Default)]
pub struct Sequence {
    /// The key whose last piece is still to come.
    open: Option<OpenKey>,
}

struct OpenKey {
    database: u32,
    key: Bytes,
    kind: Kind,
    pieces: u64,
    stream: StreamSoFar,
}

#[derive(Default)]
struct StreamSoFar {
    groups: BTreeSet<Bytes>,
    last_id: Id,
    entries: u64,
    has_ended: bool,
}

impl Sequence {
    pub fn check(&mut self, record: &Record) -> Result<(), &'static str> {
        let Record { database, key, value, piece, is_last, .. } = record;
        let mut open = match (self.open.take(), value.kind()) {
            (None, Some(Kind::String)) if record.is_first() && *is_last => return Ok(()),
            (_, Some(Kind::String)) if !is_last => return Err("a string cannot have pieces"),
            (None, Some(kind)) if record.is_first() => {
                if value.is_empty() {
                    return Err("the key has no elements");
                }
                let stream = StreamSoFar::default();
                OpenKey { database: *database, key: key.clone(), kind, pieces: 0, stream }
            }
            (Some(open), kind)
                if (open.database, &open.key, open.pieces) == (*database, key, *piece)
                    && kind.map_or(*is_last, |kind| kind == open.kind) =>
            {
                open
            }
            _ => return Err("a piece of a key is missing or out of place"),
        };
        if let Value::Stream(items) = value {
            items.iter().try_for_each(|item| open.stream.check(item))?;
            if open.stream.has_ended != *is_last {
                return Err("a stream's last item must be its end");
            }
        }
        open.pieces += 1;
        self.open = (!is_last).then_some(open);
        Ok(())
    }

    pub fn is_within_a_key(&self) -> bool {
        self.open.is_some()
    }
}

impl StreamSoFar {
    fn check(&mut self, item: &Item) -> Result<(), &'static str> {
        let (is_sound, problem) = match item {
            _ if self.has_ended => (false, "a stream goes on after its end"),
            Item::Group { name, .. } => (self.groups.insert(name.clone()), "a group comes twice"),
            Item::Consumer { group, .. } => {
                (self.groups.contains(group), "a consumer's group is missing")
            }
            Item::Entry { pending, .. }
                if pending.iter().any(|delivery| !self.groups.contains(&delivery.group)) =>
            {
                (false, "a pending entry's group is missing")
            }
            Item::Entry { id, fields, .. } => {
                self.entries += u64::from(!fields.is_empty());
                (std::mem::replace(&mut self.last_id, *id) < *id, "a stream's IDs do not rise")
            }
            Item::End { last_generated_id, entries_added, max_deleted_id } => {
                self.has_ended = true;
                let covers_ids = self.last_id.max(*max_deleted_id) <= *last_generated_id;
                (
                    covers_ids && self.entries <= *entries_added,
                    "a stream's end is below its entries",
                )
            }
        };
        if is_sound { Ok(()) } else { Err(problem) }
    }
}
