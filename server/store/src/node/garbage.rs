//! The pages of values that have been dropped, and that their primaries have yet to free.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use loco_core::NodeId;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::layout::KeyHash;

pub(crate) struct Garbage {
    /// By node. Word of a drop and of its end come on different rings, so it may be below zero.
    /// Relaxed: it only tells a writer whether waiting is worth it.
    bytes: Vec<AtomicI64>,
    /// The keys that have dropped a value and whose primary is this node, with its pages' bytes.
    own: Mutex<Vec<(KeyHash, u64)>>,
    added: Notify,
}

impl Garbage {
    pub fn new(nodes: &[NodeId]) -> Self {
        let highest = nodes.last().expect("there is a node");
        let bytes = (0..=highest.index()).map(|_| AtomicI64::new(0)).collect();
        Self { bytes, own: Mutex::default(), added: Notify::new() }
    }

    /// How much of a node's arena will soon be free.
    #[inline]
    pub fn bytes_on(&self, node: NodeId) -> u64 {
        self.bytes[node.index()].load(Relaxed).max(0) as u64
    }

    pub fn count(&self, nodes: &[NodeId], change: i64) {
        nodes.iter().for_each(|node| _ = self.bytes[node.index()].fetch_add(change, Relaxed));
    }

    pub fn add_own(&self, hash: KeyHash, bytes: u64) {
        self.own.lock().push((hash, bytes));
        self.added.notify_one();
    }

    /// Waits until there are some, and takes them all.
    pub async fn take_own(&self) -> Vec<(KeyHash, u64)> {
        self.added.notified().await;
        std::mem::take(&mut self.own.lock())
    }
}
