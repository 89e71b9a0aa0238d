//! What writers tell trackers, and what a tracker answers. Both are sequences of words.

use loco_core::{Buffer, NodeId, Participant, ThreadId};

use super::extent::{Extent, Grant, Priority};
use super::key_hash::{Database, KeyHash, Partition};
use super::location::{Location, Slots};
use super::record::scope_word;
use super::topic::Topic;
use super::words::encode_words as encode;

/// The most slots that one message asks for.
pub(crate) const MAX_SIZES: usize = 128;
/// The most extents that one message frees, so that it fits the smallest ring too.
pub(crate) const MAX_FREED: usize = 64;
const NO_ROOM: u64 = u64::MAX;
/// A size is a multiple of 8, and travels with one of these in its low bits.
const PRIORITIES: [Priority; 3] = [Priority::Growth, Priority::Move, Priority::Load];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Message {
    /// Asks for nothing but an acknowledgement, before which a tracker catches up with the index logs.
    Barrier,
    /// A barrier that also says: the entries in this worker's index log before `finished` are of finished commits.
    Settle {
        worker: Participant,
        finished: u64,
    },
    /// This slot has another backup now, or one of its backups has moved.
    Copy(KeyHash, Slots),
    /// The slot whose primary was at this location has moved.
    Move(KeyHash, Location, Slots),
    /// These keys have been used.
    Touch(Vec<KeyHash>),
    /// For `owner` alone: take back some memory, and answer with a [`Grant`] if any sizes are given.
    Allocate {
        owner: NodeId,
        returned: Extent,
        clears: u64,
        sizes: Vec<(u64, Priority)>,
    },
    /// For `owner` alone: take back this memory.
    Free {
        owner: NodeId,
        clears: u64,
        extents: Vec<Extent>,
    },
    /// For `owner` alone: make a hole of so many bytes.
    Compact {
        owner: NodeId,
        bytes: u64,
    },
    /// This key has dropped a value whose pages take so many bytes. Its primary is to free them.
    Dropped(KeyHash, u64),
    /// It has freed them.
    Collected(KeyHash, u64),
    /// The next piece of a long redo record.
    Stage {
        record: u64,
        piece: Vec<u8>,
    },
    /// That record's commit is finished.
    Unstage {
        record: u64,
    },
    /// That record is a partition's index entries. The nodes that lack them import it, and the others drop it.
    Import {
        partition: Partition,
        record: u64,
    },
    /// This worker wants to hear of a topic, or does no longer.
    Interest {
        worker: Participant,
        topic: Topic,
        is_on: bool,
    },
    /// It has announced all interests that it had when the epoch began.
    AllInterests {
        worker: Participant,
    },
    /// Pause the gate, and report this round once no writer is inside.
    Pause {
        round: u64,
    },
    Close,
    /// Drop the keys of one database, or of all.
    Clear {
        round: u64,
        database: Option<Database>,
    },
    Open,
}

/// Which of a worker's two rings a message takes. Gates have their own, so that one can always be
/// opened again, even when a stalled tracker has let the other ring fill.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RingKind {
    Slots,
    Gates,
}

impl Grant {
    pub fn encode(&self) -> Buffer {
        let offsets = self.offsets.iter().map(|offset| offset.unwrap_or(NO_ROOM));
        encode([self.spare.offset, self.spare.len, self.free_bytes].into_iter().chain(offsets))
    }

    pub fn decode(bytes: &[u8]) -> Self {
        let mut words = decode(bytes);
        let mut next = || words.next().expect("a whole grant");
        let (spare, free_bytes) = (Extent { offset: next(), len: next() }, next());
        let offsets = words.map(|offset| (offset != NO_ROOM).then_some(offset)).collect();
        Self { offsets, spare, free_bytes }
    }
}

impl RingKind {
    pub const BOTH: [Self; 2] = [Self::Slots, Self::Gates];
}

impl Message {
    #[inline]
    pub fn ring(&self) -> RingKind {
        match self {
            Self::Pause { .. } | Self::Close | Self::Clear { .. } | Self::Open => RingKind::Gates,
            _ => RingKind::Slots,
        }
    }

    #[inline]
    pub fn encode(&self) -> Buffer {
        match *self {
            Self::Barrier => encode([0]),
            Self::Settle { worker, finished } => encode([worker_word(worker) | 18, finished]),
            Self::Import { partition, record } => {
                encode([(partition.index() as u64) << 8 | 19, record])
            }
            Self::Copy(hash, slots) => encode_slots(hash.bits() << 8 | 7, None, slots),
            Self::Move(hash, from, slots) => encode_slots(hash.bits() << 8 | 9, Some(from), slots),
            Self::Allocate { owner, returned, clears, ref sizes } => {
                let head = [u64::from(owner.0) << 8 | 2, returned.offset, returned.len, clears];
                let sizes = sizes.iter().map(|&(len, priority)| len | priority as u64);
                encode(head.into_iter().chain(sizes))
            }
            Self::Free { owner, clears, ref extents } => {
                let extents = extents.iter().flat_map(|extent| [extent.offset, extent.len]);
                encode([u64::from(owner.0) << 8 | 1, clears].into_iter().chain(extents))
            }
            Self::Compact { owner, bytes } => encode([u64::from(owner.0) << 8 | 10, bytes]),
            Self::Dropped(hash, bytes) => encode([hash.bits() << 8 | 14, bytes]),
            Self::Collected(hash, bytes) => encode([hash.bits() << 8 | 15, bytes]),
            Self::Stage { record, ref piece } => {
                let mut bytes = encode([11, record]);
                bytes.extend_from_slice(piece);
                bytes
            }
            Self::Unstage { record } => encode([12, record]),
            Self::Interest { worker, topic, is_on } => {
                encode([worker_word(worker) | 16, topic.bits(), is_on.into()])
            }
            Self::AllInterests { worker } => encode([worker_word(worker) | 17]),
            Self::Pause { round } => encode([3, round]),
            Self::Close => encode([4]),
            Self::Clear { round, database } => encode([5, round, scope_word(database)]),
            Self::Touch(ref hashes) => {
                encode([8].into_iter().chain(hashes.iter().map(|hash| hash.bits())))
            }
            Self::Open => encode([6]),
        }
    }

