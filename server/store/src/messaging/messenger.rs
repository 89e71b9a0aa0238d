//! One worker's rings to and from the workers that serve clients.
//!
//! Sending only queues, and a receiver deals with each message at once. So nothing here waits for a client, and
//! what one worker sends another arrives in order. What is queued for a stalled worker is bounded: further
//! messages to it are dropped, and calls fail.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use futures_channel::oneshot;
use futures_util::FutureExt;
use loco_core::Participant;

use crate::layout::envelope::{Envelope, Head, Subject};
use crate::layout::{Database, Topic};
use crate::node::{GATE_POLL, Wakeup};
use crate::operation::Context;
use crate::stream::{Inbox, Outbox};

const MAX_QUEUED_BYTES: usize = 32 << 20;
const MAX_CALLS: usize = 1 << 16;

/// Takes what is sent to one worker.
pub trait Receiver {
    /// Deals with a message, and gives the answer. It must not wait.
    fn receive(&self, message: &[u8]) -> Vec<u8>;

    /// Hears of a key that the store has deleted, if the worker listens to [`Topic::KEYSPACE`].
    fn note_removal(&self, removal: Removal, database: Database, key: &[u8]);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Removal {
    Expired,
    Evicted,
}

pub(crate) struct Messenger {
    context: Rc<Context>,
    /// There is none for this worker itself.
    peers: BTreeMap<Participant, Peer>,
    /// Only a worker that serves clients has one.
    receiver: OnceCell<Rc<dyn Receiver>>,
    last_call: Cell<u64>,
}

#[derive(Default)]
struct Peer {
    outbox: Outbox,
    calls: RefCell<BTreeMap<u64, (Subject, oneshot::Sender<Vec<u8>>)>>,
    is_lost: Cell<bool>,
}

impl Messenger {
    /// Also starts sending.
    pub fn start(context: Rc<Context>) -> Rc<Self> {
        let (me, rings) = (context.thread().id(), &context.node().objects.message_rings);
        let targets = rings.keys().filter(|(from, _)| *from == me).map(|&(_, to)| to);
        let peers = targets.map(|target| (target, Peer::default())).collect();
        let messenger =
            Rc::new(Self { context, peers, receiver: OnceCell::new(), last_call: Cell::new(0) });
        for &target in messenger.peers.keys() {
            let own = messenger.clone();
            messenger.context.thread().spawn(async move {
                let ring = &own.context.node().objects.message_rings[&(me, target)];
                own.peers[&target].outbox.run(ring, own.context.thread()).await
            });
        }
        messenger
    }

    pub fn start_receiving(self: &Rc<Self>, receiver: Rc<dyn Receiver>) {
        assert!(self.receiver.set(receiver).is_ok(), "a worker has one receiver");
        let (thread, rings) = (self.context.thread(), &self.context.node().objects.message_rings);
        for &(from, _) in rings.keys().filter(|(_, to)| *to == thread.id()) {
            thread.spawn(self.clone().receive_from(from));
        }
    }

    /// Whether answers can reach this worker.
    pub fn can_call(&self) -> bool {
        self.receiver.get().is_some()
    }

    pub fn send(self: &Rc<Self>, target: Participant, head: Head, body: &[u8]) {
        match self.peers.get(&target) {
            Some(peer) if peer.has_room() => peer.outbox.send_parts([&head.encode(body), body]),
            Some(_) => self.context.counters().dropped_messages.add(1),
            None => self.handle(head, body, None::<fn(Vec<u8>)>),
        }
    }

    /// Sends at once. There is no answer if the target is lost or far behind.
    pub fn call(
        self: &Rc<Self>,
        target: Participant,
        head: Head,
        body: &[u8],
    ) -> impl Future<Output = Option<Vec<u8>>> + Unpin + use<> {
        let (sender, answer) = oneshot::channel();
        match self.peers.get(&target) {
            Some(peer) if peer.has_room() => {
                self.last_call.update(|call| call + 1);
                peer.calls.borrow_mut().insert(self.last_call.get(), (head.subject, sender));
                self.send(target, Head { call: self.last_call.get(), ..head }, body);
            }
            Some(_) => self.context.counters().dropped_messages.add(1),
            None => self.handle(head, body, Some(move |answer| drop(sender.send(answer)))),
        }
        answer.map(Result::ok)
    }

    /// Tells those that listen of a key that the store has deleted.
    pub fn report(self: &Rc<Self>, removal: Removal, database: Database, key: &[u8]) {
        let subject = if removal == Removal::Expired { Subject::Expired } else { Subject::Evicted };
        for target in self.context.node().interests.of(Topic::KEYSPACE) {
            self.send(target, Head::new(subject, database), key);
        }
    }

    /// Waits until every message that wants an answer has one. A wake-up's may not come in this epoch.
    pub async fn drain(&self) {
        let is_waiting = |peer: &Peer| {
            let calls = peer.calls.borrow();
            calls
                .values()
                .any(|(subject, caller)| *subject == Subject::Message && !caller.is_canceled())
        };
        while self.peers.values().any(is_waiting) {
            self.context.thread().sleep(GATE_POLL).await;
        }
    }

    async fn receive_from(self: Rc<Self>, source: Participant) {
        let thread = self.context.thread();
        let ring = &self.context.node().objects.message_rings[&(source, thread.id())];
        let (mut inbox, mut envelopes) = (Inbox::new(ring, thread), Vec::new());
        while inbox.receive(&mut envelopes, Envelope::take).await.is_ok() {
            for Envelope { head, body } in envelopes.drain(..) {
                if head.subject == Subject::Answer {
                    let call = self.peers[&source].calls.borrow_mut().remove(&head.call);
                    drop(call.map(|(_, caller)| caller.send(body)));
                    continue;
                }
                let (own, head_back) = (self.clone(), Head { subject: Subject::Answer, ..head });
                // An answer is never dropped: its caller has bounded how many it waits for.
                let answer = move |answer: Vec<u8>| {
                    own.peers[&source].outbox.send_parts([&head_back.encode(&answer), &answer])
                };
                self.handle(head, &body, (head.call != 0).then_some(answer));
            }
            thread.yield_now().await;
        }
        if let Some(peer) = self.peers.get(&source) {
            peer.is_lost.set(true);
            peer.calls.take();
        }
    }

    fn handle(&self, head: Head, body: &[u8], answer: Option<impl FnOnce(Vec<u8>) + 'static>) {
        let Some(receiver) = self.receiver.get() else { return };
        let queues = &self.context.node().state.wait_queues;
        match (head.subject, answer) {
            (Subject::Message, Some(answer)) => answer(receiver.receive(body)),
            (Subject::Message, None) => drop(receiver.receive(body)),
            (Subject::Wakeup, None) => queues.wake(&(head.database, body.to_vec()), None),
            (Subject::Wakeup, Some(answer)) => {
                let (wakeup, served) = Wakeup::new();
                queues.wake(&(head.database, body.to_vec()), Some(wakeup));
                let answering =
                    served.map(|is_absent| answer(vec![(is_absent == Ok(true)).into()]));
                self.context.thread().spawn(answering);
            }
            (Subject::Expired, _) => receiver.note_removal(Removal::Expired, head.database, body),
            (Subject::Evicted, _) => receiver.note_removal(Removal::Evicted, head.database, body),
            (Subject::Answer, _) => unreachable!("an answer goes to its caller"),
        }
    }
}

impl Peer {
    fn has_room(&self) -> bool {
        !self.is_lost.get()
            && self.outbox.queued_bytes() < MAX_QUEUED_BYTES
            && self.calls.borrow().len() < MAX_CALLS
    }
}
