//! What writers tell trackers, and what a tracker answers. Both are sequences of words.

use loco_core::{Buffer, NodeId};

use super::Database;
use super::arena::{Extent, Grant};
use super::placement::KeyHash;
use super::record::{encode_words as encode, scope_word};
use super::slot::{Location, Slots};

/// The most slots that one message asks for.
pub(super) const MAX_SIZES: usize = 128;
const NO_ROOM: u64 = u64::MAX;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Message {
    /// Index this slot.
    Add(KeyHash, Slots),
    /// This slot has another backup now.
    Copy(KeyHash, Slots),
    /// Forget this slot.
    Remove(KeyHash, Location),
    /// These keys have been used.
    Touch(Vec<KeyHash>),
    /// For `owner` alone: take back some memory, and answer with a [`Grant`] if any sizes are given.
    Supply {
        owner: NodeId,
        returned: Extent,
        clears: u64,
        sizes: Vec<u64>,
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
pub(super) enum Line {
    Slots,
    Gates,
}

impl Line {
    pub const BOTH: [Self; 2] = [Self::Slots, Self::Gates];
}

impl Message {
    #[inline]
    pub fn line(&self) -> Line {
        match self {
            Self::Pause { .. } | Self::Close | Self::Clear { .. } | Self::Open => Line::Gates,
            _ => Line::Slots,
        }
    }

    #[inline]
    pub fn encode(&self) -> Buffer {
        match *self {
            Self::Add(hash, slots) => encode_slots(hash.bits() << 8, slots),
            Self::Copy(hash, slots) => encode_slots(hash.bits() << 8 | 7, slots),
            Self::Remove(hash, location) => encode([hash.bits() << 8 | 1, location.bits()]),
            Self::Supply { owner, returned, clears, ref sizes } => {
                let head = [u64::from(owner.0) << 8 | 2, returned.offset, returned.len, clears];
                encode(head.into_iter().chain(sizes.iter().copied()))
            }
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
            kind @ (0 | 7) => {
                let mut slots = Slots::alone(Location::from_bits(next()), first >> 63 == 1);
                slots.backups.iter_mut().zip(words).for_each(|(backup, word)| *backup = word);
                (if kind == 0 { Self::Add } else { Self::Copy })(
                    KeyHash::from_bits(first >> 8),
                    slots,
                )
            }
            1 => Self::Remove(KeyHash::from_bits(first >> 8), Location::from_bits(next())),
            2 => Self::Supply {
                owner: NodeId((first >> 8) as u8),
                returned: Extent { offset: next(), len: next() },
                clears: next(),
                sizes: words.collect(),
            },
            3 => Self::Pause { round: next() },
            4 => Self::Close,
            5 => Self::Clear { round: next(), database: Database::new(next() as i64) },
            8 => Self::Touch(words.map(KeyHash::from_bits).collect()),
            6 => Self::Open,
            kind => panic!("a tracker message is of the unknown kind {kind}"),
        }
    }
}

impl Grant {
    pub fn encode(&self) -> Buffer {
        let offsets = self.offsets.iter().map(|offset| offset.unwrap_or(NO_ROOM));
        encode([self.spare.offset, self.spare.len].into_iter().chain(offsets))
    }

    pub fn decode(bytes: &[u8]) -> Self {
        let mut words = decode(bytes);
        let mut next = || words.next().expect("a whole grant");
        let spare = Extent { offset: next(), len: next() };
        Self { spare, offsets: words.map(|offset| (offset != NO_ROOM).then_some(offset)).collect() }
    }
}

#[inline]
fn encode_slots(head: u64, Slots { primary, backups, is_volatile }: Slots) -> Buffer {
    let count =
        backups.iter().rposition(|&backup| backup != Slots::LACKING).map_or(0, |last| last + 1);
    encode(
        [head | u64::from(is_volatile) << 63, primary.bits()]
            .into_iter()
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
        let supply =
            Message::Supply { owner: NodeId(255), returned: spare, clears: 3, sizes: vec![24, 32] };
        let flush = [
            Message::Pause { round: 9 },
            Message::Close,
            Message::Clear { round: 9, database: None },
            Message::Touch(vec![hash; 2]),
            Message::Open,
        ];
        let copied = Slots { primary: location, backups: [Slots::LACKING, 5], is_volatile: true };
        for message in [
            Message::Add(hash, Slots::alone(location, false)),
            Message::Copy(hash, copied),
            Message::Remove(hash, location),
            supply,
        ]
        .into_iter()
        .chain(flush)
        {
            assert_eq!(Message::decode(&message.encode()), message);
        }
        let grant = Grant { offsets: vec![Some(0), None], spare };
        assert_eq!(Grant::decode(&grant.encode()), grant);
    }
}
