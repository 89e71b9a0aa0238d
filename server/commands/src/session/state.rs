//! What one client's commands remember, and what they can reach.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use locokv_resp::{Allocator, Protocol, Reply};
use locokv_store::Database;
use locokv_types::Sizes;

use super::connection::{Activity, Connection};
use super::context::{EngineGuard, NodeContext, WorkerContext};
use super::epoch::CurrentEpoch;
use super::node::Node;
use super::settings::Settings;
use super::transaction::Transaction;
use crate::memory::{Budget, CommitCost, Reservation, SMALL_BYTES};
use crate::refusal::Refusal;
use crate::stats::WorkerCounts;

const MIN_OUTPUT_LIMIT_BYTES: usize = 16 << 10;
/// An output buffer grows by at least this much.
const OUTPUT_STEP_BYTES: usize = 1 << 10;

pub struct Session {
    context: Rc<WorkerContext>,
    /// `None` for forwarded commands, which all have keys and so need none.
    connection: Option<Arc<dyn Connection>>,
    transaction: RefCell<Transaction>,
    is_in_exec: Cell<bool>,
    lacks_memory: Cell<bool>,
    output_memory: Reservation,
    database: Cell<Database>,
    protocol: Cell<Protocol>,
    is_authenticated: Cell<bool>,
    is_closing: Cell<bool>,
    /// When the last command began or ended, and its name.
    last: Cell<(Instant, Option<&'static str>)>,
}

impl Session {
    pub fn new(context: Rc<WorkerContext>, connection: Arc<dyn Connection>) -> Self {
        Self { connection: Some(connection), ..Self::without_client(context) }
    }

    pub(crate) fn without_client(context: Rc<WorkerContext>) -> Self {
        Self {
            transaction: RefCell::default(),
            is_in_exec: Cell::new(false),
            lacks_memory: Cell::new(false),
            output_memory: context.budget.reservation(),
            database: Cell::default(),
            protocol: Cell::new(Protocol::Resp2),
            is_authenticated: Cell::new(!context.shared.settings.has_password),
            is_closing: Cell::new(false),
            last: Cell::new((Instant::now(), None)),
            context,
            connection: None,
        }
    }

    pub(crate) fn reset(&self) {
        self.transaction.take();
        self.select(Database::default());
        self.set_protocol(Protocol::Resp2);
        self.is_authenticated.set(!self.settings().has_password);
        self.connection().labels().lock().name.clear();
    }

    #[inline]
    pub fn settings(&self) -> &Settings {
        &self.context.shared.settings
    }

    #[inline]
    pub(crate) fn sizes(&self) -> &'static Sizes {
        self.settings().sizes
    }

    #[inline]
    pub fn commit_cost(&self) -> CommitCost {
        self.context.shared.commit_cost
    }

    #[inline]
    pub fn epoch(&self) -> &CurrentEpoch {
        &self.context.epoch
    }

    /// This worker's counters.
    #[inline]
    pub fn counts(&self) -> &WorkerCounts {
        self.context.counts()
    }

    pub(crate) fn shared(&self) -> &NodeContext {
        &self.context.shared
    }

    pub(crate) fn node(&self) -> &dyn Node {
        &*self.context.node
    }

    pub(crate) fn connection(&self) -> &dyn Connection {
        self.connection.as_deref().expect("a command with no keys has a client")
    }

