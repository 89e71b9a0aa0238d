//! The origin's side: which writes are forwarded, and to whom.

use std::cell::OnceCell;
use std::rc::Rc;

use loco_core::{Participant, ThreadId};

use super::combiner::Combiner;
use super::job::{Executor, MAX_FORWARDED_BYTES, MAX_REPLY_BYTES};
use super::link::Link;
use crate::layout::Topic;
use crate::layout::forwarded::{Frame, Kind, Status};
use crate::layout::slot::Load;
use crate::node::GATE_POLL;
use crate::operation::{Context, Deadline, Key};
use crate::options::Forwarding;
use crate::write::Locks;

/// About what a primary keeps for a write, besides its bytes.
const JOB_BYTES: usize = 128;

pub(crate) struct Forwarder {
    context: Rc<Context>,
    locks: Rc<Locks>,
    combiner: Rc<Combiner>,
    /// By node, and then by worker. There are none until this worker has an executor.
    links: OnceCell<Vec<Vec<Rc<Link>>>>,
}

/// Writes of one key each, for one worker of their primary. No two may have the same key.
pub struct Forwarded {
    target: Participant,
    request: Frame,
    reply_bytes: usize,
}

/// What has become of each write of a [`Forwarded`].
pub struct Answers(Result<Frame, Status>);

#[derive(Debug, PartialEq, Eq)]
pub enum Answer<'a> {
    /// It has taken effect, and this is its executor's reply.
    Done(&'a [u8]),
    /// It has not run, and never will. The caller should make it one-sided.
    Declined,
    InDoubt,
}

impl Forwarded {
    pub fn new(target: Participant) -> Self {
        Self { target, request: Frame::new(Kind::Request, 0), reply_bytes: 0 }
    }

    #[inline]
    pub fn target(&self) -> Participant {
        self.target
    }

    /// Adds a write, whose command `encode` appends to the buffer that it is given. The values in its
    /// reply may come to about `reply_bytes`.
    #[inline]
    pub fn push(
        &mut self,
        key: &Key<'_>,
        load: Load,
        reply_bytes: usize,
        encode: impl FnOnce(&mut Vec<u8>),
    ) {
        self.reply_bytes += reply_bytes;
        self.request.push_write(key.hash, load, key.bytes, encode);
    }

    /// The length of its request.
    pub fn bytes(&self) -> usize {
        self.request.bytes().len()
    }
}

impl Answers {
    /// For the write that was pushed in this place.
    #[inline]
    pub fn get(&self, place: usize) -> Answer<'_> {
        match self.0.as_ref().map_or_else(|&all| (all, &[][..]), |frame| frame.outcome(place)) {
            (Status::Declined, _) => Answer::Declined,
            (Status::InDoubt, _) => Answer::InDoubt,
            (Status::Done | Status::DoneContended, reply) => Answer::Done(reply),
        }
    }
}

impl Forwarder {
    pub fn new(context: Rc<Context>, locks: Rc<Locks>, combiner: Rc<Combiner>) -> Self {
        Self { context, locks, combiner, links: OnceCell::new() }
    }

    pub fn start(&self, executor: Box<dyn Executor>) {
        self.combiner.start(executor);
        let (node, mut links) = (self.context.node(), Vec::new());
        for &worker in &node.objects.linked_workers {
            links.resize_with(worker.node.index() + 1, Vec::new);
            let link = Link::start(self.context.clone(), self.combiner.clone(), worker);
            links[worker.node.index()].push(link);
        }
        assert!(self.links.set(links).is_ok(), "a worker starts once");
    }

    /// The worker that a write of a prefetched key should go to. `None` if it should be one-sided.
    #[inline]
    pub fn target(&self, key: &Key<'_>, load: Load) -> Option<Participant> {
        let is_wanted = match self.context.node().options.forwarding {
            Forwarding::Always => true,
            Forwarding::Contended => self.locks.was_contended(key),
            Forwarding::Never => false,
        };
        is_wanted.then(|| self.worker_for(key, load)).flatten()
    }

    /// The worker that should run commands on a key whose pages this CPU does not reach. A lone read
    /// needs only a few gets, which on RDMA cost the primary nothing.
    pub fn target_for_pages(&self, key: &Key<'_>, is_lone_read: bool) -> Option<Participant> {
        let is_wanted = match self.context.node().options.forwarding {
            Forwarding::Always => true,
            Forwarding::Contended => !is_lone_read,
            Forwarding::Never => false,
        };
        (is_wanted && !self.context.is_near(key.primary()))
            .then(|| self.worker_for(key, Load::Value))
            .flatten()
    }

    #[inline]
    fn worker_for(&self, key: &Key<'_>, load: Load) -> Option<Participant> {
        if load == Load::Value && key.size_hint() > MAX_FORWARDED_BYTES {
            return None;
        }
        let links = self.links.get()?.get(key.primary().index())?;
        let worker = key.lock().index.checked_rem(links.len() as u32)?;
        let target = Participant { node: key.primary(), thread: ThreadId(worker as u8) };
        (key.check().is_ok() && links[worker as usize].is_open() && !self.has_consumers(key))
            .then_some(target)
    }

    /// A write that wakes waiters stays with its origin, which can then wait until they are served.
    #[inline]
    fn has_consumers(&self, key: &Key<'_>) -> bool {
        let interests = &self.context.node().interests;
        interests.has_keys()
            && key.size_hint() == 0
            && !interests.of(Topic::consumers(key.database(), key.bytes)).is_empty()
    }

    pub async fn forward(&self, forwarded: Forwarded, deadline: &Deadline) -> Answers {
        let Forwarded { target, request, reply_bytes } = forwarded;
        let links = self.links.get().expect("there was a target");
        let (count, node) = (request.write_count(), self.context.node());
        let cost_bytes =
            request.bytes().len() + reply_bytes.min(MAX_REPLY_BYTES) + count * JOB_BYTES;
        let hashes: Vec<_> = match node.options.forwarding {
            Forwarding::Contended => request.writes().map(|write| write.hash).collect(),
            _ => Vec::new(),
        };
        let link = &links[target.node.index()][target.thread.index()];
        Answers(match link.call(request, cost_bytes, deadline).await {
            Ok(Some(response)) => {
                // This worker no longer waits for the lock itself, so only the primary can tell.
                for (place, hash) in hashes.into_iter().enumerate() {
                    if response.outcome(place).0 == Status::DoneContended {
                        self.locks.note_contention(node.map.lock_of(hash));
                    }
                }
                Ok(response)
            }
            Ok(None) => Err(Status::Declined),
            Err(_) => Err(Status::InDoubt),
        })
    }

    /// Waits until no request of this worker can still get a response. Commits must be refused by now.
    pub async fn drain(&self) {
        self.combiner.decline_waiting();
        while !self.links.get().into_iter().flatten().flatten().all(|link| link.is_idle()) {
            self.context.thread().sleep(GATE_POLL).await;
        }
    }
}
