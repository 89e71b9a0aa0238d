//! Membership, leases, placement and snapshots. This crate is internal to LocoKV: it may change in any release.

#![expect(missing_docs, reason = "internal: only what a name does not say is documented")]

mod config;
mod data_dir;
mod fatal;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod membership;
#[cfg(test)]
mod simulated;
mod snapshot;

pub use config::Config;
pub use fatal::Fatal;
pub use membership::{
    Ack, Coverage, EpochEvent, EpochEventSender, Health, Membership, NodeHealth, SaveError,
    Traffic, Unready,
};
