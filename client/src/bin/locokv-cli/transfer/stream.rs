//! A stream as a sequence of items, in the order in which commands can build it again.
//!
//! Groups and their consumers come first, then the entries by ID, and last the stream's counters.
//! Each entry carries its own pending deliveries, so the sequence can be cut between any two items.

use std::fmt;

use locokv_client::{Error, FromReply, Reply};
use serde::{Deserialize, Serialize};

use super::bytes::Bytes;

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub enum Item {
    Group {
        name: Bytes,
        last_delivered_id: Id,
        #[serde(skip_serializing_if = "Option::is_none")]
        entries_read: Option<u64>,
    },
    Consumer {
        group: Bytes,
        name: Bytes,
    },
    Entry {
        id: Id,
        /// Empty if the entry was deleted or trimmed while it was pending.
        fields: Vec<(Bytes, Bytes)>,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pending: Vec<Delivery>,
    },
    End {
        last_generated_id: Id,
        entries_added: u64,
        max_deleted_id: Id,
    },
}

/// An entry that a consumer has been given, and has not acknowledged.
#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Delivery {
    pub group: Bytes,
    pub consumer: Bytes,
    pub deliveries: u64,
    /// In milliseconds of Unix time.
    pub delivered_at_ms: u64,
}

/// The milliseconds in the upper half, and the sequence number in the lower.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct Id(u128);

impl Id {
    pub fn next(self) -> Option<Self> {
        self.0.checked_add(1).map(Self)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}-{}", self.0 >> 64, self.0 as u64)
    }
}

impl TryFrom<String> for Id {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let half = |text: &str| text.parse::<u64>().ok().map(u128::from);
        let halves = text.split_once('-').and_then(|(upper, lower)| half(upper).zip(half(lower)));
        halves.map(|(upper, lower)| Self(upper << 64 | lower)).ok_or("a stream ID is not like 15-0")
    }
}

impl From<Id> for String {
    fn from(id: Id) -> Self {
        id.to_string()
    }
}

impl FromReply for Id {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        reply.clone().parse::<String>()?.try_into().map_err(|_| Error::Unexpected(reply))
    }
}
