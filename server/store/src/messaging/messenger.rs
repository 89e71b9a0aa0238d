//! One worker's rings to and from the workers that serve clients.
//!
//! Sending only queues, and a receiver deals with each message at once. So nothing here waits for a client, and
//! what one worker sends another arrives in order. What is queued for a stalled worker is bounded: further
//! messages to it are dropped, and calls fail. In place of any wake-ups that it misses so, it is later told to wake all.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::FutureExt;
use loco_core::Participant;

use crate::layout::envelope::{Envelope, Head, Offered, Subject};
use crate::layout::{Database, Topic};
use crate::node::{GATE_POLL, Offer, Wakeup};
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
    calls: RefCell<BTreeMap<u64, Call>>,
    /// What has been queued past the bounds in this burst, and counts against no client's memory.
    uncharged_bytes: Cell<usize>,
    is_lost: Cell<bool>,
    has_missed_wakeups: Cell<bool>,
}

struct Call {
    subject: Subject,
    sent_at: Duration,
    caller: oneshot::Sender<Vec<u8>>,
}

impl Peer {
    fn is_within_bounds(&self) -> bool {
        self.outbox.queued_bytes() < MAX_QUEUED_BYTES && self.calls.borrow().len() < MAX_CALLS
    }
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

    /// A burst may pass the bounds, since each client's messages count against its memory while it waits for them. Once
    /// a call has gone unanswered for as long as a client waits, the target is stalled and the bounds hold.
    pub fn has_room(&self, target: Participant) -> bool {
        let Some(peer) = self.peers.get(&target) else { return true };
        let (calls, timeout) = (peer.calls.borrow(), self.context.node().options.timeout);
        let is_recent = |oldest: &Call| self.context.thread().now() < oldest.sent_at + timeout;
        !peer.is_lost.get()
            && (peer.is_within_bounds() || calls.values().next().is_some_and(is_recent))
    }

    pub fn send(self: &Rc<Self>, target: Participant, head: Head, body: &[u8]) {
        match self.peers.get(&target) {
            Some(peer) if self.may_send(target) => {
                let head = head.encode(body);
                let more = |bytes| bytes + head.len() + body.len();
                peer.uncharged_bytes
                    .update(|bytes| if peer.is_within_bounds() { 0 } else { more(bytes) });
                peer.outbox.send_parts([&head, body])
            }
            Some(_) => self.leave_out(target, head),
            None => self.handle(target, head, body, None::<fn(Vec<u8>)>),
        }
    }

    /// Sends at once. There is no answer if the target is lost or far behind.
    pub fn call(
        self: &Rc<Self>,
        target: Participant,
        head: Head,
        body: &[u8],
    ) -> impl Future<Output = Option<Vec<u8>>> + Unpin + use<> {
        let ((caller, answer), now) = (oneshot::channel(), self.context.thread().now());
        let subject = head.subject;
        match self.peers.get(&target) {
            Some(peer) if self.has_room(target) => {
                peer.uncharged_bytes.update(|bytes| bytes.min(peer.outbox.queued_bytes()));
                let call = self.last_call.get() + 1;
                self.last_call.set(call);
                peer.calls.borrow_mut().insert(call, Call { subject, sent_at: now, caller });
                peer.outbox.send_parts([&Head { call, ..head }.encode(body), body]);
            }
            Some(_) => self.leave_out(target, head),
            None => self.handle(target, head, body, Some(move |answer| drop(caller.send(answer)))),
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
                .any(|call| call.subject == Subject::Message && !call.caller.is_canceled())
        };
        while self.peers.values().any(is_waiting) {
            self.context.thread().sleep(GATE_POLL).await;
        }
    }

    /// As [`Messenger::has_room`], for a message that nobody waits for.
    fn may_send(&self, target: Participant) -> bool {
        let peer = &self.peers[&target];
        self.has_room(target)
            && (peer.is_within_bounds() || peer.uncharged_bytes.get() < MAX_QUEUED_BYTES)
    }

    #[cold]
    fn leave_out(self: &Rc<Self>, target: Participant, head: Head) {
        if head.subject != Subject::Wakeup {
            return self.context.counters().dropped_messages.add(1);
        } else if self.peers[&target].has_missed_wakeups.replace(true) {
            return;
        }
        let own = self.clone();
        self.context.thread().spawn(async move {
            let peer = &own.peers[&target];
            while !own.may_send(target) && !peer.is_lost.get() {
                own.context.thread().sleep(GATE_POLL).await;
            }
            if !peer.is_lost.get() {
                peer.has_missed_wakeups.set(false);
                own.send(target, Head::new(Subject::WakeAll, Database::default()), &[]);
            }
        });
    }

    async fn receive_from(self: Rc<Self>, source: Participant) {
        let thread = self.context.thread();
        let ring = &self.context.node().objects.message_rings[&(source, thread.id())];
        let (mut inbox, mut envelopes) = (Inbox::new(ring, thread), Vec::new());
        while inbox.receive(&mut envelopes, Envelope::take).await.is_ok() {
            for Envelope { head, body } in envelopes.drain(..) {
                if head.subject == Subject::Answer {
                    let call = self.peers[&source].calls.borrow_mut().remove(&head.call);
                    drop(call.map(|call| call.caller.send(body)));
                    continue;
                }
                let (own, head_back) = (self.clone(), Head { subject: Subject::Answer, ..head });
                // An answer is never dropped: its caller has bounded how many it waits for.
                let answer = move |answer: Vec<u8>| {
                    own.peers[&source].outbox.send_parts([&head_back.encode(&answer), &answer])
                };
                self.handle(source, head, &body, (head.call != 0).then_some(answer));
            }
            thread.yield_now().await;
        }
        if let Some(peer) = self.peers.get(&source) {
            peer.is_lost.set(true);
            peer.calls.take();
        }
    }

    fn handle(
        &self,
        source: Participant,
        head: Head,
        body: &[u8],
        answer: Option<impl FnOnce(Vec<u8>) + 'static>,
    ) {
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
            (Subject::Offer, answer) => {
                let (Offered { number, key, item }, (taken, outcome)) =
                    (Offered::decode(body), oneshot::channel());
                let epoch = self.context.node().epoch();
                let offer = Offer { item: item.to_vec(), epoch, origin: source, number, taken };
                queues.offer(&(head.database, key.to_vec()), offer);
                let answer = answer.expect("an offer is a call");
                self.context
                    .thread()
                    .spawn(outcome.map(|taken| answer(vec![taken.is_ok().into()])));
            }
            (Subject::WakeAll, _) => queues.wake_all(),
            (Subject::Expired, _) => receiver.note_removal(Removal::Expired, head.database, body),
            (Subject::Evicted, _) => receiver.note_removal(Removal::Evicted, head.database, body),
            (Subject::Answer, _) => unreachable!("an answer goes to its caller"),
        }
    }
}
