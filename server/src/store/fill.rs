//! Filling a new backup, while the partition serves.
//!
//! A backup gets every new slot from the start of its epoch. The keys that are older lack a place
//! on it, which their index entries show. Their primary copies each under its lock, and announces
//! where, before any writer can change it again.

use std::pin::pin;

use loco_core::objects::{LockGuard, LockId, Seal};

use super::fault::Fault;
use super::message::Message;
use super::placement::{KeyHash, Partition};
use super::slot::{SealWord, Slots};
use super::worker::Pass;
use super::{Error, Worker};

/// A batch holds its keys' locks, so it is kept short.
const BATCH_KEYS: usize = 512;
const BATCH_BYTES: usize = 1 << 20;

impl Worker {
    /// Gives every backup of a partition, whose primary is this node, all the keys that it lacks.
    pub(crate) async fn fill(&self, partition: Partition) -> Result<(), Error> {
        let index = &self.node().holdings.index;
        for rank in 1..self.node().map.route(partition).nodes().len() {
            let mut lacking = Vec::new();
            index.for_each(partition, |hash, slots| {
                lacking.extend(slots.column(rank).is_none().then_some((hash, slots)))
            });
            lacking.sort_unstable_by_key(|&(hash, _)| hash);
            while !lacking.is_empty() {
                let mut bytes = 0;
                let fits = |(_, slots): &&(KeyHash, Slots)| {
                    let before = bytes;
                    bytes += slots.primary.capacity();
                    before < BATCH_BYTES
                };
                let count = lacking.iter().rev().take(BATCH_KEYS).take_while(fits).count();
                let batch = lacking.split_off(lacking.len() - count);
                let locking = pin!(self.lock_batch(&batch));
                let (pass, guards) = self.limit(locking, || Err(Error::TimedOut)).await?;
                self.may_commit()?;
                self.unstoppable(copy(pass, guards, batch.clone(), rank)).await?;
            }
        }
        // An earlier attempt that lost a node has noted its copies in this node's index alone.
        if !self.node().options.has(Fault::HastyFill) {
            self.thread().reach_all()?;
        }
        Ok(())
    }

    async fn lock_batch(
        &self,
        batch: &[(KeyHash, Slots)],
    ) -> Result<(Pass, Vec<LockGuard>), Error> {
        let (pass, node) = (self.enter().await?, self.thread().node());
        let mut locks: Vec<_> =
            batch.iter().map(|(hash, _)| LockId { node, index: hash.lock() }).collect();
        locks.dedup();
        let guards = self.0.locker.lock_all(&locks).await?;
        Ok((pass, guards.into_iter().map(LockGuard::unfenced).collect()))
    }
}

async fn copy(
    pass: Pass,
    guards: Vec<LockGuard>,
    batch: Vec<(KeyHash, Slots)>,
    rank: usize,
) -> Result<(), Error> {
    let (worker, node, thread) = (&pass.0, pass.0.node(), pass.0.thread());
    let backup = node.map.route(batch[0].0.partition()).nodes()[rank];
    // A key that has moved or gone meanwhile needs nothing more.
    let reserve = |(hash, earlier): (KeyHash, Slots)| {
        let slots = node.holdings.index.slots(hash, earlier.primary)?;
        slots
            .column(rank)
            .is_none()
            .then(|| (hash, slots, worker.reserve(backup, slots.primary.size())))
    };
    let reservations: Vec<_> = batch.into_iter().filter_map(reserve).collect();
    let (mut copied, mut outcome) = (Vec::new(), Ok(()));
    for (hash, mut slots, reservation) in reservations {
        let Ok(location) = reservation.slot().await.map_err(|refusal| outcome = Err(refusal))
        else {
            continue;
        };
        let (from, to) =
            (node.address(thread.node(), slots.primary), node.address(backup, location));
        let mut image = thread.read(from, location.capacity());
        let seal = Seal::at(to, Seal::at(from, SealWord::of(&image).bits()));
        image[..8].copy_from_slice(&seal.to_ne_bytes());
        thread.put(to, &image);
        slots.set_column(rank, location);
        copied.push(Message::Copy(hash, slots));
    }
    let announced = async {
        // Without this, a promotion could find a slot that an index names and that has not landed.
        thread.fence(backup).await?;
        let mut last = None;
        for message in &copied {
            last = Some(worker.announce(message).await);
        }
        // A writer whose index lacked the copy would leave it out of date.
        if let Some(last) = last { worker.applied(last).await } else { Ok(()) }
    };
    if let Err(lost) = announced.await {
        guards.into_iter().for_each(|guard| guard.abandon(lost));
        return Err(lost.into());
    }
    worker.counters().copied_keys.add(copied.len() as u64);
    outcome
}
