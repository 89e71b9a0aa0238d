//! Commands on a string's bits: `bits`, and `bitfield`, which imports it.

mod bitfield;
mod bits;

pub(crate) use bitfield::{bitfield, bitfield_ro};
pub(crate) use bits::{bitcount, bitop, bitpos, getbit, setbit};
