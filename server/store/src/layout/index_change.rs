//! An entry of an index log: a slot that has come or gone.
//!
//! ```text
//! | lap | hash | is volatile | is removal |     four words, each with the lap's bit on top
//! | lap | the primary's location          |
//! | lap | the first backup's offset       |
//! | lap | the second backup's offset      |
//! ```
//!
//! A log starts as zeros, and the bit is set in its first lap, clear in the second, and so on. Each lap writes every
//! word. So an entry is whole once all four have the bit of its lap, in whatever order they have landed.

use super::key_hash::KeyHash;
use super::location::{Location, Slots};
use super::words::WORD;

const LAP_BIT: u64 = 1 << 63;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IndexChange {
    Add(KeyHash, Slots),
    /// Forget the slot whose primary is here.
    Remove(KeyHash, Location),
}

impl IndexChange {
    pub const BYTES: usize = 4 * WORD;

    #[inline]
    pub fn hash(&self) -> KeyHash {
        let (Self::Add(hash, _) | Self::Remove(hash, _)) = *self;
        hash
    }

    #[inline]
    pub fn encode(&self, lap: u64) -> [[u8; WORD]; 4] {
        let words = match *self {
            Self::Add(hash, Slots { primary, backups: [first, second], is_volatile }) => {
                [hash.bits() << 2 | u64::from(is_volatile) << 1, primary.bits(), first, second]
            }
            Self::Remove(hash, location) => [hash.bits() << 2 | 1, location.bits(), 0, 0],
        };
        words.map(|word| (word | bit_of(lap)).to_ne_bytes())
    }

    /// Whether an entry that starts with `word` may be of this lap.
    #[inline]
    pub fn has_begun(word: u64, lap: u64) -> bool {
        word & LAP_BIT == bit_of(lap)
    }

    /// `None` unless all of it is of this lap.
    #[inline]
    pub fn decode(entry: &[[u8; WORD]; 4], lap: u64) -> Option<Self> {
        let words = entry.map(|word| u64::from_ne_bytes(word) ^ bit_of(lap));
        let [head, primary, first, second] = words;
        let (hash, primary) = (KeyHash::from_bits(head >> 2), Location::from_bits(primary));
        words.iter().all(|word| word & LAP_BIT == 0).then_some(match head & 1 {
            0 => Self::Add(
                hash,
                Slots { primary, backups: [first, second], is_volatile: head & 2 != 0 },
            ),
            _ => Self::Remove(hash, primary),
        })
    }
}

#[inline]
fn bit_of(lap: u64) -> u64 {
    !lap << 63
}

#[test]
fn an_entry_is_read_only_when_all_its_words_are_of_its_lap() {
    let (hash, primary) = (KeyHash::from_bits(u64::MAX), Location::from_bits((1 << 48) - 1));
    let added = Slots { primary, backups: [Slots::LACKING, 5], is_volatile: true };
    let changes = [IndexChange::Add(hash, added), IndexChange::Remove(hash, primary)];
    assert_eq!(IndexChange::decode(&[[0; WORD]; 4], 0), None, "a new log's");
    for (lap, change) in (1..4).flat_map(|lap| changes.map(|change| (lap, change))) {
        assert_eq!(IndexChange::decode(&change.encode(lap), lap), Some(change));
        for stale in 0..4 {
            let mut torn = change.encode(lap);
            torn[stale] = change.encode(lap - 1)[stale];
            assert_eq!(IndexChange::decode(&torn, lap), None);
        }
    }
}
