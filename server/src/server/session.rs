//! What one client's commands remember, and what they can reach.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::clients::{Activity, Admission};
use super::service::Service;
use super::{Context, Shared};
use crate::commands::{CommandId, Refusal, Request, Transaction};
use crate::config::Config;
use crate::resp::{Protocol, Reply};
use crate::store::Database;

pub(crate) struct Session {
    pub context: Rc<Context>,
    pub client: Admission,
    pub transaction: RefCell<Transaction>,
    pub is_in_exec: Cell<bool>,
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
    pub fn reply<'a>(&self, output: &'a mut Vec<u8>) -> Reply<'a> {
        Reply::new(output, self.protocol.get())
    }

    #[cold]
    pub fn refuse(&self, refusal: impl Into<Refusal>, output: &mut Vec<u8>) {
        let start = output.len();
        self.reply(output).error(refusal.into());
        self.context.counts().record_error(&output[start..]);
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
