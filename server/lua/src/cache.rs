//! The scripts that this node knows, by their SHA-1.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use hashbrown::HashMap;
use parking_lot::RwLock;

use crate::script::{Digest, Script};

/// Beyond this the oldest scripts are forgotten. Clients load a script again when they get NOSCRIPT.
const CACHE_BYTES: usize = 64 << 20;
const OVERHEAD_BYTES: usize = 256;

pub struct Scripts {
    limit_bytes: usize,
    cache: RwLock<Cache>,
    running: AtomicUsize,
    /// A script stops when this rises. Relaxed: a late sight only delays that.
    kills: AtomicU64,
}

#[derive(Default)]
struct Cache {
    by_digest: HashMap<Digest, Arc<Script>>,
    by_age: VecDeque<Arc<Script>>,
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
            Some((_, source)) => drop(Script::new(source).map(|script| self.add(script))),
        }
    }

    pub fn find(&self, digest: &[u8]) -> Option<Arc<Script>> {
        let mut digest = Digest::try_from(digest).ok()?;
        digest.make_ascii_lowercase();
        self.cache.read().by_digest.get(&digest).cloned()
    }

    pub fn add(&self, script: Script) -> Arc<Script> {
        let (cache, script) = (&mut *self.cache.write(), Arc::new(script));
        if cache.by_digest.insert(script.digest, script.clone()).is_none() {
            cache.by_age.push_back(script.clone());
            cache.bytes += script.code.len() + OVERHEAD_BYTES;
        }
        while let Some(oldest) = cache.by_age.pop_front_if(|_| cache.bytes > self.limit_bytes) {
            cache.by_digest.remove(&oldest.digest);
            cache.bytes -= oldest.code.len() + OVERHEAD_BYTES;
        }
        script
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
