//! Join and connect messages, kept until the channel that they name is joined here.

use std::collections::{HashMap, HashSet};

use parking_lot::{Condvar, Mutex};
use serde::{Deserialize, Serialize};

use crate::error::Unreachable;
use crate::fabric::Liveness;
use crate::ids::NodeId;

#[derive(Serialize, Deserialize)]
pub(crate) enum Message {
    /// The sender has this channel.
    Join { channel: String },
    /// Where the sender keeps those of the channel's regions that the receiver has too.
    Connect { channel: String, regions: Vec<Description> },
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Description {
    pub name: String,
    /// Whether it must have one length on all nodes.
    pub is_even: bool,
    pub span: Span,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Span {
    pub offset: u64,
    pub len: u64,
}

#[derive(Default)]
pub(crate) struct Mailbox {
    pending: Mutex<Pending>,
    arrival: Condvar,
}

#[derive(Default)]
pub(super) struct Pending {
    pub joins: HashSet<(NodeId, String)>,
    pub connects: HashMap<(NodeId, String), Vec<Description>>,
}

impl Mailbox {
    pub fn deliver(&self, sender: NodeId, message: Message) {
        let mut pending = self.pending.lock();
        match message {
            Message::Join { channel } => drop(pending.joins.insert((sender, channel))),
            Message::Connect { channel, regions } => {
                drop(pending.connects.insert((sender, channel), regions))
            }
        }
        self.arrival.notify_all();
    }

    /// Makes waiters look again at whether their sender is lost.
    pub fn interrupt(&self) {
        let _pending = self.pending.lock();
        self.arrival.notify_all();
    }

    /// Waits until `take` finds its message from `sender`, or `sender` is lost.
    pub(super) fn wait<T>(
        &self,
        sender: NodeId,
        liveness: &Liveness,
        mut take: impl FnMut(&mut Pending) -> Option<T>,
    ) -> Result<T, Unreachable> {
        let mut pending = self.pending.lock();
        loop {
            if let Some(message) = take(&mut pending) {
                return Ok(message);
            }
            liveness.check(sender)?;
            self.arrival.wait(&mut pending);
        }
    }
}
