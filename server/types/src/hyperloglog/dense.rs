//! The dense encoding: six bits for each register. Three bytes, read as a little-endian number,
//! hold four registers.
//!
//! ```text
//! bit 23      18 17      12 11       6 5        0
//!    |  fourth  |  third   |  second  |  first   |
//! ```

use super::register::{REGISTERS, Register};

const RANK_BITS: usize = 6;
const RANK_MASK: u32 = (1 << RANK_BITS) - 1;
const GROUP_BYTES: usize = 3;
const GROUP_REGISTERS: usize = 4;

pub(super) const BYTES: usize = REGISTERS / GROUP_REGISTERS * GROUP_BYTES;

pub(super) fn rank(body: &[u8], index: usize) -> u8 {
    let (group, shift) = place_of(index);
    (word_of(body.as_chunks().0[group]) >> shift & RANK_MASK) as u8
}

/// The rank of each register in turn.
pub(super) fn ranks(body: &[u8]) -> impl Iterator<Item = u8> {
    body.as_chunks().0.iter().flat_map(|&group| {
        [0, 1, 2, 3].map(|place| (word_of(group) >> (place * RANK_BITS) & RANK_MASK) as u8)
    })
}

/// Whether the register held a lower rank.
pub(super) fn raise(body: &mut [u8], register: Register) -> bool {
    let is_higher = register.rank > rank(body, register.index);
    if is_higher {
        let (group, shift) = place_of(register.index);
        let group = &mut body.as_chunks_mut().0[group];
        let word = word_of(*group) & !(RANK_MASK << shift) | u32::from(register.rank) << shift;
        group.copy_from_slice(&word.to_le_bytes()[..GROUP_BYTES]);
    }
    is_higher
}

/// A register's group, and its lowest bit there.
fn place_of(index: usize) -> (usize, usize) {
    (index / GROUP_REGISTERS, index % GROUP_REGISTERS * RANK_BITS)
}

fn word_of([low, middle, high]: [u8; GROUP_BYTES]) -> u32 {
    u32::from_le_bytes([low, middle, high, 0])
}
