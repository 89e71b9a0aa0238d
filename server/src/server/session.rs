//! What one client's commands remember, and what they can reach.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::clients::{Activity, Admission};
use super::memory::{Budget, Reservation, SMALL_BYTES};
use super::service::Service;
use super::{Context, Shared};
use crate::commands::{CommandId, Refusal, Request, Transaction};
use crate::config::Config;
use locokv_resp::{Allocator, Protocol, Reply};
use locokv_store::Database;

const MIN_OUTPUT_LIMIT_BYTES: usize = 16 << 10;
/// An output buffer grows by at least this much.
const OUTPUT_STEP_BYTES: usize = 1 << 10;

pub(crate) struct Session {
    pub context: Rc<Context>,
    pub client: Admission,
    pub transaction: RefCell<Transaction>,
    pub is_in_exec: Cell<bool>,
    /// Whether the command that ran last was denied memory. Its changes must then be dropped.
    pub lacks_memory: Cell<bool>,
    pub(super) output_memory: Reservation,
    database: Cell<Database>,
    protocol: Cell<Protocol>,
    is_authenticated: Cell<bool>,
    is_closing: Cell<bool>,
    last: Cell<(Instant, Option<CommandId>)>,
}

impl Session {
    pub(super) fn new(context: Rc<Context>, client: Admission) -> Self {
        Self {
            transaction: RefCell::default(),
            is_in_exec: Cell::new(false),
            lacks_memory: Cell::new(false),
            output_memory: context.budget.reservation(),
            database: Cell::default(),
            protocol: Cell::new(Protocol::Resp2),
            is_authenticated: Cell::new(context.shared.config.password.is_none()),
            is_closing: Cell::new(false),
            last: Cell::new((Instant::now(), None)),
            context,
            client,
        }
    }

    pub fn reset(&self) {
        self.transaction.take();
        self.select(Database::default());
        self.speak(Protocol::Resp2);
        self.is_authenticated.set(self.config().password.is_none());
        self.client.labels.lock().name.clear();
    }

    #[inline]
    pub fn shared(&self) -> &Shared {
        &self.context.shared
    }

    #[inline]
    pub fn config(&self) -> &Config {
        &self.context.shared.config
    }

    #[inline]
    pub fn service(&self) -> &Service {
        &self.context.service
    }

    #[inline]
    pub fn database(&self) -> Database {
        self.database.get()
    }

    pub fn select(&self, database: Database) {
        self.database.set(database);
    }

    pub fn protocol(&self) -> Protocol {
        self.protocol.get()
    }

    pub fn speak(&self, protocol: Protocol) {
        self.protocol.set(protocol);
    }

    #[inline]
    pub fn is_authenticated(&self) -> bool {
        self.is_authenticated.get()
    }

    pub fn authenticate(&self) {
        self.is_authenticated.set(true);
    }

    /// Has the connection closed once its replies so far are sent.
    pub fn close(&self) {
        self.is_closing.set(true);
    }

    #[inline]
    pub(super) fn is_closing(&self) -> bool {
        self.is_closing.get()
    }

    #[inline]
    pub fn budget(&self) -> &Rc<Budget> {
        &self.context.budget
    }

    /// The refusal of a request that would pass `limits.client_memory`.
    #[cold]
    pub fn out_of_memory(&self) -> Refusal {
        self.lacks_memory.set(true);
        Refusal::ClientMemory(self.config().limits.client_bytes)
    }

    pub fn reserve(&self, bytes: usize) -> Result<Reservation, Refusal> {
        self.budget().reserve(bytes).ok_or_else(|| self.out_of_memory())
    }

    /// As [`Session::reserve`], for memory that is gone before the command waits or ends.
    #[inline]
    pub fn reserve_briefly(&self, bytes: usize) -> Result<Option<Reservation>, Refusal> {
        (bytes > SMALL_BYTES).then(|| self.reserve(bytes)).transpose()
    }

    /// No further command starts while this much output is unsent. It falls as memory runs out, so
    /// that a pipeline waits for its reader and is not refused.
    #[inline]
    pub(super) fn output_limit(&self) -> usize {
        (self.budget().available() / 4)
            .clamp(MIN_OUTPUT_LIMIT_BYTES, self.config().limits.output_bytes)
    }

    /// A reply at the end of the connection's `output`.
    #[inline]
    pub fn reply<'a>(&'a self, output: &'a mut Vec<u8>) -> Reply<'a> {
        Reply::new(output, self.protocol.get()).within(self)
    }

    #[cold]
    pub fn refuse(&self, refusal: impl Into<Refusal>, output: &mut Vec<u8>) {
        let start = output.len();
        self.write_error(refusal.into(), output);
        self.context.counts().record_error(&output[start..]);
    }

    /// Writes an error even if there is no memory for it.
    #[cold]
    pub fn write_error(&self, refusal: Refusal, output: &mut Vec<u8>) {
        let text = refusal.to_string();
        if output.capacity() - output.len() < text.len() + 3 {
            self.grow(output, text.len() + 3, true);
        }
        self.reply(output).error(text);
    }

    /// Counts requests that have run together since `since`, which becomes now. `failed` has a bit
    /// for each. Gives how long they took.
    #[inline]
    pub(super) fn record(
        &self,
        requests: &[Request<'_>],
        failed: u128,
        since: &mut Instant,
    ) -> Duration {
        let (counts, now) = (self.context.counts(), Instant::now());
        let elapsed = now - std::mem::replace(since, now);
        let latency = elapsed.into();
        for (index, request) in requests.iter().enumerate() {
            if let Some(command) = request.command {
                counts.record(command, latency, failed >> index & 1 == 1);
            }
        }
        counts.record_calls(requests.len(), now);
        self.last.set((now, requests.last().and_then(|request| request.command)));
        if elapsed >= self.config().limits.slow && self.is_authenticated() {
            // The first stands for a group that is slow only in sum.
            let is_each_slow = elapsed / requests.len() as u32 >= self.config().limits.slow;
            let logged = if is_each_slow { requests } else { &requests[..1] };
            let known = logged.iter().filter(|request| request.command.is_some());
            known.for_each(|request| self.shared().slow_log.add(request, elapsed, &self.client));
        }
        elapsed
    }

    /// Brings CLIENT LIST up to date.
    pub fn publish(&self, buffered: Option<(usize, usize)>) {
        let (activity, (at, command)) = (&mut *self.client.activity.lock(), self.last.get());
        let (input_bytes, output_bytes) =
            buffered.unwrap_or((activity.input_bytes, activity.output_bytes));
        let queued = self.transaction.borrow().queued();
        *activity = Activity {
            at,
            command,
            database: self.database(),
            protocol: self.protocol(),
            queued,
            input_bytes,
            output_bytes,
        };
    }

    /// Notes that a command has begun, for those that show this very connection.
    pub(super) fn begin(&self, request: &Request<'_>, now: Instant) {
        self.last.set((now, request.command));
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
