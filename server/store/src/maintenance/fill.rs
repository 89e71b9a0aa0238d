//! Filling a new backup, while the partition serves.
//!
//! A backup gets every new slot from the start of its epoch. The keys that are older lack a place
//! on it, which their index entries show. Their primary copies each under its lock, and announces
//! where, before any writer can change it again. The backup logs the copy, so that its disk has the key too.

use std::rc::Rc;

use loco_core::objects::LockGuard;

use crate::commit::{Allocator, Announcer, Recorded, Recorder, Shipper, Shortage};
use crate::error::Error;
use crate::fault::Fault;
use crate::layout::record::encode_touch;
use crate::layout::slot::{self, SealWord};
use crate::layout::wal::{BatchKind, LogEntry, Logged};
use crate::layout::{KeyHash, Message, Partition, Priority, Slots};
use crate::operation::{Context, Deadline, GateGuard, Protocols};
use crate::write::Locks;

/// A batch holds its keys' locks, so it is kept short.
const BATCH_KEYS: usize = 512;
const BATCH_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub(crate) struct Filler {
    pub context: Rc<Context>,
    pub announcer: Rc<Announcer>,
    pub allocator: Rc<Allocator>,
    pub recorder: Rc<Recorder>,
    pub shipper: Rc<Shipper>,
    pub locks: Rc<Locks>,
    pub protocols: Rc<Protocols>,
}

impl Filler {
    /// Gives every backup of a partition, whose primary is this node, all the keys that it lacks.
    pub async fn fill(&self, partition: Partition, deadline: &Deadline) -> Result<(), Error> {
        let index = &self.context.index();
        for rank in 1..self.context.node().map.route(partition).nodes().len() {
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
                let batch = lacking.drain(lacking.len() - count..);
                let mut hashes: Vec<_> = batch.map(|(hash, _)| hash).collect();
                hashes.dedup();
                if self.shipper.needs_records() {
                    self.shipper
                        .check_log_of(self.context.node().map.route(partition).nodes()[rank])?;
                    self.shipper.admit(BatchKind::Background, || Ok(())).await?;
                }
                let (gate, guards) = self.locks.enter_and_lock_hashes(&hashes, deadline).await?;
                self.protocols.run(self.clone().copy(gate, guards, hashes, rank)).await?;
            }
        }
        // An earlier attempt that lost a node has noted its copies in this node's index alone.
        if !self.context.has(Fault::HastyFill) {
            self.context.thread().reach_all()?;
        }
        Ok(())
    }

    async fn copy(
        self,
        _gate: GateGuard,
        guards: Vec<LockGuard>,
        hashes: Vec<KeyHash>,
        rank: usize,
    ) -> Result<(), Error> {
        let (node, thread) = (self.context.node(), self.context.thread());
        let backup = node.map.route(hashes[0].partition()).nodes()[rank];
        let (mut recorded, mut images) = (Recorded::default(), Vec::new());
        if self.shipper.needs_records() {
            let record = encode_touch(hashes.iter().copied());
            self.shipper.make_room_for(&record, &[backup], &mut recorded).await?;
            self.recorder.record(&record, &[backup], &mut recorded);
        }
        let mut locks: Vec<_> = hashes.iter().map(|&hash| node.map.lock_of(hash)).collect();
        locks.sort_unstable();
        locks.dedup();
        // A key that has been written anew or has gone meanwhile needs nothing more.
        let entries_of =
            |hash| self.context.index().entries(hash).into_iter().map(move |slots| (hash, slots));
        let reservations: Vec<_> = (hashes.into_iter().flat_map(entries_of))
            .filter(|(_, slots)| slots.column(rank).is_none())
            .map(|(hash, slots)| {
                (hash, slots, self.allocator.reserve(backup, slots.primary.size(), Priority::Move))
            })
            .collect();
        let (mut copied, mut shortage, mut refused_bytes) = (Vec::new(), Shortage::default(), 0);
        for (hash, mut slots, reservation) in reservations {
            let location = match reservation.slot().await {
                Ok(location) => location,
                Err(refusal) => {
                    shortage.add(backup, slots.primary.size(), refusal);
                    refused_bytes += slots.primary.capacity() as u64;
                    continue;
                }
            };
            let (from, to) = (
                node.arenas.address(thread.node(), slots.primary),
                node.arenas.address(backup, location),
            );
            let mut image = thread.read(from, location.capacity());
            let seal = SealWord::of(&image).moved(from, to);
            image[..seal.len()].copy_from_slice(&seal);
            thread.put(to, &image);
            slots.set_column(rank, location);
            node.index_logs.note_copy(thread.node(), hash);
            copied.push(Message::Copy(hash, slots));
            images.extend(self.shipper.needs_records().then_some((hash, image)));
        }
        let announced = async {
            // Without this, a promotion could find a slot that an index names and that has not landed.
            thread.fence(backup).await?;
            let mut last = None;
            for message in &copied {
                last = Some(self.announcer.announce(message).await);
            }
            // A writer whose index lacked the copy would leave it out of date.
            if let Some(last) = last { self.announcer.applied(last).await } else { Ok(()) }
        };
        if let Err(lost) = announced.await {
            guards.into_iter().for_each(|guard| guard.abandon(lost));
            return Err(lost.into());
        }
        self.context.counters().copied_keys.add(copied.len() as u64);
        if self.shipper.needs_records() {
            let stamped = self.shipper.stamp(BatchKind::Background);
            for (hash, image) in images {
                let turn = guards
                    [locks.binary_search(&node.map.lock_of(hash)).expect("it is locked")]
                .sequence();
                let entry = LogEntry {
                    partition: hash.partition(),
                    turn,
                    change: Logged::Put(slot::item(&image)),
                };
                self.shipper.log(&stamped, [backup], &entry);
            }
            self.shipper.end(stamped, recorded);
        }
        drop(guards);
        if shortage.is_empty() {
            Ok(())
        } else {
            Err(shortage.report(&self.context, &self.allocator, |_| refused_bytes).await)
        }
    }
}
