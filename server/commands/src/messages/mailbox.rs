//! The messages that one client has yet to be sent. Subscribers share one copy of each.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use locokv_resp::Protocol;

use crate::memory::Reservation;

/// About what a message takes besides its bytes, and so does each mailbox that has it.
const OVERHEAD_BYTES: usize = 64;

/// A message as RESP2 has it.
pub(super) struct Delivery {
    bytes: Vec<u8>,
    _memory: Reservation,
}

#[derive(Default)]
pub(crate) struct Mailbox {
    queue: RefCell<VecDeque<Rc<Delivery>>>,
    bytes: Cell<usize>,
    waker: Cell<Option<Waker>>,
    is_closed: Cell<bool>,
    /// CLIENT NO-EVICT.
    pub is_protected: Cell<bool>,
}

impl Delivery {
    pub fn cost(len: usize, recipients: usize) -> usize {
        len + OVERHEAD_BYTES + recipients * 2 * size_of::<Rc<Self>>()
    }

    pub fn new(bytes: Vec<u8>, memory: Reservation) -> Rc<Self> {
        Rc::new(Self { bytes, _memory: memory })
    }
}

impl Mailbox {
    pub fn bytes(&self) -> usize {
        self.bytes.get()
    }

    /// Whether its client is to be disconnected.
    #[inline]
    pub fn is_closed(&self) -> bool {
        self.is_closed.get()
    }

    /// Ready if there is a message, or it is closed.
    pub fn poll(&self, task: &Context<'_>, wants_messages: bool) -> Poll<()> {
        if self.is_closed() || (wants_messages && self.bytes() > 0) {
            return Poll::Ready(());
        }
        self.waker.set(Some(task.waker().clone()));
        Poll::Pending
    }

    /// Shows the next message to `write`, as its first byte and the rest. Gives whether there was one.
    pub fn take(&self, protocol: Protocol, write: impl FnOnce(u8, &[u8])) -> bool {
        let queue = &mut *self.queue.borrow_mut();
        let Some(delivery) = queue.pop_front() else { return false };
        self.bytes.update(|bytes| bytes - delivery.bytes.len());
        if queue.is_empty() {
            queue.shrink_to(OVERHEAD_BYTES);
        }
        let is_push = protocol == Protocol::Resp3 && delivery.bytes[0] == b'*';
        write(if is_push { b'>' } else { delivery.bytes[0] }, &delivery.bytes[1..]);
        true
    }

    pub fn clear(&self) {
        self.bytes.set(0);
        self.queue.take();
    }

    /// Gives false if that would pass `limit`.
    pub(super) fn push(&self, delivery: &Rc<Delivery>, limit: usize) -> bool {
        if self.is_closed() {
            return true;
        } else if self.bytes() + delivery.bytes.len() > limit {
            return false;
        }
        self.bytes.update(|bytes| bytes + delivery.bytes.len());
        self.queue.borrow_mut().push_back(delivery.clone());
        self.waker.take().into_iter().for_each(Waker::wake);
        true
    }

    pub(super) fn close(&self) {
        self.is_closed.set(true);
        self.clear();
        self.waker.take().into_iter().for_each(Waker::wake);
    }
}
