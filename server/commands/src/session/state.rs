//! What one client's commands remember, and what they can reach.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use locokv_resp::{Allocator, Protocol, Reply};
use locokv_store::{Database, Listener};
use locokv_types::Sizes;

use super::connection::{Activity, Connection};
use super::context::{EngineGuard, NodeContext, WaitingClient, WorkerContext};
use super::emitted::{Emitted, Emitter};
use super::epoch::CurrentEpoch;
use super::node::Node;
use super::subscriber::Subscriber;
use super::transaction::Transaction;
use crate::config::{Events, LiveSettings, Settings};
use crate::memory::{Budget, CommitCost, Reservation, SMALL_BYTES};
use crate::refusal::Refusal;
use crate::stats::{LastUse, WorkerCounts};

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
    reply_mode: Cell<ReplyMode>,
    emitter: Emitter,
    /// `None` until it is first needed.
    subscriber: RefCell<Option<Box<Subscriber>>>,
}

/// What CLIENT REPLY has asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ReplyMode {
    On,
    Off,
    /// So many commands have no reply, counting the one that is running.
    Skip(u8),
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
            reply_mode: Cell::new(ReplyMode::On),
            emitter: Emitter::default(),
            subscriber: RefCell::default(),
            context,
            connection: None,
        }
    }

    pub(crate) fn reset(&self) {
        self.transaction.take();
        self.subscriber.take();
        self.reply_mode.set(ReplyMode::On);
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
    pub fn live(&self) -> &LiveSettings {
        &self.context.shared.live
    }

    #[inline]
    pub fn last_use(&self) -> &LastUse {
        &self.context.last_use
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

    pub(crate) fn shared_connection(&self) -> Arc<dyn Connection> {
        self.connection.clone().expect("a command that waits has a client")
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
        let subscriber = self.subscriber.borrow();
        let [channels, patterns, shard_channels, monitors] =
            subscriber.as_ref().map_or([0; _], |subscriber| subscriber.counts());
        Activity {
            at,
            command,
            database: self.database.get(),
            protocol: self.protocol.get(),
            queued,
            subscriptions: [channels, patterns, shard_channels],
            is_monitor: monitors > 0,
            is_protected: subscriber.as_ref().is_some_and(|own| own.mailbox.is_protected.get()),
        }
    }

    pub(crate) fn reply_mode(&self) -> &Cell<ReplyMode> {
        &self.reply_mode
    }

    /// Whether the next command, or the one that has just run, has no reply.
    #[inline]
    pub fn is_muted(&self) -> bool {
        self.reply_mode.get() != ReplyMode::On
    }

    /// Notes that a muted command has ended.
    pub fn note_muted(&self) {
        self.reply_mode.update(|mode| match mode {
            ReplyMode::Skip(1) => ReplyMode::On,
            ReplyMode::Skip(count) => ReplyMode::Skip(count - 1),
            other => other,
        });
    }
}

/// Waiting, messages and keyspace events.
impl Session {
    pub(crate) fn listener(&self) -> &Rc<Listener> {
        &self.context.listener
    }

    pub(crate) fn begin_waiting(&self) -> WaitingClient {
        WaitingClient::new(&self.context)
    }

    pub(crate) fn with_subscriber<T>(&self, body: impl FnOnce(&mut Subscriber) -> T) -> T {
        let new = || Box::new(Subscriber::new(self.context.clone(), self.connection().id()));
        body(self.subscriber.borrow_mut().get_or_insert_with(new))
    }

    /// Ends its subscriptions, and drops their messages.
    pub fn stop_listening(&self) {
        self.subscriber.take();
    }

    /// Whether it may have subscriptions, or messages to be sent.
    #[inline]
    pub fn has_mailbox(&self) -> bool {
        self.subscriber.borrow().is_some()
    }

    /// Whether it waits for messages, and so is never idle.
    #[inline]
    pub fn is_listening(&self) -> bool {
        self.subscriber.borrow().as_ref().is_some_and(|own| own.counts() != [0; _])
    }

    /// Whether only the commands of pub/sub may run, since RESP2 could not tell others' replies from messages.
    #[inline]
    pub fn is_restricted(&self) -> bool {
        self.has_mailbox() && self.protocol() == Protocol::Resp2 && self.activity().is_subscribed()
    }

    /// Ready once there is a message, if those are wanted. Fails once the client is too far behind.
    pub fn poll_messages(
        &self,
        task: &Context<'_>,
        wants_messages: bool,
    ) -> Poll<Result<(), &'static str>> {
        let subscriber = self.subscriber.borrow();
        let Some(mailbox) = subscriber.as_ref().map(|own| &own.mailbox) else {
            return Poll::Pending;
        };
        let outcome =
            if mailbox.is_closed() { Err("the subscriber has lost messages") } else { Ok(()) };
        mailbox.poll(task, wants_messages).map(|()| outcome)
    }

    /// Moves messages to `output` until that has `most` bytes.
    pub fn take_messages(&self, output: &mut Vec<u8>, most: usize) {
        let subscriber = self.subscriber.borrow();
        let Some(mailbox) = subscriber.as_ref().map(|own| &own.mailbox) else { return };
        let start = output.len();
        while output.len() < most
            && mailbox.take(self.protocol(), |first, rest| {
                self.write_regardless(&[first], output);
                self.write_regardless(rest, output);
            })
        {}
        if output.len() > start {
            self.epoch().note_messages();
        }
    }

    pub(crate) fn has_node_started(&self) -> bool {
        self.context.shared.has_started.load(std::sync::atomic::Ordering::Relaxed)
    }

    pub(crate) fn emitter(&self) -> &Emitter {
        &self.emitter
    }

    /// Notes a keyspace event about one of the running command's keys. If a collection is left empty, `del` follows.
    #[inline(always)]
    pub(crate) fn emit(&self, class: Events, event: &'static str, key: usize) {
        self.emitter.emit(Emitted { class, event, key, is_replacement: false });
    }

    /// The same for the command's first key, if it `has_changed`.
    #[inline(always)]
    pub(crate) fn emit_if(&self, has_changed: bool, class: Events, event: &'static str) {
        if has_changed {
            self.emit(class, event, 0);
        }
    }

    /// The same for a key whose value is replaced. If the result is empty, there is only `del`, or nothing.
    #[inline(always)]
    pub(crate) fn emit_stored(&self, class: Events, event: &'static str, key: usize) {
        self.emitter.emit(Emitted { class, event, key, is_replacement: true });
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
