//! Expiry.
//!
//! Clocks differ, so a key does not stop existing by itself. Whoever finds it expired deletes
//! it under its lock, before answering that it is absent. No node can then find it again, whatever its
//! clock says. Primaries also sweep, so that keys which nobody asks for give their memory back.

use std::rc::Rc;
use std::time::Duration;

use crate::error::Error;
use crate::keyspace::Lister;
use crate::layout::slot::{self, HEADER_BYTES};
use crate::layout::{PARTITIONS, Partition};
use crate::operation::{Context, Deadline};
use crate::write::{Writer, delete_expired};

const SWEEP_PAUSE: Duration = Duration::from_millis(100);
/// Between pauses a sweep looks at about this many entries, and more while many have expired.
const SWEEP_ENTRIES: u64 = 4096;

pub(crate) struct Sweeper {
    context: Rc<Context>,
    lister: Rc<Lister>,
    writer: Rc<Writer>,
}

impl Sweeper {
    pub fn new(context: Rc<Context>, lister: Rc<Lister>, writer: Rc<Writer>) -> Self {
        Self { context, lister, writer }
    }

    /// Deletes the expired keys whose primary is this node, for as long as it is polled.
    pub async fn sweep(&self, deadline: &Deadline) {
        let (node, mut wasted, mut passed) = (self.context.node(), 0, 0);
        for partition in (0..PARTITIONS).cycle().map(Partition::new) {
            let route = node.map.route(partition);
            let is_ours =
                route.primary() == self.context.thread().node() && route.condition.check().is_ok();
            let (keys, volatile) =
                if is_ours { node.state.index.size_of(partition) } else { (0, 0) };
            if volatile > 0 {
                // Whatever stops it, the next round tries again.
                let deleted = self.sweep_partition(partition, deadline).await.unwrap_or(0);
                wasted += keys.saturating_sub(10 * deleted);
                self.context.thread().yield_now().await;
            }
            passed += 1;
            if wasted >= SWEEP_ENTRIES || passed == PARTITIONS {
                // Longer after a large partition, so that an idle node stays idle.
                self.context
                    .thread()
                    .sleep(SWEEP_PAUSE * (wasted / SWEEP_ENTRIES).max(1) as u32)
                    .await;
                (wasted, passed) = (0, 0);
            }
        }
    }

    async fn sweep_partition(
        &self,
        partition: Partition,
        deadline: &Deadline,
    ) -> Result<u64, Error> {
        let (node, thread, mut volatile) = (self.context.node(), self.context.thread(), Vec::new());
        node.state.index.for_each(partition, |hash, slots| {
            volatile.extend(slots.is_volatile.then_some((hash, slots.primary)))
        });
        // These copies are not validated, so they only say where to look.
        let now = self.context.unix_ms();
        volatile.retain(|&(hash, location)| {
            let expires_at = slot::attributes(
                &thread.read(node.arenas.address(thread.node(), location), HEADER_BYTES + 8),
            )
            .expires_at;
            let left = expires_at.unwrap_or(u64::MAX).checked_sub(now);
            left.into_iter()
                .filter(|_| expires_at.is_some())
                .for_each(|left| node.state.note_ttl(hash.database(), left));
            left.is_none()
        });
        for batch in volatile.chunks(self.writer.batch_keys()) {
            let hashes: Vec<_> = batch.iter().map(|&(hash, _)| hash).collect();
            let listed = self.lister.list(&hashes, deadline).await?;
            delete_expired(&self.writer, deadline, &self.lister.keys_of(&listed)).await?;
        }
        Ok(volatile.len() as u64)
    }
}
