//! The line of a key, or of a piece of one.

use serde::{Deserialize, Serialize};

use crate::transfer::bytes::Bytes;
use crate::transfer::record::Record;
use crate::transfer::stream::Item;
use crate::transfer::value::{Score, Value};

/// It has exactly one of the fields from `value` to `gone`.
#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Line {
    db: u32,
    key: Bytes,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<Bytes>,
    #[serde(skip_serializing_if = "Option::is_none")]
    hash: Option<Vec<(Bytes, Bytes)>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    list: Option<Vec<Bytes>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    set: Option<Vec<Bytes>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    zset: Option<Vec<(Bytes, Score)>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    stream: Option<Vec<Item>>,
    #[serde(default, skip_serializing_if = "is_default")]
    gone: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at_ms: Option<u64>,
    #[serde(default, skip_serializing_if = "is_default")]
    piece: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    more: bool,
}

impl Line {
    pub fn new(Record { database, key, value, expires_at_ms, piece, is_last }: Record) -> Self {
        let mut line = Self {
            db: database,
            key,
            value: None,
            hash: None,
            list: None,
            set: None,
            zset: None,
            stream: None,
            gone: false,
            expires_at_ms,
            piece,
            more: !is_last,
        };
        match value {
            Value::String(bytes) => line.value = Some(bytes),
            Value::Hash(pairs) => line.hash = Some(pairs),
            Value::List(members) => line.list = Some(members),
            Value::Set(members) => line.set = Some(members),
            Value::SortedSet(pairs) => line.zset = Some(pairs),
            Value::Stream(items) => line.stream = Some(items),
            Value::Gone => line.gone = true,
        }
        line
    }

    pub fn into_record(self) -> Result<Record, &'static str> {
        let values = [
            self.value.map(Value::String),
            self.hash.map(Value::Hash),
            self.list.map(Value::List),
            self.set.map(Value::Set),
            self.zset.map(Value::SortedSet),
            self.stream.map(Value::Stream),
            self.gone.then_some(Value::Gone),
        ];
        let mut values = values.into_iter().flatten();
        let (Some(value), None) = (values.next(), values.next()) else {
            return Err("a key needs exactly one of value, hash, list, set, zset and stream");
        };
        let Self { db: database, key, expires_at_ms, piece, more, .. } = self;
        Ok(Record { database, key, value, expires_at_ms, piece, is_last: !more })
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
