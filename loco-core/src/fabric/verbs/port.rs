//! One thread's queue pairs.

use std::os::fd::BorrowedFd;
use std::sync::Arc;

use ibverbs_sys as ffi;

use super::credits::{self, SenderCredits};
use super::inline::Inlining;
use super::queue_pair::{Chain, QueuePair, Request};
use super::sys::{Completions, Registration, describe};
use crate::fabric::operation::Operation;
use crate::fabric::traits::{Event, Port};
use crate::ids::{NodeId, ThreadId};

pub(super) struct VerbsPort {
    thread: ThreadId,
    /// By node.
    queues: Vec<Option<Queue>>,
    completions: Arc<Completions>,
    credits: Arc<Registration>,
    /// The nodes whose queues have operations to post.
    unposted: Vec<NodeId>,
    chain: Chain,
    polled: [ffi::ibv_wc; 32],
    failures: Vec<Event>,
    chains_in_flight: usize,
    event_requested: bool,
}

struct Queue {
    pair: QueuePair,
    operations: Vec<Request>,
    /// Operations so far, with those that wait for the next flush.
    posted: u64,
    inlining: Inlining,
    wakes: SenderCredits,
}

impl VerbsPort {
    /// `regions` is where the regions start in the node's memory.
    pub fn new(
        thread: ThreadId,
        pairs: Vec<Option<QueuePair>>,
        completions: Arc<Completions>,
        credits: Arc<Registration>,
        regions: u64,
    ) -> Self {
        let queue = |pair: QueuePair| Queue {
            inlining: Inlining::new(pair.inline_bytes, regions),
            pair,
            operations: Vec::new(),
            posted: 0,
            wakes: SenderCredits::default(),
        };
        Self {
            thread,
            credits,
            queues: pairs.into_iter().map(|pair| pair.map(queue)).collect(),
            completions,
            unposted: Vec::new(),
            chain: Chain::default(),
            polled: [ffi::ibv_wc::default(); 32],
            failures: Vec::new(),
            chains_in_flight: 0,
            event_requested: false,
        }
    }
}

impl Port for VerbsPort {
    fn post(&mut self, node: NodeId, operation: Operation) {
        let queue = self.queues[node.index()].as_mut().expect("a node of the cluster");
        if queue.operations.is_empty() {
            self.unposted.push(node);
        }
        queue.posted += 1;
        let is_inline = queue.inlining.admits(operation, queue.posted);
        let wake = match operation {
            Operation::Wake(target) => {
                let returned = self.credits.memory.load(credits::returned_by(node, self.thread));
                queue.wakes.spend(target, returned)
            }
            _ => None,
        };
        queue.operations.push(Request { operation, is_inline, wake });
    }

    fn flush(&mut self) -> u64 {
        let chains = self.unposted.len();
        for node in self.unposted.drain(..) {
            let queue = self.queues[node.index()].as_mut().expect("a node of the cluster");
            if let Err(error) = queue.pair.post(
                &mut self.chain,
                &queue.operations,
                queue.posted << 8 | u64::from(node.0),
            ) {
                self.failures.push(Event::Broken {
                    node,
                    cause: format!("cannot post to its queue pair: {error}"),
                });
            }
            queue.operations.clear();
        }
        self.chains_in_flight += chains;
        chains as u64
    }

    fn poll(&mut self, events: &mut Vec<Event>) {
        events.append(&mut self.failures);
        if self.chains_in_flight == 0 {
            return;
        }
        for completion in self.completions.poll(&mut self.polled) {
            let (node, count) = (NodeId(completion.wr_id() as u8), completion.wr_id() >> 8);
            events.push(match completion.error() {
                None => {
                    self.chains_in_flight -= 1;
                    let queue = self.queues[node.index()].as_mut().expect("a node of the cluster");
                    queue.inlining.complete(count);
                    Event::Completed { node, count }
                }
                Some((status, _)) => Event::Broken {
                    node,
                    cause: format!(
                        "{}. If it is running, check the GID, MTU and firewall on both sides",
                        describe(status)
                    ),
                },
            });
        }
    }

    fn disconnect(&mut self, node: NodeId) {
        let queue = self.queues[node.index()].as_mut().expect("a node of the cluster");
        queue.operations.clear();
        self.unposted.retain(|&other| other != node);
        if let Err(error) = queue.pair.disconnect() {
            tracing::warn!("cannot stop the queue pair to node {node}: {error}");
        }
    }

    fn event_files(&self) -> Vec<BorrowedFd<'_>> {
        vec![self.completions.file()]
    }

    fn arm(&mut self) {
        if !std::mem::replace(&mut self.event_requested, true) {
            self.completions.request_event();
        }
    }

    fn disarm(&mut self) {
        if self.event_requested && self.completions.take_event() {
            self.event_requested = false;
        }
    }
}
