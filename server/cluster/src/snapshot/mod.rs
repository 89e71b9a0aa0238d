//! Snapshot files: the keys of one node's partitions, as a save has found them.
//!
//! | module | holds |
//! |---|---|
//! | `format` | the layout of a file |
//! | `reader` | reading a file, which may be damaged |
//! | `writer` | writing a file |
//! | `files` | checking, listing and removing the files in this node's directory |

mod files;
mod format;
mod reader;
#[cfg(test)]
mod tests;
mod writer;

pub(crate) use files::{FileSizes, check_all, open, prune, unlisted};
pub(crate) use format::Header;
pub(crate) use reader::Block;
#[cfg(any(test, fuzzing))]
pub(crate) use reader::Reader;
pub(crate) use writer::Writer;
