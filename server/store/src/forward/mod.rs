//! Running a write on its key's primary, where its lock and its slot are.
//!
//! The worker that has the write, its *origin*, sends it to the worker of the primary that the key's
//! lock chooses. That one runs the [write protocol](crate::write), on all that has come in one turn
//! together. So a hot key's writes from all nodes share one commit, and each backup gets one message.
//!
//! The store does not know what a command means. It carries bytes to an [`Executor`], and bytes back.
//! The primary may *decline* any write that it has not committed, and does so with whatever is
//! unusual. The origin then makes the write itself, one-sided, and so meets any error at first hand.
//!
//! | file | holds |
//! |---|---|
//! | `job` | a write that a primary has accepted, and running its command |
//! | `turn` | the jobs that run together, grouped by key |
//! | `waiters` | the jobs whose locks were not free |
//! | `overdue` | responding to requests whose time is up |
//! | `combiner` | the primary's side: committing many writes together |
//! | `link` | one worker's dealings with another, and why a write never runs after it was given up |
//! | `forwarder` | the origin's side: which writes are forwarded, and to whom |

mod combiner;
mod forwarder;
mod job;
mod link;
mod overdue;
mod turn;
mod waiters;

pub(crate) use combiner::Combiner;
pub(crate) use forwarder::Forwarder;
pub use forwarder::{Answer, Answers, Forwarded};
pub use job::{Executor, MAX_FORWARDED_BYTES, MAX_REPLY_BYTES};
