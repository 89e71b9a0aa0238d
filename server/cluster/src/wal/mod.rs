//! This node's write-ahead log on disk. The store makes its entries and cuts, and the view says which of them count.
//!
//! | module | holds |
//! |---|---|
//! | `format` | the layout of a segment |
//! | `reader` | reading a segment, which may be torn or damaged |
//! | `segments` | what the segments hold between them, checking that, and which are no longer needed |
//! | `writer` | appending to the log, and starting anew after a failure |
//! | `room` | what the log leaves free for the next snapshot |
//! | `log` | [`Wal`], which the node's threads share |
//! | `replay` | making partitions again from a snapshot and the log |

mod format;
mod log;
mod reader;
mod replay;
mod room;
mod segments;
#[cfg(test)]
mod tests;
mod writer;

pub(crate) use format::number_of;
#[cfg(any(test, fuzzing))]
pub(crate) use format::{BlockHead, Header, encode_block, encode_header};
pub(crate) use log::{Wal, sizes_to_log};
#[cfg(any(test, fuzzing))]
pub(crate) use reader::{Entries, Reader};
pub(crate) use replay::{Destination, Replay};
