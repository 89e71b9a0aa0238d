//! What the tests of several crates share. This crate is internal to LocoKV, and no program links it.

#![expect(missing_docs, reason = "internal: only what a name does not say is documented")]

pub mod history;
mod seeds;

pub use seeds::{check, seed, with_effort};
