//! What the write-ahead log holds. Its files store these bytes, so they are a file format too.
//!
//! ```text
//! a batch:   | length of its entries: u32 | kind: u8 | epoch: u64 | interval: u64 | flushes: u32 | entries |
//! an entry:  | kind: 6 bits, partition: 10 | turn: LEB128 | then by its kind:
//!   a put:     an item
//!   a delete:  an item with no value
//!   a reset:   | the rest of a key's hash: u32 |      every key with that hash is gone
//!   a flush:   | the database, or 255: u8 |
//! ```
//!
//! Numbers are little-endian. A *turn* is the sequence of the key's lock, so the last change to a key is the
//! one with the highest epoch and turn, wherever it lies in a log. *Flushes* says how many of its epoch's flushes
//! came before a batch's entries. A flush counts itself.

use serde::{Deserialize, Serialize};

use super::item::Item;
use super::key_hash::{Database, KeyHash, PARTITIONS, Partition};
use super::placement::Epoch;
use super::stored_item::take;

const HEAD_BYTES: usize = 25;
/// A batch ends with the entry that takes it past this.
const BATCH_BYTES: usize = 64 << 10;

/// When the log is synced. The membership file stores this.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum SyncPolicy {
    /// Nothing is logged, except during a save.
    #[default]
    Off,
    EverySecond,
    /// Before any client hears of a write.
    Always,
}

/// The time of a commit. No commit has an earlier stamp than one that it has followed, so all commits up to
/// any stamp are a consistent *cut*. Interval 0 is an epoch's recovery.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    pub epoch: Epoch,
    pub interval: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BatchKind {
    Writes,
    /// Changes that no client can notice, such as the keys of a new backup.
    Background,
    /// Never stored: its sender's node has sent all entries up to this interval.
    Closed,
    /// Never stored: resets and flushes that stand for the writes which are not durable.
    Undurable,
    /// Never stored: those were all, up to this interval.
    AllUndurable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BatchHead {
    pub kind: BatchKind,
    pub stamp: Stamp,
    pub flushes: u32,
}

pub struct Batch<'a> {
    pub head: BatchHead,
    pub entries: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogEntry<'a> {
    pub partition: Partition,
    pub turn: u64,
    pub change: Logged<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Logged<'a> {
    Put(Item<'a>),
    Delete(Item<'a>),
    Reset { tag: u32 },
    Flush(Option<Database>),
}

/// Batches that are being written.
#[derive(Default)]
pub struct Batches {
    bytes: Vec<u8>,
    /// The last batch and its start. Its length is filled in when it ends.
    open: Option<(BatchHead, usize)>,
}

impl SyncPolicy {
    pub const ALL: [Self; 3] = [Self::Off, Self::EverySecond, Self::Always];

    pub fn name(self) -> &'static str {
        ["off", "everysec", "always"][self as usize]
    }

    #[inline]
    pub fn is_on(self) -> bool {
        self != Self::Off
    }
}

impl Stamp {
    pub const MAX: Self = Self::end_of(Epoch(u64::MAX));

    pub const fn start_of(epoch: Epoch) -> Self {
        Self { epoch, interval: 0 }
    }

    pub const fn end_of(epoch: Epoch) -> Self {
        Self { epoch, interval: u64::MAX }
    }

    pub fn next(self) -> Self {
        match self.interval.checked_add(1) {
            Some(interval) => Self { interval, ..self },
            None => Self::start_of(Epoch(self.epoch.0.saturating_add(1))),
        }
    }
}

impl<'a> Batch<'a> {
    /// Takes one off the front of `bytes`, if they start with a whole one.
    #[inline]
    pub fn take(bytes: &mut &'a [u8]) -> Option<Self> {
        use BatchKind::{AllUndurable, Background, Closed, Undurable, Writes};
        let rest = &mut &**bytes;
        let (len, [kind]) = (u32::from_le_bytes(take(rest)?), take(rest)?);
        let [epoch, interval] = [take(rest)?, take(rest)?].map(u64::from_le_bytes);
        let head = BatchHead {
            kind: *[Writes, Background, Closed, Undurable, AllUndurable].get(usize::from(kind))?,
            stamp: Stamp { epoch: Epoch(epoch), interval },
            flushes: u32::from_le_bytes(take(rest)?),
        };
        let entries = rest.split_off(..len as usize)?;
        *bytes = rest;
        Some(Self { head, entries })
    }

    /// The whole ones at the start of `bytes`.
    pub fn all(mut bytes: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || Self::take(&mut bytes))
    }
}

impl<'a> LogEntry<'a> {
    pub(crate) fn reset(hash: KeyHash) -> Self {
        Self { partition: hash.partition(), turn: 0, change: Logged::Reset { tag: hash.tag() } }
    }

    pub(crate) fn flush(database: Option<Database>) -> Self {
        Self { partition: Partition::new(0), turn: 0, change: Logged::Flush(database) }
    }

