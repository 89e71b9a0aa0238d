//! A thread's queues, for nodes whose memory it cannot reach with loads and stores.
//!
//! A request becomes one or more operations of the fabric, through the queue's staging memory.
//! When that memory or the queue is full, the request and all later ones wait in a backlog, which
//! keeps their order. Completions come in order too, so two counts tell what is done.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;

use slab::Slab;

use super::staging::{PIECE_BYTES, STAGING_BYTES, Staging};
use crate::buffer::Buffer;
use crate::counters::Counters;
use crate::error::Unreachable;
use crate::fabric::{Atomic, Event, Liveness, Operation, Port, QUEUE_DEPTH};
use crate::ids::{NodeId, table_len};
use crate::memory::{FENCE_WORD, Memory, WORD};

/// A node that lets this much pile up is given up for lost.
const MAX_BACKLOG_BYTES: usize = 4 << 30;

pub(super) struct Queues {
    pub port: Box<dyn Port>,
    pub results: Slab<ResultSlot>,
    memory: Arc<Memory>,
    counters: Arc<Counters>,
    queues: Vec<Queue>,
    events: Vec<Event>,
    /// Operations posted and not complete, over all queues.
    in_flight: usize,
    /// Those of them that were posted since the last flush.
    unflushed: usize,
}

pub(super) enum Request {
    Put {
        remote: u64,
        bytes: Buffer,
    },
    Get {
        remote: u64,
        len: usize,
        into: Option<Target>,
    },
    Atomic {
        remote: u64,
        atomic: Atomic,
        slot: usize,
    },
    /// An operation that needs no staging memory.
    Plain(Operation),
}

/// Where a get's bytes go: to `start` in the result of `slot`, which has `total` bytes.
#[derive(Clone, Copy)]
pub(super) struct Target {
    pub slot: usize,
    pub start: usize,
    pub total: usize,
}

/// Where the result of an operation is kept until its caller takes it.
#[derive(Default)]
pub(super) struct ResultSlot {
    pub bytes: Buffer,
    pub word: u64,
    pub outcome: Option<Result<(), Unreachable>>,
    pub waker: Option<Waker>,
    pub abandoned: bool,
}

struct Queue {
    staging: Staging,
    /// Requests so far. A request's number is this count just after it.
    submitted: u64,
    completed: u64,
    /// Operations of the fabric that have completed.
    operations_completed: u64,
    posted: VecDeque<Posted>,
    backlog: VecDeque<Request>,
    backlog_bytes: usize,
    /// How many bytes of the next request are posted already. If any are, it is the backlog's first.
    progress: usize,
    /// Request numbers in rising order, with the result slot to resolve when each is complete.
    waiters: VecDeque<(u64, usize)>,
    /// Whether a put has been submitted with no get or atomic after it.
    unconfirmed_put: bool,
    broken: bool,
}

/// An operation that is posted and not complete.
struct Posted {
    staging_mark: u64,
    copy_out: CopyOut,
    ends_request: bool,
}

/// What to copy out of staging memory when an operation completes.
enum CopyOut {
    Nothing,
    Bytes { target: Target, local: u64, len: u32 },
    Word { slot: usize, local: u64 },
}

impl Queues {
    pub fn new(
        port: Box<dyn Port>,
        memory: Arc<Memory>,
        counters: Arc<Counters>,
        nodes: &[NodeId],
        staging: u64,
    ) -> Self {
        let rank = |index| nodes.partition_point(|node| node.index() < index) as u64;
        let queues = (0..table_len(nodes))
            .map(|index| Queue::new(staging + rank(index) * STAGING_BYTES))
            .collect();
        Self {
            port,
            results: Slab::new(),
            memory,
            counters,
            queues,
            events: Vec::new(),
            in_flight: 0,
            unflushed: 0,
        }
    }

    pub fn is_busy(&self) -> bool {
        self.in_flight > 0
    }

    /// Whether everything submitted to `node` is known to have taken effect.
    pub fn is_quiescent(&self, node: NodeId) -> bool {
        let queue = &self.queues[node.index()];
        !queue.unconfirmed_put && queue.completed == queue.submitted
    }

    pub fn abandon(&mut self, slot: usize) {
        if self.results[slot].outcome.is_some() {
            self.results.remove(slot);
        } else {
            self.results[slot].abandoned = true;
        }
    }

    /// Adds a request to the queue to `node`, and returns its number.
    #[inline(always)]
    pub fn submit(&mut self, node: NodeId, request: Request) -> u64 {
        let queue = &mut self.queues[node.index()];
        queue.submitted += 1;
        match request {
            Request::Put { .. } | Request::Plain(Operation::Put { .. }) => {
                queue.unconfirmed_put = true
            }
            // A get of nothing need not reach the node's memory, so it proves nothing.
            Request::Get { len: 1.., .. }
            | Request::Atomic { .. }
            | Request::Plain(Operation::Get { len: 1.., .. }) => {
                queue.unconfirmed_put = false;
            }
            Request::Get { .. } | Request::Plain(_) => {}
        }
        let number = queue.submitted;
        let is_done = queue.broken || (queue.backlog.is_empty() && self.post(node, &request));
        if !is_done {
            self.defer(node, request);
        }
        number
    }

