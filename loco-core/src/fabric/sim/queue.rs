//! One simulated queue: which of its operations may take their next step.
//!
//! An operation reads and then writes, some words at a time. A put reads here and writes there, a
//! get the other way round. An atomic reads there, writes there in a separate step, and then writes
//! its result here. These are all the orders that hold between operations:
//!
//! | this step | waits for every earlier |
//! |---|---|
//! | a put's read | put's read, and result's write here if a remote fence stands between |
//! | a put's write, or a wake | put's write |
//! | a get's read | put's write, and atomic's write there unless that is device memory |
//! | an atomic's read | put's write, unless the atomic is on device memory |
//! | a result's write here | result's write here |
//! | a remote fence | put's read, get's read and atomic's write there |
//! | anything | remote fence |
//! | a completion | completion. A put may complete before it writes |

use std::collections::VecDeque;

use crate::fabric::operation::{DEVICE_MEMORY, Operation};
use crate::ids::NodeId;
use crate::memory::WORD;

/// How far into a queue the NIC looks.
const LOOKAHEAD: usize = 64;

pub(super) struct Queue {
    pub cpu: usize,
    pub target: NodeId,
    pub operations: VecDeque<InFlight>,
    pub completed: u64,
    /// Set once its owner has stopped it, or has crashed.
    pub disconnected: bool,
    /// Set while its two ends are in different generations.
    pub revoked: bool,
}

pub(super) struct InFlight {
    pub operation: Operation,
    pub stage: Stage,
    pub words: Vec<u64>,
    /// The words that this stage has yet to handle, from last to first.
    pub remaining: Vec<usize>,
    pub reported: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Reading,
    /// An atomic has read its word and not yet written it.
    Modifying,
    Writing,
    Done,
}

/// The kinds of step that a queue can take. Each has a speed of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    LocalRead,
    RemoteWrite,
    RemoteRead,
    LocalWrite,
    Completion,
}

pub(super) const KINDS: usize = 5;

/// What the target's side allows at the moment.
#[derive(Clone, Copy)]
pub(super) struct Target {
    pub reachable: bool,
    pub atomic_in_progress: bool,
}

impl InFlight {
    pub fn new(operation: Operation) -> Self {
        let words = match operation {
            Operation::Put { len, .. } | Operation::Get { len, .. } => len as usize / WORD,
            Operation::Atomic { .. } => 1,
            Operation::RemoteFence | Operation::Wake(_) => 0,
        };
        Self {
            operation,
            stage: Stage::Reading,
            words: vec![0; words],
            remaining: (0..words).collect(),
            reported: false,
        }
    }

    pub fn is_put(&self) -> bool {
        matches!(self.operation, Operation::Put { .. } | Operation::Wake(_))
    }

    /// Whether the target's memory shows anything of it.
    pub fn has_touched_target(&self) -> bool {
        match self.operation {
            Operation::Put { .. } => {
                self.stage == Stage::Done
                    || (self.stage == Stage::Writing && self.remaining.len() < self.words.len())
            }
            Operation::Atomic { .. } => self.stage > Stage::Reading,
            _ => false,
        }
    }
}

impl Queue {
    /// Tells `found` of each step that may be taken, and of which operation.
    pub fn steps(&self, target: Target, mut found: impl FnMut(Kind, usize)) {
        if let Some(place) = self.operations.iter().position(|operation| !operation.reported) {
            let next = &self.operations[place];
            if next.stage == Stage::Done || (next.is_put() && next.stage == Stage::Writing) {
                found(Kind::Completion, place);
            }
        }
        let mut earlier = Earlier::default();
        for (place, next) in self.operations.iter().enumerate().take(LOOKAHEAD) {
            let (kind, allowed) = match (next.operation, next.stage) {
                (_, Stage::Done) => (Kind::Completion, false),
                (Operation::RemoteFence, _) => {
                    (Kind::LocalRead, !earlier.unread_put && !earlier.unread_result)
                }
                (_, Stage::Reading) if next.is_put() => {
                    (Kind::LocalRead, !earlier.unread_put && !earlier.fenced_result)
                }
                (_, _) if next.is_put() => {
                    (Kind::RemoteWrite, target.reachable && !earlier.unwritten_put)
                }
                (Operation::Atomic { remote, .. }, Stage::Reading) => {
                    let ordered = !earlier.unwritten_put || remote & DEVICE_MEMORY != 0;
                    (Kind::RemoteRead, target.reachable && ordered && !target.atomic_in_progress)
                }
                (_, Stage::Reading) => (
                    Kind::RemoteRead,
                    target.reachable && !earlier.unwritten_put && !earlier.unperformed_atomic,
                ),
                (_, Stage::Modifying) => (Kind::RemoteWrite, true),
                (_, _) => (Kind::LocalWrite, target.reachable && !earlier.unwritten_result),
            };
            if allowed {
                found(kind, place);
            }
            if matches!(next.operation, Operation::RemoteFence) && next.stage != Stage::Done {
                break;
            }
            earlier.add(next);
        }
    }
}

/// What the operations before some place in a queue have yet to do.
#[derive(Default)]
struct Earlier {
    unread_put: bool,
    unwritten_put: bool,
    /// Not counting those on device memory.
    unperformed_atomic: bool,
    unread_result: bool,
    unwritten_result: bool,
    /// An unwritten result that has a remote fence after it.
    fenced_result: bool,
}

impl Earlier {
    fn add(&mut self, next: &InFlight) {
        let (unread, unwritten) = (next.stage < Stage::Writing, next.stage < Stage::Done);
        match next.operation {
            Operation::RemoteFence => self.fenced_result |= self.unwritten_result,
            Operation::Put { .. } | Operation::Wake(_) => {
                self.unread_put |= unread;
                self.unwritten_put |= unwritten;
            }
            Operation::Get { remote, .. } | Operation::Atomic { remote, .. } => {
                let is_atomic = matches!(next.operation, Operation::Atomic { .. });
                self.unperformed_atomic |= unread && is_atomic && remote & DEVICE_MEMORY == 0;
                self.unread_result |= unread;
                self.unwritten_result |= unwritten;
            }
        }
    }
}
