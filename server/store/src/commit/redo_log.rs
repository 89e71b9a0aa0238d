//! Redo logs: a ring on every node for each worker of the cluster.
//!
//! Only its worker writes a ring, and nobody reads it before the epoch has ended, so a record costs
//! one put and no other CPU. The worker reuses a record's room once its commit is finished.
//!
//! ```text
//! a ring:   | tail | frames ... |        no frame before the tail is needed any more
//! a frame:  | check | length | record |  the check covers the record and the frame's position
//! ```
//!
//! A frame that would cross the end starts at the beginning. A record that is too long for the ring
//! is [staged](StagedRecords) with the trackers, and its frame holds `| STAGED | its number |`.

use std::cell::RefCell;
use std::collections::VecDeque;

use loco_core::objects::Seal;
use loco_core::{Address, Manager, NodeId, Region, Thread};
use smallvec::SmallVec;

use crate::layout::words::take_word;
use crate::node::StagedRecords;

const WORD: u64 = 8;
const FRAME_HEAD: u64 = 2 * WORD;
pub(super) const STAGED: u64 = u64::MAX;
/// How far a ring's tail word may lag. Recovery replays that much in vain.
const TAIL_LAG: u64 = 4 << 10;

/// A ring with no unfinished frame starts its next lap once it is past this. The rest of it is for long
/// records, and otherwise takes neither cache nor memory.
const WARM_BYTES: u64 = 128 << 10;
/// A longer record is put from where it is, behind its frame's head.
const COPIED_BYTES: usize = 4 << 10;

pub(crate) type Nodes = SmallVec<[NodeId; 8]>;

/// One worker's end of its rings.
pub(crate) struct RedoLog {
    region: Region,
    seal: Seal,
    capacity: u64,
    /// By node.
    rings: RefCell<Vec<Ring>>,
    frame: RefCell<Vec<u8>>,
}

#[derive(Clone, Default)]
struct Ring {
    head: u64,
    /// The last multiple of the capacity that a frame has started at or after.
    lap_start: u64,
    /// What the tail word says.
    tail: u64,
    /// The positions of the frames from the oldest unfinished one on, and which are finished.
    frames: VecDeque<(u64, bool)>,
    /// The oldest finished frame that must stay, and the oldest of those that were kept since [`RedoLog::kept`].
    kept: Option<u64>,
    newly_kept: Option<u64>,
}

/// A record's frames. They stay until this is given to [`RedoLog::finish`].
#[derive(Default)]
pub(crate) struct Logged(SmallVec<[(NodeId, u64); 3]>);

pub(crate) struct Kept(());

impl RedoLog {
    pub fn new(region: Region, seal: Seal) -> Self {
        let highest = *region.nodes().last().expect("there is a node");
        Self {
            capacity: region.len(highest) - WORD,
            rings: RefCell::new(vec![Ring::default(); highest.index() + 1]),
            frame: RefCell::default(),
            region,
            seal,
        }
    }

    #[inline]
    pub fn fits(&self, record: &[u8]) -> bool {
        record.len() <= self.longest_record()
    }

    #[inline]
    pub fn longest_record(&self) -> usize {
        self.capacity as usize / 2
    }

    /// For a record that [fits](Self::fits).
    #[inline(always)]
    pub fn has_room(&self, nodes: &[NodeId], len: usize) -> bool {
        let rings = self.rings.borrow();
        nodes.iter().map(|node| &rings[node.index()]).all(|ring| {
            ring.is_empty()
                || self.start_of(ring, len) + FRAME_HEAD + len as u64 - ring.oldest()
                    <= self.capacity
        })
    }

