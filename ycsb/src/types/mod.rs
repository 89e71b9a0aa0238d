//! The workloads on hashes, sets, sorted sets, lists, streams and parts of strings.
//!
//! | module | job |
//! |---|---|
//! | `member` | members and scores that can be checked on their own |
//! | `request` | writing a command |
//! | `reply` | what a command must answer |
//! | `prefill` | the commands that build a key |
//! | `measured` | each workload's commands |
//! | `script` | the order of one connection's commands |

mod measured;
mod member;
mod prefill;
mod reply;
mod request;
mod script;

pub use prefill::commands_a_key;
pub use script::Script;
