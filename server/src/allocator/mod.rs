//! What the program asks of its allocator, mimalloc. `cache` stands in front of that.

mod cache;

use std::cell::Cell;
use std::env;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use loco_core::Buffer;
use rustix::process::{Resource, getrlimit};
use tokio::sync::Notify;

pub use cache::Allocator;
use cache::ThreadCache;

/// Map little at a time, and give each large block a mapping that goes with it.
const SETTINGS: [(&str, &str); 2] =
    [("MIMALLOC_ARENA_RESERVE", "32MiB"), ("MIMALLOC_ARENA_MAX_OBJECT_SIZE", "1MiB")];

/// mimalloc gives memory back a second after it was freed, but only if it is called then.
const RELEASE_PAUSE: Duration = Duration::from_millis(1500);

/// Gives the memory that one thread has freed back to the kernel. An idle thread is not woken for it.
#[derive(Default)]
pub(crate) struct Releaser {
    has_worked: Cell<bool>,
    started_work: Notify,
}

impl Releaser {
    #[inline]
    pub fn note_work(&self) {
        if !self.has_worked.replace(true) {
            self.started_work.notify_one();
        }
    }

    /// Runs for as long as it is polled. Meanwhile the thread has a cache of freed blocks.
    #[expect(unsafe_code, reason = "the allocator's crate has no safe form of this call")]
    pub async fn run(&self) {
        let cache = ThreadCache::new();
        loop {
            self.started_work.notified().await;
            self.has_worked.set(false);
            tokio::time::sleep(RELEASE_PAUSE).await;
            // If this is the last time, what was freed only now must go too.
            let is_idle = !self.has_worked.get();
            if is_idle {
                Buffer::empty_pool();
            }
            cache.empty();
            // SAFETY: it has no precondition, and touches no memory that is in use.
            unsafe { libmimalloc_sys::mi_collect(is_idle) };
        }
    }
}

/// Fits the allocator to `ulimit -d` and `ulimit -v`. Those limits count what is mapped, whether it is
/// used or not. By default mimalloc maps 1 GiB at a time and never unmaps it, so an allocation could
/// fail with most of the limit free.
///
/// mimalloc reads its settings before `main`. So under such a limit, this replaces the program with
/// itself, in the same process. Settings that the user has made stay.
pub(crate) fn adapt_to_limits() {
    let limits = [Resource::Data, Resource::As].map(|resource| getrlimit(resource).current);
    let lacking: Vec<_> =
        SETTINGS.into_iter().filter(|(name, _)| env::var_os(name).is_none()).collect();
    if limits == [None, None] || lacking.is_empty() {
        return;
    }
    let mut arguments = env::args_os();
    let name = arguments.next().unwrap_or_default();
    let cause = match env::current_exe() {
        Ok(program) => Command::new(program).arg0(name).args(arguments).envs(lacking).exec(),
        Err(cause) => cause,
    };
    tracing::warn!("cannot fit the allocator to this process's limit on memory: {cause}");
}
