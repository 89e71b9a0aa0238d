//! Which nodes this one has lost.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use parking_lot::Mutex;

use super::connection::Closer;
use super::doorbell::Doorbells;
use crate::error::Unreachable;
use crate::ids::NodeId;

pub(crate) struct Liveness {
    me: NodeId,
    lost: [AtomicBool; 256],
    losses: AtomicUsize,
    is_quiet: AtomicBool,
    doorbells: Arc<Doorbells>,
    links: Mutex<Vec<(NodeId, Closer)>>,
}

impl Liveness {
    pub fn new(me: NodeId, doorbells: Arc<Doorbells>) -> Self {
        Self {
            me,
            lost: [const { AtomicBool::new(false) }; 256],
            losses: AtomicUsize::new(0),
            is_quiet: AtomicBool::new(false),
            doorbells,
            links: Mutex::default(),
        }
    }

    #[inline]
    pub fn check(&self, node: NodeId) -> Result<(), Unreachable> {
        if self.lost[node.index()].load(Acquire) { Err(Unreachable(node)) } else { Ok(()) }
    }

    /// How many nodes are lost. A thread that sees this rise also sees which they are.
    #[inline]
    pub fn losses(&self) -> usize {
        self.losses.load(Acquire)
    }

    /// Keeps a link open for as long as `node` is not lost.
    pub fn add_link(&self, node: NodeId, link: Closer) {
        self.links.lock().push((node, link));
    }

    pub fn close_links(&self) {
        self.links.lock().clear();
    }

    pub fn stop_logging(&self) {
        // It only silences a log line.
        self.is_quiet.store(true, Relaxed);
    }

    /// Marks `node` as lost and wakes every thread, so that none waits for it any longer.
    pub fn lose(&self, node: NodeId, cause: &str) {
        if self.check(node).is_ok() && !self.is_quiet.load(Relaxed) {
            tracing::warn!(
                node = self.me.0,
                peer = node.0,
                "node {} has lost node {node}: {cause}",
                self.me
            );
        }
        self.lose_quietly(node);
    }

    pub fn lose_quietly(&self, node: NodeId) {
        // Release: a thread that sees the count must also see which node, or it would wait on for it.
        if !self.lost[node.index()].swap(true, Release) {
            self.losses.fetch_add(1, Release);
            self.doorbells.ring_all();
            // If it lives, it must lose us too, or it would wait for us for ever.
            self.links.lock().retain(|&(peer, _)| peer != node);
        }
    }
}