    /// Takes one off the front of `bytes`, which may be anything.
    #[inline]
    pub fn take(bytes: &mut &'a [u8]) -> Option<Self> {
        let head = usize::from(u16::from_le_bytes(take(bytes)?));
        let turn;
        (turn, *bytes) = postcard::take_from_bytes(bytes).ok()?;
        let change = match head / PARTITIONS {
            0 => Logged::Put(Item::decode(bytes)?),
            1 => Logged::Delete(Item::decode(bytes)?),
            2 => Logged::Reset { tag: u32::from_le_bytes(take(bytes)?) },
            3 => Logged::Flush(Database::new(take::<1>(bytes)?[0].into())),
            _ => return None,
        };
        Some(Self { partition: Partition::new(head), turn, change })
    }

    #[inline]
    fn encode(&self, out: &mut Vec<u8>) {
        let kind = match self.change {
            Logged::Put(_) => 0,
            Logged::Delete(_) => 1,
            Logged::Reset { .. } => 2,
            Logged::Flush(_) => 3,
        };
        out.extend_from_slice(&((kind * PARTITIONS + self.partition.index()) as u16).to_le_bytes());
        let mut turn = self.turn;
        while turn >= 0x80 {
            out.push(turn as u8 | 0x80);
            turn >>= 7;
        }
        out.push(turn as u8);
        match &self.change {
            Logged::Put(item) | Logged::Delete(item) => item.encode(out),
            Logged::Reset { tag } => out.extend_from_slice(&tag.to_le_bytes()),
            Logged::Flush(database) => out.push(database.map_or(u8::MAX, |one| one.index() as u8)),
        }
    }
}

impl Batches {
    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Gives the length of the entry.
    #[inline]
    pub fn push(&mut self, head: BatchHead, entry: &LogEntry<'_>) -> usize {
        self.continue_with(head);
        let before = self.len();
        entry.encode(&mut self.bytes);
        self.len() - before
    }

    /// The entry that has just been pushed, given its length.
    #[inline]
    pub(crate) fn last(&self, len: usize) -> &[u8] {
        &self.bytes[self.len() - len..]
    }

    #[inline]
    pub(crate) fn push_encoded(&mut self, head: BatchHead, entry: &[u8]) {
        self.continue_with(head);
        self.bytes.extend_from_slice(entry);
    }

    pub fn start(&mut self, head: BatchHead) {
        self.end();
        self.open = Some((head, self.bytes.len()));
        self.bytes.extend_from_slice(&[0, 0, 0, 0, head.kind as u8]);
        self.bytes
            .extend([head.stamp.epoch.0, head.stamp.interval].map(u64::to_le_bytes).as_flattened());
        self.bytes.extend(head.flushes.to_le_bytes());
    }

    /// Leaves room for as much again, up to a batch or two.
    pub fn take(&mut self) -> Vec<u8> {
        self.end();
        let room = (self.len() * 5 / 4).min(2 * BATCH_BYTES);
        std::mem::replace(&mut self.bytes, Vec::with_capacity(room))
    }

    #[inline]
    fn continue_with(&mut self, head: BatchHead) {
        if !self.open.is_some_and(|(open, start)| open == head && self.len() - start < BATCH_BYTES)
        {
            self.start(head);
        }
    }

    fn end(&mut self) {
        if let Some((_, start)) = self.open.take() {
            let len =
                u32::try_from(self.len() - start - HEAD_BYTES).expect("a slot is under 4 GiB");
            self.bytes[start..start + 4].copy_from_slice(&len.to_le_bytes());
        }
    }
}

#[test]
fn entries_read_back_in_their_batches_and_only_a_whole_batch_is_taken() {
    use super::item::{Attributes, Part};
    let (database, attributes) = (Database::wrapping(7), Attributes::default());
    let item = Item { database, key: b"k", value: &[1; 40_000], attributes, part: Part::Whole };
    let changes = [Logged::Put(item), Logged::Delete(item), Logged::Reset { tag: 9 }];
    let changes = changes.into_iter().chain([None, Some(database)].map(Logged::Flush));
    let (mut batches, mut written) = (Batches::default(), Vec::new());
    for (change, turn) in changes.zip([0, 127, 128, 1 << 52, u64::MAX]) {
        let stamp = Stamp { epoch: Epoch(3), interval: turn >> 50 };
        let head = BatchHead { kind: BatchKind::Writes, stamp, flushes: 2 };
        let entry = LogEntry { partition: Partition::new(1023), turn, change };
        batches.push(head, &entry);
        written.push((head, entry));
    }
    let (bytes, mut read) = (batches.take(), Vec::new());
    for Batch { head, mut entries } in Batch::all(&bytes) {
        read.extend(std::iter::from_fn(|| Some((head, LogEntry::take(&mut entries)?))));
    }
    assert_eq!(read, written);
    assert_eq!([bytes.len() - 1, bytes.len()].map(|len| Batch::all(&bytes[..len]).count()), [3, 4]);
}
