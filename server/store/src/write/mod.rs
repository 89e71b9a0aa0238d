//! Writing keys.
//!
//! | file | holds |
//! |---|---|
//! | `handover` | the value that a write hands to the next holder of its lock |
//! | `contention` | the locks that were lately contended |
//! | `locks` | the ways to take the locks of keys |
//! | `in_place` | the commit of an overwrite that has no backup |
//! | `planning` | from a changed entry to the mutations of its slots |
//! | `protocol` | the write protocol: its steps, and their order |
//! | `one`, `many`, `batch` | the three kinds of write that run it |
//! | `at_once` | its steps for overwrites whose primary this CPU reaches |
//! | `locked_read` | its steps for a reader that needs the lock |
//! | `growing` | its steps for a write that learns of more keys as it decides |
//! | `paged_read` | a read that may wait for pages, and takes the locks if it must |

mod at_once;
mod batch;
mod contention;
mod growing;
mod handover;
mod in_place;
mod locked_read;
mod locks;
mod many;
mod one;
mod paged_read;
mod planning;
mod protocol;

pub(crate) use at_once::{Offered, Overwrites, write_at_once};
pub(crate) use batch::write_each;
pub(crate) use growing::GrowingWrite;
pub(crate) use locked_read::read_locked;
pub(crate) use locks::Locks;
pub(crate) use many::{delete_expired, write_many};
pub(crate) use one::write_one;
pub(crate) use paged_read::read_with_pages;
pub(crate) use protocol::Writer;
