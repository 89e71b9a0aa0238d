//! Deadlines.
//!
//! Clocks differ, so a key does not stop existing by itself. Whoever finds its expiry passed deletes
//! it under its lock, before answering that it is absent. No node can then find it again, whatever its
//! clock says. Primaries also sweep, so that keys which nobody asks for give their memory back.

use std::time::Duration;

use super::entry::{Change, Found};
use super::placement::{PARTITIONS, Partition};
use super::slot::{self, HEADER_BYTES};
use super::{Entry, Error, Key, Load, Worker};

const SWEEP_PAUSE: Duration = Duration::from_millis(100);
/// Between pauses a sweep looks at about this many entries, and more while many have expired.
const SWEEP_ENTRIES: u64 = 4096;

impl Worker {
    #[inline]
    pub(super) fn is_past(&self, expires_at: Option<u64>) -> bool {
        expires_at
            .is_some_and(|expires_at| expires_at < (self.node().options.wall_clock)(self.thread()))
    }

    #[inline]
    pub(super) fn has_expired(&self, found: &Found) -> bool {
        self.is_past(found.attributes().expires_at)
    }

    /// The entry of a key whose lock is held. If it has expired, committing the entry deletes it.
    #[inline]
    pub(super) fn locked_entry<'value>(&self, found: Option<Found>) -> Entry<'value> {
        let mut entry = Entry::new(found);
        if entry.found.as_ref().is_some_and(|found| self.has_expired(found)) {
            self.counters().expired_keys.add(1);
            entry.change = Change::Delete;
        }
        entry
    }

    /// Deletes those of `keys` that have expired.
    pub(super) async fn reap(&self, keys: &[Key<'_>]) -> Result<(), Error> {
        match self.write_many(keys, Load::Presence, |_| {}).await {
            Err(Error::InDoubt) => Err(Error::NotServing),
            outcome => outcome,
        }
    }

    /// Deletes the expired keys whose primary is this node, for as long as it is polled.
    pub async fn sweep(&self) {
        let (node, mut unrewarded, mut passed) = (self.node(), 0, 0);
        for partition in (0..PARTITIONS).cycle().map(Partition::new) {
            let route = node.map.route(partition);
            let is_ours = route.primary() == self.thread().node()
                && super::worker::admit(route.condition).is_ok();
            let (keys, volatile) =
                if is_ours { node.holdings.index.size_of(partition) } else { (0, 0) };
            if volatile > 0 {
                // Whatever stops it, the next round tries again.
                let reaped = self.sweep_partition(partition).await.unwrap_or(0);
                unrewarded += keys.saturating_sub(10 * reaped);
                self.thread().yield_now().await;
            }
            passed += 1;
            if unrewarded >= SWEEP_ENTRIES || passed == PARTITIONS {
                // Longer after a large partition, so that an idle node stays idle.
                self.thread().sleep(SWEEP_PAUSE * (unrewarded / SWEEP_ENTRIES).max(1) as u32).await;
                (unrewarded, passed) = (0, 0);
            }
        }
    }

    async fn sweep_partition(&self, partition: Partition) -> Result<u64, Error> {
        let (node, thread, mut volatile) = (self.node(), self.thread(), Vec::new());
        node.holdings.index.for_each(partition, |hash, slots| {
            volatile.extend(slots.is_volatile.then_some((hash, slots.primary)))
        });
        // These copies are not validated, so they only say where to look.
        let now = (node.options.wall_clock)(thread);
        volatile.retain(|&(hash, location)| {
            let expires_at = slot::attributes(
                &thread.read(node.address(thread.node(), location), HEADER_BYTES + 8),
            )
            .expires_at;
            let left = expires_at.unwrap_or(u64::MAX).checked_sub(now);
            left.into_iter()
                .filter(|_| expires_at.is_some())
                .for_each(|left| node.holdings.note_ttl(hash.database(), left));
            left.is_none()
        });
        for batch in volatile.chunks(self.batch_keys()) {
            let listed =
                self.list(&batch.iter().map(|&(hash, _)| hash).collect::<Vec<_>>()).await?;
            self.reap(
                &listed
                    .iter()
                    .map(|listed| self.key_in(listed.hash.database(), &listed.key))
                    .collect::<Vec<_>>(),
            )
            .await?;
        }
        Ok(volatile.len() as u64)
    }
}
