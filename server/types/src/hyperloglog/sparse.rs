//! The sparse encoding: runs of registers that have the same rank, from the first register to the
//! last. Each number is stored less one.
//!
//! ```text
//! | 0 0 | length: 6 |                    up to 64 registers of rank 0
//! | 0 1 | length: 14, high bits first |  up to 16,384 registers of rank 0
//! | 1 | rank: 5 | length: 2 |            up to 4 registers of a rank from 1 to 32
//! ```
//!
//! The same registers can be cut into runs in many ways. To leave the bytes that Redis does, a
//! change splits one run, and then joins equal neighbours only for a few steps around it.

use std::ops::Range;

use super::error::Error;
use super::register::{REGISTERS, Register};

const RANKED_TAG: u8 = 0x80;
const LONG_TAG: u8 = 0x40;
const MAX_RANK: u8 = 32;
const MAX_RANKED_LENGTH: usize = 4;
const MAX_SHORT_LENGTH: usize = 64;
const JOIN_STEPS: usize = 5;

pub(super) const EMPTY: [u8; 2] = [0x7f, 0xff];

/// What came of offering a rank to a register.
pub(super) enum Offer {
    Raised,
    NotHigher,
    /// The rank is higher, but only the dense encoding has room for it.
    NoRoom,
}

pub(super) fn rank(body: &[u8], index: usize) -> Result<u8, Error> {
    Ok(find(body, 0, index)?.run.rank)
}

/// Calls `visit` with the registers and the rank of each run. Fails unless they cover all registers.
pub(super) fn for_each_run(
    mut body: &[u8],
    mut visit: impl FnMut(Range<usize>, u8),
) -> Result<(), Error> {
    let mut first = 0;
    while first < REGISTERS {
        let (run, bytes) = Run::decode(body)
            .filter(|(run, _)| first + run.length <= REGISTERS)
            .ok_or(Error::Corrupted)?;
        visit(first..first + run.length, run.rank);
        (first, body) = (first + run.length, &body[bytes..]);
    }
    if body.is_empty() { Ok(()) } else { Err(Error::Corrupted) }
}

/// The runs begin at `value[start]`, and `value` may grow to `max_bytes`.
pub(super) fn raise(
    value: &mut Vec<u8>,
    start: usize,
    max_bytes: usize,
    register: Register,
) -> Result<Offer, Error> {
    if register.rank > MAX_RANK {
        return Ok(Offer::NoRoom);
    }
    let Found { run, bytes, before, previous } = find(value, start, register.index)?;
    if run.rank >= register.rank {
        return Ok(Offer::NotHigher);
    }
    let parts = [
        Run { length: before, ..run },
        Run { length: 1, rank: register.rank },
        Run { length: run.length - before - 1, ..run },
    ];
    let encoded = parts.into_iter().flat_map(Run::encode);
    let growth = encoded.clone().count().saturating_sub(bytes.len());
    if growth > 0 && value.len() + growth > max_bytes {
        return Ok(Offer::NoRoom);
    }
    value.splice(bytes, encoded);
    join_from(value, previous);
    Ok(Offer::Raised)
}

#[derive(Clone, Copy)]
struct Run {
    rank: u8,
    length: usize,
}

impl Run {
    /// The first run, and how many bytes it takes.
    fn decode(bytes: &[u8]) -> Option<(Self, usize)> {
        let first = *bytes.first()?;
        let low_bits = usize::from(first & 0x3f);
        Some(if first & RANKED_TAG != 0 {
            (Self { rank: (first >> 2 & 0x1f) + 1, length: low_bits % 4 + 1 }, 1)
        } else if first & LONG_TAG != 0 {
            (Self { rank: 0, length: (low_bits << 8 | usize::from(*bytes.get(1)?)) + 1 }, 2)
        } else {
            (Self { rank: 0, length: low_bits + 1 }, 1)
        })
    }

    /// A run of no registers takes no bytes.
    fn encode(self) -> impl Iterator<Item = u8> + Clone {
        let [high, low] = (self.length.saturating_sub(1) as u16).to_be_bytes();
        let (bytes, count) = match (self.rank, self.length) {
            (_, 0) => ([0, 0], 0),
            (0, ..=MAX_SHORT_LENGTH) => ([low, 0], 1),
            (0, _) => ([LONG_TAG | high, low], 2),
            (rank, _) => ([RANKED_TAG | (rank - 1) << 2 | low, 0], 1),
        };
        bytes.into_iter().take(count)
    }

    fn joined_with(self, next: Self) -> Option<Self> {
        let length = self.length + next.length;
        (self.rank > 0 && self.rank == next.rank && length <= MAX_RANKED_LENGTH)
            .then_some(Self { length, ..self })
    }
}

/// The run that holds a register.
struct Found {
    run: Run,
    bytes: Range<usize>,
    /// How many of the run's registers come before that one.
    before: usize,
    /// The offset of the run before, or of this one if it is the first.
    previous: usize,
}

fn find(value: &[u8], start: usize, index: usize) -> Result<Found, Error> {
    let (mut previous, mut offset, mut before) = (start, start, index);
    while let Some((run, bytes)) = Run::decode(&value[offset..]) {
        if before < run.length {
            return Ok(Found { run, bytes: offset..offset + bytes, before, previous });
        }
        (previous, offset, before) = (offset, offset + bytes, before - run.length);
    }
    Err(Error::Corrupted)
}

/// Each step joins a run with the next, or else moves on to the next.
fn join_from(value: &mut Vec<u8>, mut offset: usize) {
    for _ in 0..JOIN_STEPS {
        let Some((run, bytes)) = Run::decode(&value[offset..]) else { return };
        match Run::decode(&value[offset + bytes..]).and_then(|(next, _)| run.joined_with(next)) {
            Some(joined) => drop(value.splice(offset..offset + 2, joined.encode())),
            None => offset += bytes,
        }
    }
}