    /// As [`Queues::submit`] with a put, whose bytes need no copy of their own unless it has to wait.
    #[inline]
    pub fn submit_put(&mut self, node: NodeId, remote: u64, bytes: &[u8]) -> u64 {
        let queue = &mut self.queues[node.index()];
        let is_clear =
            !queue.broken && queue.backlog.is_empty() && queue.posted.len() < QUEUE_DEPTH;
        let room =
            (is_clear && bytes.len() <= PIECE_BYTES).then(|| queue.staging.take(bytes.len()));
        let Some(local) = room.flatten() else {
            let mut copy = Buffer::new();
            copy.extend_from_slice(bytes);
            return self.submit(node, Request::Put { remote, bytes: copy });
        };
        self.memory.write(local, bytes);
        let staging_mark = queue.staging.mark();
        queue.posted.push_back(Posted {
            staging_mark,
            copy_out: CopyOut::Nothing,
            ends_request: true,
        });
        (queue.submitted, queue.unconfirmed_put) = (queue.submitted + 1, true);
        self.port.post(node, Operation::Put { local, remote, len: bytes.len() as u32 });
        self.counters.work_requests.add(1);
        self.in_flight += 1;
        self.unflushed += 1;
        queue.submitted
    }

    /// The number of a request whose completion shows that all earlier ones have taken effect.
    pub fn fence(&mut self, node: NodeId) -> u64 {
        if self.queues[node.index()].unconfirmed_put {
            self.counters.fences.add(1);
            self.submit(node, Request::Get { remote: FENCE_WORD, len: WORD, into: None });
        }
        self.queues[node.index()].submitted
    }

    /// Keeps later requests from starting before all earlier ones have taken effect.
    pub fn hold_until_landed(&mut self, node: NodeId) {
        if !self.is_quiescent(node) {
            self.fence(node);
            self.submit(node, Request::Plain(Operation::RemoteFence));
        }
    }

    /// Resolves `slot` when request `number` is complete, which may be now.
    pub fn expect(&mut self, node: NodeId, number: u64, slot: usize) {
        let queue = &mut self.queues[node.index()];
        if number <= queue.completed {
            resolve(&mut self.results, slot, Ok(()));
        } else if queue.broken {
            resolve(&mut self.results, slot, Err(Unreachable(node)));
        } else if queue.waiters.back().is_none_or(|&(last, _)| last <= number) {
            queue.waiters.push_back((number, slot));
        } else {
            let place = queue.waiters.partition_point(|&(earlier, _)| earlier <= number);
            queue.waiters.insert(place, (number, slot));
        }
    }

    pub fn unflushed(&self) -> usize {
        self.unflushed
    }

    pub fn flush(&mut self) {
        self.unflushed = 0;
        self.counters.chains.add(self.port.flush());
    }

    /// Takes the fabric's completions, and tells whether there were any.
    pub fn poll(&mut self, liveness: &Liveness) -> bool {
        let mut events = std::mem::take(&mut self.events);
        self.port.poll(&mut events);
        let any = !events.is_empty();
        for event in events.drain(..) {
            match event {
                Event::Completed { node, count } => self.complete(node, count),
                Event::Broken { node, cause } => liveness.lose(node, &cause),
            }
        }
        self.events = events;
        any
    }

    /// Fails all that waits on `node`. Its staging memory is never used again, since the device
    /// may still write there.
    pub fn fail(&mut self, node: NodeId) {
        let queue = &mut self.queues[node.index()];
        if std::mem::replace(&mut queue.broken, true) {
            return;
        }
        self.port.disconnect(node);
        self.counters.errors.add((queue.posted.len() + queue.backlog.len()) as u64);
        self.in_flight -= queue.posted.len();
        queue.posted.clear();
        queue.backlog.clear();
        for (_, slot) in queue.waiters.drain(..) {
            resolve(&mut self.results, slot, Err(Unreachable(node)));
        }
    }

    /// Posts as much of the queue's next request as there is room for, and gives whether that is all.
    #[inline(always)]
    fn post(&mut self, node: NodeId, request: &Request) -> bool {
        let queue = &mut self.queues[node.index()];
        while queue.posted.len() < QUEUE_DEPTH
            && let Some(operation) = queue.stage(request, &self.memory)
        {
            self.port.post(node, operation);
            self.counters.work_requests.add(1);
            self.in_flight += 1;
            self.unflushed += 1;
            if queue.progress == 0 {
                return true;
            }
        }
        false
    }