    /// One of this worker's Lua interpreters, which start when they are first needed.
    pub(crate) fn engine(&self) -> Result<EngineGuard<'_>, Refusal> {
        self.context.engine()
    }

    pub(crate) fn transaction(&self) -> &RefCell<Transaction> {
        &self.transaction
    }

    /// Whether MULTI has been called, and EXEC has not.
    #[inline]
    pub fn is_queueing(&self) -> bool {
        self.transaction.borrow().queued().is_some()
    }

    #[inline]
    pub fn is_watching(&self) -> bool {
        self.transaction.borrow().is_watching()
    }

    /// For a request that was refused before it could be queued or run. If it came after MULTI or
    /// was a WATCH, the next EXEC fails.
    pub fn note_refusal(&self, name: &[u8]) {
        self.transaction.borrow_mut().note_refusal(name);
    }

    /// Reserves memory for a command or a watch that `transaction` is to keep.
    pub(crate) fn reserve_for(
        &self,
        transaction: &mut Transaction,
        bytes: usize,
    ) -> Result<(), Refusal> {
        let has_room =
            transaction.try_reserve(bytes, self.settings().transaction_bytes, self.budget())?;
        if has_room { Ok(()) } else { Err(self.out_of_memory()) }
    }

    pub(crate) fn is_in_exec(&self) -> bool {
        self.is_in_exec.get()
    }

    pub(crate) fn set_in_exec(&self, is_in_exec: bool) {
        self.is_in_exec.set(is_in_exec);
    }

    #[inline]
    pub fn database(&self) -> Database {
        self.database.get()
    }

    pub(crate) fn select(&self, database: Database) {
        self.database.set(database);
    }

    pub(crate) fn protocol(&self) -> Protocol {
        self.protocol.get()
    }

    pub(crate) fn set_protocol(&self, protocol: Protocol) {
        self.protocol.set(protocol);
    }

    #[inline]
    pub fn is_authenticated(&self) -> bool {
        self.is_authenticated.get()
    }

    pub(crate) fn authenticate(&self) {
        self.is_authenticated.set(true);
    }

    /// Has the connection closed once its replies so far are sent.
    pub fn close(&self) {
        self.is_closing.set(true);
    }

    #[inline]
    pub fn is_closing(&self) -> bool {
        self.is_closing.get()
    }

    #[inline]
    pub fn budget(&self) -> &Rc<Budget> {
        &self.context.budget
    }

    #[inline]
    pub fn output_memory(&self) -> &Reservation {
        &self.output_memory
    }

    /// Whether the command that ran last was denied memory. Its changes must then be dropped.
    #[inline]
    pub fn lacks_memory(&self) -> bool {
        self.lacks_memory.get()
    }

    #[inline]
    pub(crate) fn clear_lack_of_memory(&self) {
        self.lacks_memory.set(false);
    }

    /// The refusal of a request that would pass `limits.client_memory`.
    #[cold]
    pub fn out_of_memory(&self) -> Refusal {
        self.lacks_memory.set(true);
        Refusal::ClientMemory(self.settings().client_bytes)
    }

    pub fn reserve(&self, bytes: usize) -> Result<Reservation, Refusal> {
        self.budget().reserve(bytes).ok_or_else(|| self.out_of_memory())
    }

    /// As [`Session::reserve`], for memory that is gone before the command waits or ends.
    #[inline(always)]
    pub(crate) fn reserve_briefly(&self, bytes: usize) -> Result<Option<Reservation>, Refusal> {
        (bytes > SMALL_BYTES).then(|| self.reserve(bytes)).transpose()
    }

    /// No further command starts while this much output is unsent. It falls as memory runs out, so
    /// that a pipeline waits for its reader and is not refused.
    #[inline]
    pub fn output_limit(&self) -> usize {
        (self.budget().available() / 4).clamp(MIN_OUTPUT_LIMIT_BYTES, self.settings().output_bytes)
    }

    /// A reply at the end of the connection's `output`.
    #[inline]
    pub(crate) fn reply<'a>(&'a self, output: &'a mut Vec<u8>) -> Reply<'a> {
        Reply::new(output, self.protocol.get()).within(self)
    }

    #[cold]
    pub fn refuse(&self, refusal: impl Into<Refusal>, output: &mut Vec<u8>) {
        let start = output.len();
        self.write_error(refusal.into(), output);
        self.counts().record_error(&output[start..]);
    }

    /// Writes an error even if there is no memory for it.
    #[cold]
    pub(crate) fn write_error(&self, refusal: Refusal, output: &mut Vec<u8>) {
        let text = refusal.to_string();
        if output.capacity() - output.len() < text.len() + 3 {
            self.grow(output, text.len() + 3, true);
        }
        self.reply(output).error(text);
    }

    /// Writes the reply of a command that has had its effect, even if there is no memory for it.
    #[inline]
    pub fn write_regardless(&self, reply: &[u8], output: &mut Vec<u8>) {
        if output.capacity() - output.len() < reply.len() {
            self.grow(output, reply.len(), true);
        }
        output.extend_from_slice(reply);
    }

    /// Notes that a command has begun or ended, for CLIENT LIST.
    #[inline]
    pub fn note_command(&self, name: Option<&'static str>, now: Instant) {
        self.last.set((now, name));
    }

    #[inline]
    pub fn activity(&self) -> Activity {
        let ((at, command), queued) = (self.last.get(), self.transaction.borrow().queued());
        Activity {
            at,
            command,
            database: self.database.get(),
            protocol: self.protocol.get(),
            queued,
        }
    }
}

impl Allocator for Session {
    fn grow(&self, output: &mut Vec<u8>, more: usize, is_short: bool) -> bool {
        if self.lacks_memory.get() && !is_short {
            return false;
        }
        let (len, capacity) = (output.len(), output.capacity());
        let least = (len + more + OUTPUT_STEP_BYTES).max(capacity + capacity / 8);
        if self.output_memory.try_grow(output, least, 2 * capacity) {
            return true;
        }
        if is_short {
            output.reserve_exact(least - len);
            self.output_memory.resize(output.capacity());
        } else {
            self.lacks_memory.set(true);
        }
        is_short
    }
}
