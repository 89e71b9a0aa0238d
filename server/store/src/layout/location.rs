//! Where a slot is, and how large.

use loco_core::NodeId;

use super::placement::MAX_BACKUPS;
use super::words::WORD;

const OFFSET_BITS: u32 = 38;
pub(crate) const MAX_ARENA_BYTES: u64 = (WORD as u64) << OFFSET_BITS;

/// A slot's size: a floating-point number of words with a 5-bit fraction, so at most 3% is wasted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Size(u16);

/// Where a slot is in its node's arena: `| size: 10 bits | offset in words: 38 bits |`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Location(u64);

/// Where the copies of a key are: a column for each replica of its partition, the primary first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slots {
    pub primary: Location,
    /// Offsets in words, or [`Slots::LACKING`]. All copies have one size.
    pub backups: [u64; MAX_BACKUPS],
    /// Whether they hold an expiry. The index says so, and a key that gains or loses one moves.
    pub is_volatile: bool,
}

impl Size {
    /// The smallest size that holds `bytes`.
    #[inline]
    pub fn holding(bytes: usize) -> Self {
        let words = bytes.div_ceil(WORD);
        let exponent = (words | 32).ilog2() - 5;
        Self((exponent as usize * 32 + words.div_ceil(1 << exponent)) as u16)
    }

    #[inline]
    pub fn bytes(self) -> usize {
        match usize::from(self.0) {
            words @ ..64 => words * WORD,
            bits => ((32 + bits % 32) << (bits / 32 - 1)) * WORD,
        }
    }
}

impl Location {
    #[inline]
    pub fn new(offset: u64, size: Size) -> Self {
        Self(u64::from(size.0) << OFFSET_BITS | (offset / WORD as u64))
    }

    #[inline]
    pub fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    #[inline]
    pub fn bits(self) -> u64 {
        self.0
    }

    #[inline]
    pub fn offset(self) -> u64 {
        self.0 % (1 << OFFSET_BITS) * WORD as u64
    }

    #[inline]
    pub fn size(self) -> Size {
        Size((self.0 >> OFFSET_BITS) as u16)
    }

    #[inline]
    pub fn capacity(self) -> usize {
        self.size().bytes()
    }
}

impl Slots {
    /// Stands for a copy that has not been made.
    pub const LACKING: u64 = (1 << 40) - 1;

    #[inline]
    pub fn alone(primary: Location, is_volatile: bool) -> Self {
        Self { primary, backups: [Self::LACKING; MAX_BACKUPS], is_volatile }
    }

    /// `None` if the first is lacking.
    pub fn from_columns(
        mut columns: impl Iterator<Item = Option<Location>>,
        is_volatile: bool,
    ) -> Option<Self> {
        let mut slots = Self::alone(columns.next()??, is_volatile);
        for (rank, location) in (1..).zip(columns) {
            location.into_iter().for_each(|location| slots.set_column(rank, location));
        }
        Some(slots)
    }

    #[inline]
    pub fn column(&self, rank: usize) -> Option<Location> {
        let Some(backup) = rank.checked_sub(1) else { return Some(self.primary) };
        let words = Some(self.backups[backup]).filter(|&words| words != Self::LACKING)?;
        Some(Location::new(words * WORD as u64, self.primary.size()))
    }

    #[inline]
    pub fn set_column(&mut self, rank: usize, location: Location) {
        self.backups[rank - 1] = location.offset() / WORD as u64;
    }

    /// The copies that exist, given the node of each column.
    #[inline]
    pub fn on(self, nodes: &[NodeId]) -> impl Iterator<Item = (NodeId, Location)> {
        nodes.iter().enumerate().filter_map(move |(rank, &node)| Some((node, self.column(rank)?)))
    }
}

#[test]
fn a_size_holds_its_bytes_and_wastes_little() {
    locokv_testing::check((24..4096usize, 0..18u32), |(base, shift)| {
        let bytes = (base << shift).next_multiple_of(WORD);
        let location = Location::new(MAX_ARENA_BYTES - 8, Size::holding(bytes));
        assert!((bytes..=bytes + bytes / 32).contains(&location.capacity()));
        assert_eq!((location.offset(), location.bits() >> 48), (MAX_ARENA_BYTES - 8, 0));
    });
}
