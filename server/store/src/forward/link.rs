//! One worker's dealings with another: its requests to that worker, and its responses to that one's.
//!
//! A request must not run after its origin has made its writes itself, or has said that they were
//! refused. Yet a primary's worker may be busy with a script, or its process stopped, and should not
//! hold up writes that could be made without it. So each link has a word on the primary's node:
//!
//! ```text
//! | requests that the primary has accepted: 63 bits | cancelled: 1 bit |
//! ```
//!
//! The primary adds to the count before it runs a request, and drops the request if it finds the bit
//! set. An origin that has waited too long sets the bit. Both use a fetch-add, so they agree on which
//! requests came first. Those get a response. The others never run, and the origin declines them
//! itself. It sends no more until the primary has passed them all, cleared the bit, and said so.
//!
//! If the primary is lost, the requests that have no response are in doubt.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::{Either, select};
use loco_core::{Participant, Unreachable};
use tokio::sync::Notify;

use super::combiner::Combiner;
use super::job::Responder;
use crate::error::Error;
use crate::fault::Fault;
use crate::layout::forwarded::{Frame, Kind};
use crate::node::LinkObjects;
use crate::operation::{Context, Deadline};
use crate::stream::{Inbox, Outbox};

const CANCELLED: u64 = 1;
const ACCEPTED: u64 = 2;
/// No request is sent while those with no response cost this much, which bounds the primary's memory.
const WINDOW_BYTES: usize = 1 << 20;

pub(super) struct Link {
    context: Rc<Context>,
    combiner: Rc<Combiner>,
    peer: Participant,
    outbox: Outbox,
    /// Whether the peer takes requests.
    is_open: Cell<bool>,
    sent: Cell<u64>,
    /// The requests before this are known to have been accepted.
    accepted: Cell<u64>,
    /// By number.
    unanswered: RefCell<BTreeMap<u64, Unanswered>>,
    unanswered_bytes: Cell<usize>,
    room_freed: Notify,
}

struct Unanswered {
    cost_bytes: usize,
    /// `None` declines the whole request. Dropping this leaves it in doubt.
    answer: oneshot::Sender<Option<Frame>>,
}

impl Link {
    pub fn start(context: Rc<Context>, combiner: Rc<Combiner>, peer: Participant) -> Rc<Self> {
        let thread = context.thread().clone();
        let link = Rc::new(Self {
            is_open: Cell::new(peer == thread.id()),
            context,
            combiner,
            peer,
            outbox: Outbox::default(),
            sent: Cell::new(0),
            accepted: Cell::new(0),
            unanswered: RefCell::default(),
            unanswered_bytes: Cell::new(0),
            room_freed: Notify::new(),
        });
        if !link.is_to_itself() {
            let (sender, receiver) = (link.clone(), link.clone());
            link.outbox.send(Frame::new(Kind::Open, 0).bytes());
            thread.spawn(async move {
                sender.outbox.run(&sender.outbound().ring, sender.context.thread()).await
            });
            thread.spawn(async move {
                let _lost = receiver.receive().await;
                receiver.is_open.set(false);
                receiver.unanswered.take();
                receiver.room_freed.notify_waiters();
            });
        }
        link
    }

    #[inline]
    pub fn is_open(&self) -> bool {
        self.is_open.get()
    }

    pub fn is_idle(&self) -> bool {
        self.unanswered.borrow().is_empty()
    }

    /// Sends a request and waits for its response. `None` if none of its writes has run, or will.
    /// The only error is [`Error::InDoubt`].
    pub async fn call(
        self: &Rc<Self>,
        mut request: Frame,
        cost_bytes: usize,
        deadline: &Deadline,
    ) -> Result<Option<Frame>, Error> {
        let (thread, timeout) = (self.context.thread(), self.context.node().options.timeout);
        let patience = timeout / 8;
        if self.unanswered_bytes.get() >= WINDOW_BYTES {
            Box::pin(self.await_room(patience)).await;
        }
        let (now, give_up_at) = (thread.now(), deadline.expires_at());
        if !self.is_open()
            || self.unanswered_bytes.get() >= WINDOW_BYTES
            || self.context.may_commit().is_err()
            || give_up_at < now + timeout / 2
        {
            return Ok(None);
        }
        // The primary accepts it within our patience or never. So it gives up before we do, and can
        // still say that nothing was changed.
        request.set_time(give_up_at - now - 2 * patience);
        let (number, mut answer) = self.send(request, cost_bytes, now);
        if self.is_to_itself() {
            return answer.await.map_err(|_| Error::InDoubt);
        }
        if let Either::Left((answer, _)) =
            select(&mut answer, thread.sleep_until(now + patience)).await
        {
            return answer.map_err(|_| Error::InDoubt);
        }
        if number >= self.accepted.get() && self.is_open.replace(false) {
            thread.spawn(self.clone().cancel());
        }
        match select(answer, thread.sleep_until(give_up_at)).await {
            Either::Left((answer, _)) => answer.map_err(|_| Error::InDoubt),
            Either::Right(_) => {
                self.context.counters().timeouts.add(1);
                Err(Error::InDoubt)
            }
        }
    }

