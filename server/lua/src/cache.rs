//! The scripts that this node knows, by their SHA-1.
//!
//! The cache has three queues, each with its own share of the memory, so that a script can push out
//! only others of its class. When a queue is full, its oldest script is dropped, unless that has been
//! used since it was queued. Then it goes to the back of its queue, or from `Once` on to `Reused`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use hashbrown::HashMap;
use parking_lot::RwLock;

use crate::script::{Digest, Script};

/// Beyond this scripts are forgotten. Clients load a script again when they get NOSCRIPT.
const CACHE_BYTES: usize = 64 << 20;
const OVERHEAD_BYTES: usize = 256;

pub struct Scripts {
    limit_bytes: usize,
    cache: RwLock<Cache>,
    running: AtomicUsize,
    /// A script stops when this rises. Relaxed: a late sight only delays that.
    kills: AtomicU64,
}

#[derive(Clone, Copy, PartialEq)]
enum Class {
    /// It came by SCRIPT LOAD, here or on a peer.
    Loaded,
    /// It came by EVAL, and has been used again.
    Reused,
    /// It came by EVAL, and may never be used again.
    Once,
}

#[derive(Default)]
struct Cache {
    by_digest: HashMap<Digest, Cached>,
    queues: [Queue; 3],
    last_ticket: u64,
}

struct Cached {
    script: Arc<Script>,
    class: Class,
    /// Its place in its queue.
    ticket: u64,
    is_used: AtomicBool,
}

#[derive(Default)]
struct Queue {
    by_ticket: BTreeMap<u64, Digest>,
    bytes: usize,
}

impl Scripts {
    /// A node that has little memory for its clients also keeps fewer scripts.
    pub fn new(client_bytes: usize) -> Self {
        Self {
            limit_bytes: CACHE_BYTES.min(client_bytes / 4),
            cache: RwLock::default(),
            running: AtomicUsize::new(0),
            kills: AtomicU64::new(0),
        }
    }

    pub fn count(&self) -> usize {
        self.cache.read().by_digest.len()
    }

    /// What makes a peer load this script, or forget all.
    pub fn notice(source: Option<&[u8]>) -> Vec<u8> {
        source.map_or_else(Vec::new, |source| [b"+", source].concat())
    }

    /// Acts on a [notice](Scripts::notice).
    pub fn apply_notice(&self, notice: Vec<u8>) {
        match notice.split_first() {
            None => *self.cache.write() = Cache::default(),
            // The sender has compiled it.
            Some((_, source)) => drop(Script::new(source).map(|script| self.load(script))),
        }
    }

    /// Finding a script counts as using it.
    pub fn find(&self, digest: &[u8]) -> Option<Arc<Script>> {
        let mut digest = Digest::try_from(digest).ok()?;
        digest.make_ascii_lowercase();
        let cache = self.cache.read();
        let cached = cache.by_digest.get(&digest)?;
        // A store at each use would pass the cache line from core to core.
        if !cached.is_used.load(Relaxed) {
            cached.is_used.store(true, Relaxed);
        }
        Some(cached.script.clone())
    }

    /// Keeps a script that has come by EVAL.
    pub fn add(&self, script: Script) -> Arc<Script> {
        let (cache, script) = (&mut *self.cache.write(), Arc::new(script));
        if !cache.by_digest.contains_key(&script.digest) {
            cache.admit(script.clone(), Class::Once, self.limit_bytes);
        }
        script
    }

    /// Keeps a script that has come by SCRIPT LOAD.
    pub fn load(&self, script: Script) {
        let cache = &mut *self.cache.write();
        cache.remove(&script.digest);
        cache.admit(Arc::new(script), Class::Loaded, self.limit_bytes);
    }

    /// Gives whether any script was running.
    pub fn kill(&self) -> bool {
        self.kills.fetch_add(1, Relaxed);
        self.running.load(Relaxed) > 0
    }

    pub(crate) fn kills(&self) -> u64 {
        self.kills.load(Relaxed)
    }

    pub(crate) fn note_start(&self) {
        self.running.fetch_add(1, Relaxed);
    }

    pub(crate) fn note_end(&self) {
        self.running.fetch_sub(1, Relaxed);
    }
}

impl Cache {
    /// Makes room in a queue, and adds the script even if it is larger than the queue's whole share.
    fn admit(&mut self, script: Arc<Script>, class: Class, limit_bytes: usize) {
        let share_bytes = limit_bytes / if class == Class::Loaded { 2 } else { 4 };
        // Each turn drops a script or clears its mark, and the write lock keeps marks from being set.
        while let queue = &self.queues[class as usize]
            && queue.bytes + size(&script) > share_bytes
            && let Some((_, &digest)) = queue.by_ticket.first_key_value()
        {
            let oldest = self.remove(&digest).expect("a queued script is cached");
            match (oldest.is_used.into_inner(), class) {
                (false, _) => {}
                (true, Class::Once) => self.admit(oldest.script, Class::Reused, limit_bytes),
                (true, _) => self.push(oldest.script, class),
            }
        }
        self.push(script, class);
    }

    fn push(&mut self, script: Arc<Script>, class: Class) {
        self.last_ticket += 1;
        let (queue, ticket) = (&mut self.queues[class as usize], self.last_ticket);
        queue.by_ticket.insert(ticket, script.digest);
        queue.bytes += size(&script);
        let is_used = AtomicBool::new(false);
        self.by_digest.insert(script.digest, Cached { script, class, ticket, is_used });
    }

    fn remove(&mut self, digest: &Digest) -> Option<Cached> {
        let cached = self.by_digest.remove(digest)?;
        let queue = &mut self.queues[cached.class as usize];
        queue.by_ticket.remove(&cached.ticket);
        queue.bytes -= size(&cached.script);
        Some(cached)
    }
}

fn size(script: &Script) -> usize {
    script.code.len() + OVERHEAD_BYTES
}
