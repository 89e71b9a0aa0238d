//! Sending messages to the cluster's workers, and taking theirs.

use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::join_all;
use locokv_store::{Database, Error, Listeners, Receiver, Removal, Topic, Worker};
use serde_bytes::ByteBuf;
use tokio::time::timeout_at;

use super::context::WorkerContext;
use super::state::Session;
use crate::config::Events;
use crate::messages::{Message, decode, encode};

/// How often a worker that has waiting clients checks that its node is still in the cluster.
const OUTAGE_POLL: Duration = Duration::from_secs(1);

/// About what the calls for one message take, besides its bytes.
const CALLS_BYTES: usize = 512;

/// A message that is ready to go, once its command has taken effect.
pub(crate) struct Outgoing {
    audience: Audience,
    bytes: Vec<u8>,
}

enum Audience {
    Channel(Vec<u8>),
    Topic(Topic),
    Everyone,
}

impl Outgoing {
    pub fn new(message: &Message<'_>) -> Self {
        let audience = match message {
            Message::Publish { channel, .. } => Audience::Channel(channel.to_vec()),
            Message::KeyEvent { .. } => Audience::Topic(Topic::KEYSPACE),
            Message::Command(_) => Audience::Topic(Topic::COMMANDS),
            _ => Audience::Everyone,
        };
        Self { audience, bytes: encode(message) }
    }

    /// What it holds until it has been sent to a few workers.
    pub fn cost(&self) -> usize {
        3 * self.bytes.len() + CALLS_BYTES
    }

    pub fn is_for_monitors(&self) -> bool {
        matches!(self.audience, Audience::Topic(Topic::COMMANDS))
    }

    /// Sends it and waits for nothing.
    pub fn send(&self, worker: &Worker) {
        self.targets(worker).into_iter().for_each(|target| worker.send(target, &self.bytes));
    }

    /// Sends it now. Gives the answer of each worker that it is for, or `None` for one that gives none in time.
    pub fn call(
        &self,
        worker: &Worker,
        deadline: Instant,
    ) -> impl Future<Output = Vec<Option<Vec<u8>>>> + use<> {
        let calls = self.targets(worker).into_iter().map(|target| worker.call(target, &self.bytes));
        let calls: Vec<_> = calls.collect();
        join_all(
            calls
                .into_iter()
                .map(move |call| timeout_at(deadline.into(), call).map(|answer| answer.ok()?)),
        )
    }

    /// As [`Outgoing::call`], for a question that needs every answer.
    pub fn ask(
        &self,
        worker: &Worker,
        time: Duration,
    ) -> impl Future<Output = Result<Vec<Vec<u8>>, Error>> + use<> {
        let deadline = Instant::now() + time;
        let answers = self.call(worker, deadline);
        async move {
            let answers: Option<_> = answers.await.into_iter().collect();
            answers.ok_or(if Instant::now() < deadline {
                Error::NotServing
            } else {
                Error::TimedOut
            })
        }
    }

    fn targets(&self, worker: &Worker) -> Listeners {
        match &self.audience {
            Audience::Channel(name) => worker.listeners_of_channel(name),
            Audience::Topic(topic) => worker.listeners_of(*topic),
            Audience::Everyone => worker.all_listeners(),
        }
    }
}

impl Session {
    /// Sends each message once, in order, and waits until its subscribers' mailboxes have it. So nothing that follows
    /// can overtake it. Gives how many subscribers each has reached. If it fails, it has sent none.
    pub(crate) async fn deliver(&self, messages: &[Outgoing]) -> Result<Vec<u64>, Error> {
        let (started, mut counts) = (Instant::now(), Vec::with_capacity(messages.len()));
        let guard = self.epoch().enter(started).await?;
        let deadline = started + self.settings().timeout;
        let calls: Vec<_> = messages.iter().map(|message| message.call(&guard, deadline)).collect();
        drop(guard);
        for answers in calls {
            counts.push(answers.await.iter().flatten().map(|answer| decode::<u64>(answer)).sum());
        }
        Ok(counts)
    }

    /// The answers of all workers that a message is for. It may be sent again.
    pub(crate) async fn ask(&self, message: &Message<'_>) -> Result<Vec<Vec<u8>>, Error> {
        let (question, time) = (Outgoing::new(message), self.settings().timeout);
        self.epoch().run(async |worker| question.ask(worker, time).await).await
    }
}

impl WorkerContext {
    /// Lets commands run on a new epoch's store.
    pub fn begin_epoch(self: &Rc<Self>, worker: Worker) {
        worker.start_listening(self.listener.clone(), self.clone());
        let updates = self.shared.live.updates();
        if !updates.is_empty() {
            Outgoing::new(&Message::Configure(updates)).send(&worker);
        }
        self.last_use.begin_epoch();
        self.epoch.begin(worker);
    }

    /// Runs for as long as the worker does. A node that is cut off hears of no write and no message, so its
    /// blocked clients get an error and its subscribers are disconnected. They can then go to another.
    pub async fn watch_for_outages(&self) {
        loop {
            if self.waiting_clients.get() == 0 {
                self.has_waiting_clients.notified().await;
            }
            tokio::time::sleep(OUTAGE_POLL).await;
            if self.waiting_clients.get() > 0 && self.epoch.enter(Instant::now()).await.is_err() {
                self.registry.disconnect_all();
                self.listener.wake_all();
            }
        }
    }
}

impl Receiver for WorkerContext {
    fn receive(&self, message: &[u8]) -> Vec<u8> {
        match decode(message) {
            Message::Publish { kind, channel, payload } => {
                return encode(&self.deliverer().publish(
                    kind,
                    channel,
                    payload.map(|bytes| &bytes[..]),
                ));
            }
            Message::KeyEvent { class, event, database, key } => {
                self.deliverer().notify(class, event, Database::wrapping(database.into()), key)
            }
            Message::Command(line) => self.deliverer().show_command(line),
            Message::Names { kind, pattern } => {
                let names = self.registry.names(kind, pattern.map(|bytes| &bytes[..]));
                return encode(&names.into_iter().map(ByteBuf::from).collect::<Vec<_>>());
            }
            Message::Subscribers { kind, names } => {
                let counts = names.iter().map(|name| self.registry.subscriber_count(kind, name));
                return encode(&counts.collect::<Vec<_>>());
            }
            Message::Configure(updates) => {
                updates.into_iter().for_each(|update| self.shared.live.apply(update))
            }
            Message::IdleTime(hash) => return encode(&self.last_use.idle_seconds(hash)),
        }
        encode(&0u64)
    }

    fn note_removal(&self, removal: Removal, database: Database, key: &[u8]) {
        let (class, event) = match removal {
            Removal::Expired => (Events::EXPIRED, "expired"),
            Removal::Evicted => (Events::EVICTED, "evicted"),
        };
        self.deliverer().notify(class, event, database, key);
    }
}
