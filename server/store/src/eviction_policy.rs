//! Which keys may be deleted to make room.

use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EvictionPolicy {
    NoEviction,
    AllKeysLru,
    /// Only keys that have an expiry, the least recently used first.
    VolatileLru,
    /// Those, the soonest to expire first.
    VolatileTtl,
}

/// A node's policy, which may change while it runs. Clones share it.
#[derive(Clone, Debug, Default)]
pub struct Eviction(Arc<AtomicU8>);

impl EvictionPolicy {
    pub const ALL: [Self; 4] =
        [Self::NoEviction, Self::AllKeysLru, Self::VolatileLru, Self::VolatileTtl];

    /// Redis's.
    pub fn name(self) -> &'static str {
        ["noeviction", "allkeys-lru", "volatile-lru", "volatile-ttl"][self as usize]
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|policy| policy.name().eq_ignore_ascii_case(name))
    }
}

impl Eviction {
    pub fn new(policy: EvictionPolicy) -> Self {
        Self(Arc::new(AtomicU8::new(policy as u8)))
    }

    #[inline]
    pub fn get(&self) -> EvictionPolicy {
        EvictionPolicy::ALL[usize::from(self.0.load(Relaxed)) % EvictionPolicy::ALL.len()]
    }

    pub fn set(&self, policy: EvictionPolicy) {
        self.0.store(policy as u8, Relaxed);
    }

    /// Whether any key may go, so that there is always room for what fits an empty node.
    #[inline]
    pub fn takes_any_key(&self) -> bool {
        self.get() == EvictionPolicy::AllKeysLru
    }

    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        self.get() != EvictionPolicy::NoEviction
    }

    #[inline]
    pub(crate) fn notes_use(&self) -> bool {
        matches!(self.get(), EvictionPolicy::AllKeysLru | EvictionPolicy::VolatileLru)
    }
}