    async fn await_room(&self, patience: Duration) {
        let mut timer = self.context.thread().sleep(patience);
        while self.is_open() && self.unanswered_bytes.get() >= WINDOW_BYTES {
            let freed = std::pin::pin!(self.room_freed.notified());
            if let Either::Right(_) = select(freed, &mut timer).await {
                return;
            }
        }
    }

    fn send(
        self: &Rc<Self>,
        request: Frame,
        cost_bytes: usize,
        now: Duration,
    ) -> (u64, oneshot::Receiver<Option<Frame>>) {
        let (number, (answer, answered)) =
            (self.sent.replace(self.sent.get() + 1), oneshot::channel());
        self.unanswered.borrow_mut().insert(number, Unanswered { cost_bytes, answer });
        self.unanswered_bytes.update(|bytes| bytes + cost_bytes);
        self.context.counters().forwarded_writes.add(request.write_count() as u64);
        self.context.counters().forwarded_requests.add(1);
        match self.is_to_itself() {
            true => self.combiner.accept(request, number, now, Rc::<Self>::downgrade(self)),
            false => self.outbox.send(request.bytes()),
        }
        (number, answered)
    }

    fn answer(&self, number: u64, response: Option<Frame>) {
        let unanswered = self.unanswered.borrow_mut().remove(&number);
        if let Some(Unanswered { cost_bytes, answer }) = unanswered {
            if self.unanswered_bytes.replace(self.unanswered_bytes.get() - cost_bytes)
                >= WINDOW_BYTES
            {
                self.room_freed.notify_waiters();
            }
            // Its caller may have stopped waiting.
            let _ = answer.send(response);
        }
    }

    /// Cancels the requests that the peer has not accepted. The caller has closed the link.
    async fn cancel(self: Rc<Self>) {
        self.context.counters().forwarding_stalls.add(1);
        let setting = self.outbound().accepted.fetch_add(self.context.thread(), CANCELLED);
        // If the peer is lost, the task that receives deals with that.
        let Ok(word) = setting.await else { return };
        (word / ACCEPTED..self.sent.get()).for_each(|number| self.answer(number, None));
        self.accepted.set(self.sent.get());
        self.outbox.send(Frame::new(Kind::Cancelled, 0).bytes());
    }

    /// Deals with the peer's frames until it is lost.
    async fn receive(self: &Rc<Self>) -> Result<(), Unreachable> {
        let (thread, inbound) = (self.context.thread(), self.objects(self.peer, self.me()));
        let (mut inbox, mut frames) = (Inbox::new(&inbound.ring, thread), Vec::new());
        loop {
            inbox.receive(&mut frames, Frame::take).await?;
            let mut requests = Vec::new();
            for frame in frames.drain(..) {
                match frame.kind() {
                    Kind::Open => self.is_open.set(true),
                    Kind::Request => requests.push(frame),
                    Kind::Response => self.answer(frame.argument(), Some(frame)),
                    Kind::Cancelled => {
                        self.accept(inbound, std::mem::take(&mut requests)).await?;
                        inbound.accepted.fetch_add(thread, CANCELLED.wrapping_neg()).await?;
                        self.outbox.send(Frame::new(Kind::Open, 0).bytes());
                    }
                }
            }
            self.accept(inbound, requests).await?;
        }
    }

    async fn accept(
        self: &Rc<Self>,
        inbound: &LinkObjects,
        requests: Vec<Frame>,
    ) -> Result<(), Unreachable> {
        if requests.is_empty() {
            return Ok(());
        }
        // Their time counts from before the fetch-add, however long this thread is stopped after it.
        let (thread, count) = (self.context.thread(), requests.len() as u64);
        let now = thread.now();
        let word = inbound.accepted.fetch_add(thread, count * ACCEPTED).await?;
        if word & CANCELLED == 0 || self.context.has(Fault::RunsCancelled) {
            for (request, number) in requests.into_iter().zip(word / ACCEPTED..) {
                self.combiner.accept(request, number, now, Rc::<Self>::downgrade(self));
            }
        }
        Ok(())
    }

    #[inline]
    fn is_to_itself(&self) -> bool {
        self.peer == self.me()
    }

    #[inline]
    fn me(&self) -> Participant {
        self.context.thread().id()
    }

    fn outbound(&self) -> &LinkObjects {
        self.objects(self.me(), self.peer)
    }

    fn objects(&self, from: Participant, to: Participant) -> &LinkObjects {
        &self.context.node().objects.links[&(from, to)]
    }
}

impl Responder for Link {
    fn respond(&self, response: Frame) {
        match self.is_to_itself() {
            true => self.answer(response.argument(), Some(response)),
            false => self.outbox.send(response.bytes()),
        }
    }
}