    /// Peers are authenticated and of one version, so a message that makes no sense is a bug.
    #[inline]
    pub fn decode(bytes: &[u8]) -> Self {
        let mut words = decode(bytes);
        let mut next = || words.next().expect("a whole message");
        let first = next();
        match first as u8 {
            0 => Self::Barrier,
            18 => Self::Settle { worker: worker_in(first), finished: next() },
            19 => Self::Import { partition: Partition::new((first >> 8) as usize), record: next() },
            kind @ (7 | 9) => {
                let from = (kind == 9).then(|| Location::from_bits(next()));
                let mut slots = Slots::alone(Location::from_bits(next()), first >> 63 == 1);
                slots.backups.iter_mut().zip(words).for_each(|(backup, word)| *backup = word);
                let hash = KeyHash::from_bits(first >> 8);
                from.map_or(Self::Copy(hash, slots), |from| Self::Move(hash, from, slots))
            }
            1 => Self::Free {
                owner: NodeId((first >> 8) as u8),
                clears: next(),
                extents: std::iter::from_fn(|| {
                    Some(Extent { offset: words.next()?, len: words.next()? })
                })
                .collect(),
            },
            2 => Self::Allocate {
                owner: NodeId((first >> 8) as u8),
                returned: Extent { offset: next(), len: next() },
                clears: next(),
                sizes: words.map(|word| (word & !7, PRIORITIES[word as usize & 7])).collect(),
            },
            10 => Self::Compact { owner: NodeId((first >> 8) as u8), bytes: next() },
            14 => Self::Dropped(KeyHash::from_bits(first >> 8), next()),
            15 => Self::Collected(KeyHash::from_bits(first >> 8), next()),
            11 => Self::Stage { record: next(), piece: bytes[16..].to_vec() },
            12 => Self::Unstage { record: next() },
            16 => Self::Interest {
                worker: worker_in(first),
                topic: Topic::from_bits(next()),
                is_on: next() == 1,
            },
            17 => Self::AllInterests { worker: worker_in(first) },
            3 => Self::Pause { round: next() },
            4 => Self::Close,
            5 => Self::Clear { round: next(), database: Database::new(next() as i64) },
            8 => Self::Touch(words.map(KeyHash::from_bits).collect()),
            6 => Self::Open,
            kind => panic!("a tracker message is of the unknown kind {kind}"),
        }
    }
}

fn worker_word(Participant { node, thread }: Participant) -> u64 {
    u64::from(node.0) << 16 | u64::from(thread.0) << 8
}

fn worker_in(word: u64) -> Participant {
    Participant { node: NodeId((word >> 16) as u8), thread: ThreadId((word >> 8) as u8) }
}

#[inline]
fn encode_slots(
    head: u64,
    from: Option<Location>,
    Slots { primary, backups, is_volatile }: Slots,
) -> Buffer {
    let count =
        backups.iter().rposition(|&backup| backup != Slots::LACKING).map_or(0, |last| last + 1);
    encode(
        [head | u64::from(is_volatile) << 63]
            .into_iter()
            .chain(from.map(Location::bits))
            .chain([primary.bits()])
            .chain(backups.into_iter().take(count)),
    )
}

#[inline]
fn decode(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_message_survives_its_encoding() {
        let (hash, location) = (KeyHash::from_bits(u64::MAX), Location::from_bits((1 << 48) - 1));
        let spare = Extent { offset: 8, len: 16 };
        let allocate = Message::Allocate {
            owner: NodeId(255),
            returned: spare,
            clears: 3,
            sizes: vec![(24, Priority::Load), (32, Priority::Growth), (40, Priority::Move)],
        };
        let worker = Participant { node: NodeId(255), thread: ThreadId(3) };
        let flush = [
            Message::Pause { round: 9 },
            Message::Close,
            Message::Clear { round: 9, database: None },
            Message::Touch(vec![hash; 2]),
            Message::Open,
        ];
        let copied = Slots { primary: location, backups: [Slots::LACKING, 5], is_volatile: true };
        for message in [
            Message::Barrier,
            Message::Settle { worker, finished: 7 },
            Message::Import { partition: hash.partition(), record: u64::MAX },
            Message::Free { owner: NodeId(255), clears: 3, extents: vec![spare; 2] },
            Message::Copy(hash, Slots::alone(location, false)),
            Message::Copy(hash, copied),
            Message::Move(hash, Location::from_bits(3), copied),
            Message::Compact { owner: NodeId(255), bytes: 1 << 40 },
            Message::Stage { record: u64::MAX, piece: vec![7; 24] },
            Message::Unstage { record: u64::MAX },
            Message::Interest { worker, topic: Topic::prefix(b"news"), is_on: true },
            Message::AllInterests { worker },
            allocate,
        ]
        .into_iter()
        .chain(flush)
        {
            assert_eq!(Message::decode(&message.encode()), message);
        }
        let grant = Grant { offsets: vec![Some(0), None], spare, free_bytes: 5 };
        assert_eq!(Grant::decode(&grant.encode()), grant);
    }
}
