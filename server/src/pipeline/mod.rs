//! Running a batch of one client's requests, with the replies in order.
//!
//! A keyless command runs alone, and so does any that comes before AUTH or after MULTI, may block, is a
//! script or has keyspace events. Commands with
//! keys run one after another for as long as none has to wait. From there on they run in
//! sub-batches, whose commands wait at the same time.
//!
//! Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `at_once` | runs commands that need not wait |
//! | `groups` | chooses a sub-batch's commands, and groups them by key |
//! | `held` | keeps the replies of commands that have run ahead of their turn |
//! | `replies` | puts a sub-batch's replies in order |
//! | `write_paths` | chooses which writes are forwarded, and which share a commit |
//! | `sub_batch` | runs a sub-batch's groups at the same time |
//! | `batch` | looks commands and keys up, and chooses how each command runs |

mod at_once;
mod batch;
mod groups;
mod held;
mod replies;
mod sub_batch;
mod write_paths;

pub(crate) use batch::{Outcome, run};
pub(crate) use held::HeldReplies;
