//! The replies of commands that have run ahead of their turn.
//!
//! How long a reply will be is not always known beforehand. So a sub-batch whose replies get long leaves
//! its remaining commands for later, when the client has read them. The replies of any commands after those
//! that have run already are held here.

use std::collections::BTreeMap;

use locokv_commands::{Reservation, Session};

/// One connection's. A request is known by how many its batch has from it on.
#[derive(Default)]
pub(crate) struct HeldReplies(BTreeMap<usize, HeldReply>);

pub(super) struct HeldReply {
    pub bytes: Vec<u8>,
    pub is_error: bool,
    _memory: Reservation,
}

impl HeldReply {
    /// Its command has had its effect, so it is kept whatever the limit on memory.
    pub fn new(session: &Session, bytes: &[u8], is_error: bool) -> Self {
        let memory = session.budget().reservation();
        memory.resize(bytes.len());
        Self { bytes: bytes.into(), is_error, _memory: memory }
    }
}

impl HeldReplies {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn hold(&mut self, remaining: usize, reply: HeldReply) {
        self.0.insert(remaining, reply);
    }

    #[inline]
    pub(super) fn take(&mut self, remaining: usize) -> Option<HeldReply> {
        self.0.last_entry().filter(|next| *next.key() == remaining).map(|next| next.remove())
    }

    /// How many of the `remaining` requests come before the first that has run.
    #[inline]
    pub(super) fn unrun(&self, remaining: usize) -> usize {
        remaining - self.0.last_key_value().map_or(0, |(&next, _)| next)
    }
}
