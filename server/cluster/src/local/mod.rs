//! What this node knows of itself and its peers. All its threads share that under one lock.
//!
//! | module | holds |
//! |---|---|
//! | `local_state` | the data: this node's status, each peer's, and the newest cluster state |
//! | `leases` | the rules for granting and holding a lease |
//! | `shared` | the lock, and waking those who wait for a change |
//! | `gauges` | the figures in this node's status that have to be measured |

mod gauges;
mod leases;
mod local_state;
mod shared;

pub(crate) use gauges::Gauges;
pub(crate) use local_state::{LocalState, StepDown};
pub(crate) use shared::SharedState;
