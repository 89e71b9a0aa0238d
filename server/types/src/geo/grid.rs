//! The map as a grid. At depth `d` it has 2^d columns, from the west, and as many rows, from the
//! south. A cell's number takes its bits from the two in turn:
//!
//! ```text
//! bit  2d-1         2d-2          1           0
//!    | column[d-1] | row[d-1] | ... | column[0] | row[0] |
//! ```
//!
//! So the cells inside a larger one have consecutive numbers. A score is a number at depth 26.
//!
//! As in Redis, a point right on the eastern or northern limit is one column or row beyond the grid.

use std::ops::Range;

pub const MAX_LONGITUDE: f64 = 180.0;
/// Where the Web Mercator map ends.
pub const MAX_LATITUDE: f64 = 85.051_128_78;

pub(super) const MAX_DEPTH: u32 = 26;
pub(super) const LONGITUDES: Axis = Axis { limit: MAX_LONGITUDE };
pub(super) const LATITUDES: Axis = Axis { limit: MAX_LATITUDE };

/// The degrees from `-limit` to `limit`.
#[derive(Clone, Copy)]
pub(super) struct Axis {
    pub limit: f64,
}

impl Axis {
    pub fn contains(self, degrees: f64) -> bool {
        degrees.abs() <= self.limit
    }

    pub fn index_of(self, degrees: f64, depth: u32) -> u32 {
        ((degrees + self.limit) / (2.0 * self.limit) * f64::from(1 << depth)) as u32
    }

    pub fn span_of(self, index: u32, depth: u32) -> Range<f64> {
        let edge = |index| f64::from(index) / f64::from(1 << depth) * 2.0 * self.limit - self.limit;
        edge(index)..edge(index.wrapping_add(1))
    }

    pub fn middle_of(self, index: u32, depth: u32) -> f64 {
        let span = self.span_of(index, depth);
        ((span.start + span.end) / 2.0).clamp(-self.limit, self.limit)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Cell {
    pub column: u32,
    pub row: u32,
    pub depth: u32,
}

impl Cell {
    pub fn from_number(number: u64) -> Self {
        Self { column: even_bits(number >> 1), row: even_bits(number), depth: MAX_DEPTH }
    }

    pub fn number(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }

    /// The scores of the points in the cell.
    pub fn scores(self) -> Range<f64> {
        let score = |number: u64| (number << (2 * (MAX_DEPTH - self.depth))) as f64;
        score(self.number())..score(self.number() + 1)
    }

    pub fn longitudes(self) -> Range<f64> {
        LONGITUDES.span_of(self.column, self.depth)
    }

    pub fn latitudes(self) -> Range<f64> {
        LATITUDES.span_of(self.row, self.depth)
    }

    /// A step off the grid comes back in on the far side.
    pub fn moved(self, east: i32, north: i32) -> Self {
        let step = |index: u32, by| match by {
            0 => index,
            _ => index.wrapping_add_signed(by) % (1 << self.depth),
        };
        Self { column: step(self.column, east), row: step(self.row, north), ..self }
    }
}

/// Mask `k` has 2^k ones, then as many zeros, and so on.
const MASKS: [u64; 6] = [
    0x5555_5555_5555_5555,
    0x3333_3333_3333_3333,
    0x0f0f_0f0f_0f0f_0f0f,
    0x00ff_00ff_00ff_00ff,
    0x0000_ffff_0000_ffff,
    0x0000_0000_ffff_ffff,
];

/// Moves bit `n` to bit `2n`.
fn spread(index: u32) -> u64 {
    (0..5).rev().fold(index.into(), |bits, k| (bits | bits << (1 << k)) & MASKS[k])
}

/// Moves bit `2n` to bit `n`.
fn even_bits(number: u64) -> u32 {
    (0..5).fold(number & MASKS[0], |bits, k| (bits | bits >> (1 << k)) & MASKS[k + 1]) as u32
}