    /// Puts a record that [fits](Self::fits) on each of `nodes`, which must have room.
    #[inline(always)]
    pub fn write(&self, thread: &Thread, nodes: &[NodeId], record: &[u8]) -> Logged {
        let (frame, mut logged) = (&mut *self.frame.borrow_mut(), Logged::default());
        let (copied, rest) =
            record.split_at(if record.len() <= COPIED_BYTES { record.len() } else { 0 });
        frame.resize(FRAME_HEAD as usize + copied.len(), 0);
        frame[WORD as usize..FRAME_HEAD as usize]
            .copy_from_slice(&(record.len() as u64).to_ne_bytes());
        frame[FRAME_HEAD as usize..].copy_from_slice(copied);
        let (checksum, mut rings) = (self.seal.checksum(record), self.rings.borrow_mut());
        for &node in nodes {
            let ring = &mut rings[node.index()];
            let start = self.start_of(ring, record.len());
            let end = start + FRAME_HEAD + record.len() as u64;
            // Ahead of the frame, so that recovery never starts at a position that is overwritten.
            if ring.oldest() - ring.tail >= TAIL_LAG || end - ring.tail > self.capacity {
                ring.tail = ring.oldest();
                thread.put(self.region.at(node, 0), &ring.tail.to_ne_bytes());
            }
            frame[..WORD as usize].copy_from_slice(&check(checksum, start).to_ne_bytes());
            if start - ring.lap_start >= self.capacity {
                ring.lap_start += self.capacity;
            }
            let offset = WORD + start - ring.lap_start;
            thread.put(self.region.at(node, offset), frame);
            if !rest.is_empty() {
                thread.put(self.region.at(node, offset + FRAME_HEAD), rest);
            }
            ring.frames.push_back((start, false));
            ring.head = end;
            logged.0.push((node, start));
        }
        logged
    }

    /// Gives up the room of a record whose commit has left nothing for recovery to do.
    #[inline(always)]
    pub fn finish(&self, logged: Logged) {
        let mut rings = self.rings.borrow_mut();
        for &(node, start) in &logged.0 {
            let frames = &mut rings[node.index()].frames;
            if frames.pop_front_if(|&mut (oldest, _)| oldest == start).is_none() {
                let place = frames.partition_point(|&(earlier, _)| earlier < start);
                frames[place].1 = true;
            }
            while frames.pop_front_if(|(_, is_finished)| *is_finished).is_some() {}
        }
    }

    /// Has a record stay even once it is finished, until it is [released](Self::release).
    #[inline(always)]
    pub fn keep(&self, logged: &Logged) {
        let mut rings = self.rings.borrow_mut();
        for &(node, start) in &logged.0 {
            let Ring { kept, newly_kept, .. } = &mut rings[node.index()];
            for oldest in [kept, newly_kept] {
                *oldest = Some(oldest.map_or(start, |oldest| oldest.min(start)));
            }
        }
    }

    /// Stands for all records that are kept now. Only one may be in use at a time.
    pub fn kept(&self) -> Kept {
        self.rings.borrow_mut().iter_mut().for_each(|ring| ring.newly_kept = None);
        Kept(())
    }

    pub fn release(&self, _: Kept) {
        self.rings.borrow_mut().iter_mut().for_each(|ring| ring.kept = ring.newly_kept);
    }

    #[inline]
    fn start_of(&self, ring: &Ring, len: usize) -> u64 {
        let lap_end = ring.lap_start + self.capacity;
        let is_past_warm = ring.is_empty() && ring.head - ring.lap_start > WARM_BYTES;
        if is_past_warm || ring.head + FRAME_HEAD + len as u64 > lap_end {
            lap_end
        } else {
            ring.head
        }
    }
}

impl Ring {
    #[inline]
    fn oldest(&self) -> u64 {
        let unfinished = self.frames.front().map_or(self.head, |&(start, _)| start);
        self.kept.map_or(unfinished, |kept| kept.min(unfinished))
    }

    #[inline]
    fn is_empty(&self) -> bool {
        self.frames.is_empty() && self.kept.is_none()
    }
}

