//! Giving the free parts of this node's arena back to the kernel.
//!
//! Only whole huge pages go, so that the rest stay huge. A reader with an old look-up may then find
//! zeros, which is no worse than finding another key there.

use std::time::Duration;

use crate::operation::Context;

/// Memory that is used again sooner than this is likely to stay.
const PAUSE: Duration = Duration::from_secs(2);
/// Less than this is not worth a look at the holes.
const FREED_BYTES: u64 = 1 << 20;
/// Writers wait for the arena while so much goes.
const STEP_BYTES: u64 = 16 << 20;
const HUGE_PAGE_BYTES: u64 = 2 << 20;

/// Runs for as long as it is polled.
pub(crate) async fn release_free_memory(context: &Context) {
    let (node, thread) = (context.node(), context.thread());
    loop {
        thread.sleep(PAUSE).await;
        node.state.sample_peak();
        let holes = node.arenas.own().take_large_holes(FREED_BYTES, HUGE_PAGE_BYTES);
        for hole in holes {
            let mut position = hole.offset;
            while position < hole.end() {
                position = release_step(context, position).unwrap_or(u64::MAX);
                thread.yield_now().await;
            }
        }
    }
}

/// Releases some of the first hole from `position` on, and gives where to go on.
fn release_step(context: &Context, position: u64) -> Option<u64> {
    let node = context.node();
    // Under the lock, or the hole could be granted and written first.
    let arena = node.arenas.own();
    let hole = arena.hole_from(position)?;
    let start = hole.offset.max(position);
    let end = hole.end().min(start + STEP_BYTES);
    node.manager.release(node.arenas.own_address(start), end - start);
    // A page that this step has cut through goes with the next.
    Some(if end < hole.end() { end - HUGE_PAGE_BYTES } else { end })
}
