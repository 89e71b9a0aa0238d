//! Reading a large hash, list, set or sorted set in steps.

use locokv_client::{Client, Command, Error, Reply};

use super::pace::Pace;
use super::replies::{self, exactly, read_if_still};
use crate::transfer::bytes::Bytes;
use crate::transfer::value::{Kind, Value};

pub struct CollectionWalk {
    key: Bytes,
    kind: Kind,
    /// A scan's cursor, or a list's index.
    position: u64,
    /// A list is read only as far as it went at first, or a fast writer could keep the walk going.
    length: u64,
    pace: Pace,
}

impl CollectionWalk {
    pub fn new(key: Bytes, kind: Kind, length: u64) -> Self {
        Self { key, kind, position: 0, length, pace: Pace::new() }
    }

    /// Some more elements, and whether they are the last.
    pub async fn step(&mut self, client: &mut Client) -> Result<(Value, bool), Error> {
        let (start, count) = (self.position, self.pace.count as u64);
        let scan = |name| {
            Command::new(name).arg(&self.key).args([
                &start.to_string(),
                "COUNT",
                &count.to_string(),
            ])
        };
        let read = match self.kind {
            Kind::Hash => scan("HSCAN"),
            Kind::Set => scan("SSCAN"),
            Kind::SortedSet => scan("ZSCAN"),
            Kind::List => Command::new("LRANGE")
                .arg(&self.key)
                .args([start, start + count - 1].map(|index| index.to_string())),
            Kind::String | Kind::Stream => unreachable!("neither is walked this way"),
        };
        let Some(replies) = read_if_still(client, &self.key, self.kind, vec![read]).await? else {
            return Ok((Value::Gone, true));
        };
        let [reply] = exactly(replies)?;
        let (position, elements, is_last) = if self.kind == Kind::List {
            let is_short = matches!(&reply, Reply::Array(all) if (all.len() as u64) < count);
            (start + count, reply, is_short || start + count >= self.length)
        } else {
            let (cursor, elements): (u64, Reply) = reply.parse()?;
            (cursor, elements, cursor == 0)
        };
        let value = replies::value(self.kind, elements)?;
        self.position = position;
        self.pace.adjust(value.size().bytes);
        Ok((value, is_last))
    }
}
