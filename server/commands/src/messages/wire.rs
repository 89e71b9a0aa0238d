//! The messages between workers. Peers are authenticated and of one version, so one that makes no sense is a bug.

use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;

use crate::config::{Events, Update};

/// What a client can subscribe to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Kind {
    Channel,
    Pattern,
    ShardChannel,
    /// All commands, under the empty name.
    Monitor,
}

/// The answer is a number unless it says otherwise.
#[derive(Serialize, Deserialize)]
pub(crate) enum Message<'a> {
    /// Gives how many subscribers have got it. With no payload, it only counts them.
    Publish {
        kind: Kind,
        #[serde(borrow)]
        channel: &'a Bytes,
        payload: Option<&'a Bytes>,
    },
    KeyEvent {
        class: Events,
        event: &'a str,
        database: u8,
        key: &'a Bytes,
    },
    /// A line for monitors.
    Command(&'a str),
    /// Gives a list of the names that have subscribers, of those that match.
    Names {
        kind: Kind,
        pattern: Option<&'a Bytes>,
    },
    /// Gives a list of how many subscribers each has.
    Subscribers {
        kind: Kind,
        names: Vec<&'a Bytes>,
    },
    Configure(Vec<Update>),
    /// Gives the seconds since the worker has used a key of this hash.
    IdleTime(u64),
}

impl Kind {
    pub const COUNT: usize = Self::Monitor as usize + 1;
}

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("a message can be encoded")
}

pub(crate) fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> T {
    postcard::from_bytes(bytes).expect("peers send whole messages")
}