    #[cold]
    fn defer(&mut self, node: NodeId, request: Request) {
        let queue = &mut self.queues[node.index()];
        queue.backlog_bytes += request.memory_bytes();
        queue.backlog.push_back(request);
        if queue.backlog_bytes > MAX_BACKLOG_BYTES {
            self.events
                .push(Event::Broken { node, cause: "4 GiB of operations wait for it".into() });
        }
    }

    fn post_backlog(&mut self, node: NodeId) {
        while let Some(request) = self.queues[node.index()].backlog.pop_front() {
            let is_posted = self.post(node, &request);
            let queue = &mut self.queues[node.index()];
            if !is_posted {
                return queue.backlog.push_front(request);
            }
            queue.backlog_bytes -= request.memory_bytes();
        }
    }

    fn complete(&mut self, node: NodeId, count: u64) {
        let queue = &mut self.queues[node.index()];
        while queue.operations_completed < count
            && let Some(operation) = queue.posted.pop_front()
        {
            match operation.copy_out {
                CopyOut::Nothing => {}
                CopyOut::Bytes { target: Target { slot, start, total }, local, len } => {
                    // Only now, so that gets which wait for a stalled node hold no memory.
                    let bytes = &mut self.results[slot].bytes;
                    if start == 0 {
                        *bytes = Buffer::to_fill(total);
                    }
                    self.memory.read(local, &mut bytes[start..start + len as usize]);
                }
                CopyOut::Word { slot, local } => self.results[slot].word = self.memory.load(local),
            }
            queue.staging.give_back(operation.staging_mark);
            queue.operations_completed += 1;
            queue.completed += u64::from(operation.ends_request);
            self.in_flight -= 1;
        }
        while let Some((_, slot)) =
            queue.waiters.pop_front_if(|(number, _)| *number <= queue.completed)
        {
            resolve(&mut self.results, slot, Ok(()));
        }
        if queue.posted.is_empty() {
            queue.staging.rewind();
        }
        self.post_backlog(node);
    }
}

impl Request {
    /// About how much memory it holds while it waits.
    fn memory_bytes(&self) -> usize {
        size_of::<Self>()
            + size_of::<ResultSlot>()
            + if let Self::Put { bytes, .. } = self { bytes.len() } else { 0 }
    }
}

impl Queue {
    fn new(staging: u64) -> Self {
        Self {
            staging: Staging::new(staging),
            submitted: 0,
            completed: 0,
            operations_completed: 0,
            posted: VecDeque::new(),
            backlog: VecDeque::new(),
            backlog_bytes: 0,
            progress: 0,
            waiters: VecDeque::new(),
            unconfirmed_put: false,
            broken: false,
        }
    }

    /// Makes the next operation of `request`, if there is staging memory for it.
    #[inline(always)]
    fn stage(&mut self, request: &Request, memory: &Memory) -> Option<Operation> {
        let at = self.progress;
        let (operation, copy_out, remaining) = match *request {
            Request::Put { remote, ref bytes } => {
                let len = PIECE_BYTES.min(bytes.len() - at);
                let local = self.staging.take(len)?;
                memory.write(local, &bytes[at..at + len]);
                let operation =
                    Operation::Put { local, remote: remote + at as u64, len: len as u32 };
                (operation, CopyOut::Nothing, bytes.len() - at - len)
            }
            Request::Get { remote, len: total, into } => {
                let len = PIECE_BYTES.min(total - at);
                let local = self.staging.take(len)?;
                let operation =
                    Operation::Get { local, remote: remote + at as u64, len: len as u32 };
                let copy_out = into.map_or(CopyOut::Nothing, |target| CopyOut::Bytes {
                    target: Target { start: target.start + at, ..target },
                    local,
                    len: len as u32,
                });
                (operation, copy_out, total - at - len)
            }
            Request::Atomic { remote, atomic, slot } => {
                let local = self.staging.take(WORD)?;
                (Operation::Atomic { local, remote, atomic }, CopyOut::Word { slot, local }, 0)
            }
            Request::Plain(operation) => (operation, CopyOut::Nothing, 0),
        };
        let ends_request = remaining == 0;
        self.progress = if ends_request { 0 } else { at + PIECE_BYTES };
        self.posted.push_back(Posted { staging_mark: self.staging.mark(), copy_out, ends_request });
        Some(operation)
    }
}

fn resolve(results: &mut Slab<ResultSlot>, key: usize, outcome: Result<(), Unreachable>) {
    let slot = &mut results[key];
    if slot.abandoned {
        results.remove(key);
        return;
    }
    slot.outcome = Some(outcome);
    if let Some(waker) = slot.waker.take() {
        waker.wake();
    }
}