/// The records that an ended epoch has left in this node's copy of `ring`.
pub(crate) fn read_records(
    manager: &Manager,
    ring: &Region,
    staged: &StagedRecords,
    seal: Seal,
) -> Vec<Vec<u8>> {
    let node = manager.node();
    let capacity = ring.len(node) - WORD;
    let read = |address: Address, len: u64| manager.read(address, len as usize);
    let frame_at = |position: u64| {
        let room = (capacity - position % capacity).checked_sub(FRAME_HEAD + WORD)? + WORD;
        let start = WORD + position % capacity;
        let head = read(ring.at(node, start), FRAME_HEAD);
        let [found, len] = words(&head);
        let is_plausible = (WORD..=room).contains(&len) && len.is_multiple_of(WORD);
        let record = is_plausible.then(|| read(ring.at(node, start + FRAME_HEAD), len))?;
        (found == check(seal.checksum(&record), position))
            .then(|| (position + FRAME_HEAD + len, record))
    };
    let ([mut position], mut records) = (words(&read(ring.at(node, 0), WORD)), Vec::new());
    while let Some((next, record)) =
        frame_at(position).or_else(|| frame_at(position.next_multiple_of(capacity)))
    {
        position = next;
        if words(&record) != [STAGED] {
            records.push(record.to_vec());
            continue;
        }
        // If the commit had finished, it may be gone.
        let [_, number] = words(&record);
        records.extend(staged.take(number));
    }
    records
}

#[inline]
fn check(checksum: u64, position: u64) -> u64 {
    checksum ^ position.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

fn words<const N: usize>(mut bytes: &[u8]) -> [u64; N] {
    [(); N].map(|()| take_word(&mut bytes))
}

#[cfg(test)]
mod tests {
    use crate::layout::words::encode_words;
    use loco_core::{Config, ThreadId};
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn every_unfinished_or_kept_record_is_read_back_however_the_ring_has_wrapped() {
        let manager = Manager::start(Config::alone(NodeId(1)), |_| {}).unwrap();
        let channel = manager.channel("test", manager.nodes());
        let (ring, seal) = (channel.region("ring", 1024).unwrap(), Seal::new(&channel));
        let driver = manager.driver(ThreadId(0)).unwrap();
        let steps = vec((1..31usize, any::<Option<(prop::sample::Index, bool)>>(), 0..4), 1..200);
        locokv_testing::check(steps, |steps| {
            driver.thread().write(ring.at(NodeId(1), 0), &[0; 1024]);
            let (log, mut open) = (RedoLog::new(ring.clone(), seal), Vec::new());
            let (mut kept, mut sending) = (Vec::new(), None);
            for ((len, finished, turn), number) in steps.into_iter().zip(0..) {
                let record = encode_words(vec![number; len]).to_vec();
                if log.has_room(manager.nodes(), record.len()) {
                    open.push((log.write(driver.thread(), manager.nodes(), &record), record));
                }
                let sent = sending.iter().flat_map(|(_, records): &(Kept, Vec<_>)| records).count();
                assert!(open.len() + kept.len() + sent > 0, "an empty ring has room");
                if let Some((index, is_kept)) = finished.filter(|_| !open.is_empty()) {
                    let (logged, record) = open.swap_remove(index.index(open.len()));
                    if is_kept {
                        log.keep(&logged);
                        kept.push(record);
                    }
                    log.finish(logged);
                }
                match sending.take_if(|_| turn == 0) {
                    Some((sent, _)) => log.release(sent),
                    None if turn == 0 => sending = Some((log.kept(), std::mem::take(&mut kept))),
                    None => {}
                }
                let found = read_records(&manager, &ring, &StagedRecords::default(), seal);
                let sent = sending.iter().flat_map(|(_, records)| records);
                let mut needed = open.iter().map(|(_, record)| record).chain(&kept).chain(sent);
                assert!(needed.all(|record| found.contains(record)));
            }
        });
    }
}
