//! What this node stores for Raft: its vote, its log and the cluster state, all in the `membership`
//! file.
//!
//! | module | holds |
//! |---|---|
//! | `stored` | the contents of the file |
//! | `format_1` | reading the contents in the older format |
//! | `file` | checking the file at the start, and replacing it after a change |

mod file;
mod format_1;
mod stored;

pub(crate) use file::Journal;
pub(crate) use stored::{Stored, Types};
