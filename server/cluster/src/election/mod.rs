//! Electing a leader, and what the leader does. Both run in one task on the `raft` thread.
//!
//! | module | holds |
//! |---|---|
//! | `connectivity` | which nodes can stay members when links fail |
//! | `leader` | proposing the next view, and starting the saves that are due |
//! | `elector` | joining a Raft group, campaigning, and keeping one voter for each node |

mod connectivity;
mod elector;
mod leader;

pub(crate) use elector::Elector;
pub(crate) use leader::Leader;
