//! Trying a write again that a node had no room for: after compaction if the node has the bytes, and
//! after eviction if it has not and this is a cache.

use std::time::Duration;

use super::eviction::Evictor;
use crate::commit::Allocator;
use crate::error::Error;
use crate::operation::{Context, Deadline};

/// The pause between attempts doubles, from the one to the other.
const FIRST_PAUSE: Duration = Duration::from_micros(250);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);
/// Making a hole is part of a write's own work. Out of small keys, that takes about this long a byte.
const ALLOWANCE_A_HOLE_BYTE_NS: u64 = 250;
/// A write gets this many more attempts, even if they take longer than the timeout.
const MIN_ATTEMPTS: usize = 8;
/// With no key left to evict, a writer tries this often while others' spares return.
const EMPTY_ATTEMPTS: usize = 20;

/// Repeats a write for as long as its outcome is a lack of room that can be mended.
pub(crate) async fn retry_with_room<T>(
    context: &Context,
    allocator: &Allocator,
    evictor: &Evictor,
    deadline: &Deadline,
    mut outcome: Result<T, Error>,
    mut attempt: impl AsyncFnMut() -> Result<T, Error>,
) -> Result<T, Error> {
    // The attempts' own work puts the command's deadline off, so this needs a bound of its own.
    let mut give_up_at = context.thread().now() + context.node().options.timeout;
    let (mut pause, mut attempts, mut fruitless) = (FIRST_PAUSE, 0, 0);
    let mut allowed_bytes = 0;
    loop {
        if let Err(Error::Compacting(node)) = outcome {
            let more = allocator.last_requested_hole(node).saturating_sub(allowed_bytes);
            let allowance = Duration::from_nanos(more * ALLOWANCE_A_HOLE_BYTE_NS);
            deadline.postpone(allowance);
            (give_up_at, allowed_bytes) = (give_up_at + allowance, allowed_bytes + more);
        }
        let is_late = attempts >= MIN_ATTEMPTS && context.thread().now() >= give_up_at;
        let must_wait = match outcome {
            Err(Error::Compacting(_)) if !is_late => true,
            Err(Error::Full(node))
                if context.node().options.eviction.is_on() && fruitless < EMPTY_ATTEMPTS =>
            {
                if is_late {
                    return Err(Error::TimedOut);
                }
                let (started, is_empty) =
                    (context.thread().now(), !evictor.evict(node, deadline).await?);
                // Only the first, which frees all that was lacking, or other writers could keep this going.
                if attempts == 0 {
                    give_up_at += context.thread().now() - started;
                }
                fruitless += usize::from(is_empty);
                is_empty
            }
            outcome => return outcome,
        };
        if must_wait {
            context.thread().sleep(pause).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
        (outcome, attempts) = (attempt().await, attempts + 1);
    }
}
