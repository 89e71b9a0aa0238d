//! The allocator's settings under `ulimit -d` and `ulimit -v`.
//!
//! Those limits count what is mapped, whether it is used or not. By default mimalloc maps 1 GiB at a
//! time and never unmaps it, so an allocation could fail with most of the limit free.

use std::env;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::{Resource, getrlimit};

/// Map little at a time, and give each large block a mapping that goes with it.
const SETTINGS: [(&str, &str); 2] =
    [("MIMALLOC_ARENA_RESERVE", "32MiB"), ("MIMALLOC_ARENA_MAX_OBJECT_SIZE", "1MiB")];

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
