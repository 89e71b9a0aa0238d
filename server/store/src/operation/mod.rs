//! What every operation is made of, whether it reads or writes.
//!
//! | file | holds |
//! |---|---|
//! | `paged` | the changes to a value that has pages |
//! | `key`, `entry` | a key, and its value as the caller sees and changes it |
//! | `list` | something for each key of a write, at no cost if there is one |
//! | `watch` | noticing a write without a lock |
//! | `context` | the node and the thread, and whether they may serve |
//! | `gate_guard` | the proof that an operation is inside the gate |
//! | `deadline`, `progress` | when a caller stops waiting, and what it is told then |
//! | `unstoppable` | work that goes on after that |

mod context;
mod deadline;
mod entry;
mod gate_guard;
mod key;
mod list;
mod paged;
mod progress;
mod unstoppable;
mod watch;

pub(crate) use context::Context;
pub(crate) use deadline::Deadline;
pub(crate) use entry::Found;
pub use entry::{Change, Entries, Entry};
pub(crate) use gate_guard::GateGuard;
pub(crate) use key::KeySet;
pub use key::{Key, Use};
pub(crate) use list::{Count, List, Several, Single};
pub use paged::PagedChange;
pub(crate) use paged::{PageChange, Stored, StoredPage};
pub(crate) use progress::{Progress, Stage};
pub(crate) use unstoppable::Protocols;
pub use watch::Watch;
