//! What this node stores for Raft: its vote, its log and the cluster state, all in the `membership`
//! file.
//!
//! | module | holds |
//! |---|---|
//! | `runtime` | Raft's runtime, which is part of its types |
//! | `stored` | the contents of the file |
//! | `old_formats` | reading the contents in the older formats |
//! | `file` | checking the file at the start, and replacing it after a change |

mod file;
mod old_formats;
mod runtime;
mod stored;

pub(crate) use file::Journal;
pub(crate) use stored::{Stored, Types};
