//! The scripts that this node knows, by their SHA-1.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use hashbrown::HashMap;
use parking_lot::RwLock;

use crate::commands::{Refusal, excerpt};

/// Compiling cannot be interrupted and can take quadratic time, which this bounds to about a second.
const MAX_SOURCE_BYTES: usize = 128 << 10;
/// Beyond this the oldest scripts are forgotten. Clients load a script again when they get NOSCRIPT.
const CACHE_BYTES: usize = 64 << 20;
const OVERHEAD_BYTES: usize = 256;

/// In lower-case hexadecimal.
pub(super) type Digest = [u8; 40];

pub(super) struct Script {
    pub digest: Digest,
    pub code: Vec<u8>,
    /// Whether its first line allows writes, if it has such a line.
    pub declares_writes: Option<bool>,
}

pub(crate) struct Scripts {
    limit_bytes: usize,
    cache: RwLock<Cache>,
    pub(super) running: AtomicUsize,
    /// A script stops when this rises. Relaxed: a late sight only delays that.
    pub(super) kills: AtomicU64,
}

#[derive(Default)]
struct Cache {
    by_digest: HashMap<Digest, Arc<Script>>,
    by_age: VecDeque<Arc<Script>>,
    bytes: usize,
}

pub(super) fn digest(bytes: &[u8]) -> Digest {
    sha1_smol::Sha1::from(bytes)
        .digest()
        .to_string()
        .as_bytes()
        .try_into()
        .expect("it has 40 digits")
}

impl Script {
    pub fn new(source: &[u8]) -> Result<Self, Refusal> {
        if source.len() > MAX_SOURCE_BYTES {
            return Err(Refusal::other("the script is longer than 128 KiB"));
        }
        let (mut code, mut declares_writes) = (source, None);
        if source.starts_with(b"#!") {
            let end = source
                .iter()
                .position(|&byte| byte == b'\n')
                .ok_or_else(|| Refusal::other("Invalid script shebang"))?;
            // The line break stays, so that lines keep their numbers.
            (declares_writes, code) =
                (Some(allows_writes(&excerpt(&source[..end], 1024))?), &source[end..]);
        }
        Ok(Self { digest: digest(source), code: code.into(), declares_writes })
    }
}

/// The other flags lift restrictions that do not exist here.
fn allows_writes(line: &str) -> Result<bool, Refusal> {
    let refuse = |what: &str, text: &str| Err(Refusal::other(format_args!("{what}: {text}")));
    let (mut words, mut allows) = (line.split_whitespace(), true);
    if let Some(engine) = words.next().filter(|&engine| engine != "#!lua") {
        return refuse("Unexpected engine in script shebang", engine);
    }
    for option in words {
        let Some(flags) = option.strip_prefix("flags=") else {
            return refuse("Unknown lua shebang option", option);
        };
        for flag in flags.split_terminator(',') {
            match flag {
                "no-writes" => allows = false,
                "allow-oom" | "allow-stale" | "no-cluster" | "allow-cross-slot-keys" => {}
                _ => return refuse("Unexpected flag in script shebang", flag),
            }
        }
    }
    Ok(allows)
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
    pub(super) fn notice(source: Option<&[u8]>) -> Vec<u8> {
        source.map_or_else(Vec::new, |source| [b"+", source].concat())
    }

    pub fn heed(&self, notice: Vec<u8>) {
        match notice.split_first() {
            None => *self.cache.write() = Cache::default(),
            // The sender has compiled it.
            Some((_, source)) => drop(Script::new(source).map(|script| self.add(script))),
        }
    }

    pub(super) fn find(&self, digest: &[u8]) -> Option<Arc<Script>> {
        let mut digest = Digest::try_from(digest).ok()?;
        digest.make_ascii_lowercase();
        self.cache.read().by_digest.get(&digest).cloned()
    }

    pub(super) fn add(&self, script: Script) -> Arc<Script> {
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
    pub(super) fn kill(&self) -> bool {
        self.kills.fetch_add(1, Relaxed);
        self.running.load(Relaxed) > 0
    }
}
