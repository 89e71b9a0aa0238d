//! What the program calls, on top of all other parts.
//!
//! | module | holds |
//! |---|---|
//! | `rpc_server` | handing each peer's requests to the part that answers them |
//! | `health` | the figures for INFO, metrics and `/readyz` |
//! | `leave` | leaving the cluster on purpose |
//! | `facade` | `Membership`, which builds the parts, starts their threads and forwards calls to them |

mod facade;
mod health;
mod leave;
mod rpc_server;

pub use facade::Membership;
pub use health::{Health, NodeHealth, Unready};
