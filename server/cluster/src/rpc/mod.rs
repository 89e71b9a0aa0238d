//! Requests from one node to another. `membership::rpc_server` answers them.
//!
//! | module | holds |
//! |---|---|
//! | `messages` | each request, as it is sent |
//! | `client` | sending one, and waiting for its answer while the peer is heard |

mod client;
mod messages;

pub(crate) use client::RpcClient;
#[cfg(any(test, fuzzing))]
pub(crate) use messages::reencode;
pub use messages::{Coverage, SaveError};
pub(crate) use messages::{RaftMessage, RaftRequest, Request, Step, StepOutput, StepResult};
