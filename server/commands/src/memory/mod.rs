//! Clients' memory. `budget` enforces the limit on it, and `cost` says how much a command needs.
//! Neither imports the other.

mod budget;
mod cost;

pub use budget::{Budget, Reservation};
pub(crate) use budget::{ClientMemory, SMALL_BYTES};
pub(crate) use cost::READ_KEY_BYTES;
pub use cost::{ARGUMENT_BYTES, CommitCost, MAX_LOAD_BYTES, SLACK_BYTES, load_bytes};
