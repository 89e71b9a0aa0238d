//! What MULTI has queued and what WATCH watches, until EXEC or DISCARD.

use std::rc::Rc;

use hashbrown::HashMap;
use locokv_resp::{Arguments, OwnedArguments};
use locokv_store::{Database, Watch};

use crate::memory::{Budget, Reservation};
use crate::refusal::Refusal;

/// About what it costs to keep a command or a watch, beyond its bytes.
const OVERHEAD_BYTES: usize = 128;

#[derive(Default)]
pub(crate) struct Transaction {
    /// `None` before MULTI.
    queue: Option<Vec<OwnedArguments>>,
    /// Whether a command could not be queued, or a key not watched.
    has_failed: bool,
    watches: HashMap<(Database, Vec<u8>), Watch>,
    memory: Option<Reservation>,
}

impl Transaction {
    #[inline]
    pub fn queued(&self) -> Option<usize> {
        self.queue.as_ref().map(Vec::len)
    }

    #[inline]
    pub fn is_watching(&self) -> bool {
        !self.watches.is_empty()
    }

    /// For a request that was refused before it could be queued or run.
    pub fn note_refusal(&mut self, name: &[u8]) {
        self.has_failed |= self.queue.is_some() || name.eq_ignore_ascii_case(b"watch");
    }

    /// Starts queueing. Gives `false` if it has started already.
    pub fn begin(&mut self) -> bool {
        let is_new = self.queue.is_none();
        self.queue.get_or_insert_default();
        is_new
    }

    /// Queues a command, unless EXEC is bound to fail.
    pub fn push(&mut self, arguments: Arguments<'_>) {
        if let Some(queue) = self.queue.as_mut().filter(|_| !self.has_failed) {
            queue.push(arguments.to_owned());
        }
    }

    pub fn commands(&self) -> &[OwnedArguments] {
        self.queue.as_deref().unwrap_or_default()
    }

    pub fn watches(&self) -> &HashMap<(Database, Vec<u8>), Watch> {
        &self.watches
    }

    pub fn add_watches(&mut self, watches: impl Iterator<Item = ((Database, Vec<u8>), Watch)>) {
        self.watches.extend(watches);
    }

    /// Makes EXEC fail.
    pub fn fail(&mut self) {
        self.has_failed = true;
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    /// Reserves memory for a command or a watch of this size. Gives whether `budget` had it, and
    /// fails if the transaction would pass `limit`.
    pub fn try_reserve(
        &mut self,
        bytes: usize,
        limit: usize,
        budget: &Rc<Budget>,
    ) -> Result<bool, Refusal> {
        let memory = self.memory.get_or_insert_with(|| budget.reservation());
        if memory.bytes() + bytes + OVERHEAD_BYTES > limit {
            return Err(Refusal::other(format_args!(
                "the transaction is larger than {limit} bytes (limits.transaction)"
            )));
        }
        Ok(memory.try_add(bytes + OVERHEAD_BYTES))
    }
}
