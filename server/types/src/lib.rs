//! What Redis's data types do to their values, as pure functions over bytes. This crate is internal
//! to LocoKV: it may change in any release.
//!
//! Nothing here does I/O, parses a command's arguments or writes a reply. Each data type has a
//! folder, so a new one such as `hashes` or `lists` is a new folder and a new row here.
//!
//! Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `error` | why a value cannot take an operation |
//! | [`strings`] | ranges, edits, integers and floats, LCS and encodings |
//! | [`bitmaps`] | strings as arrays of bits |

#![expect(missing_docs, reason = "internal: only what a name does not say is documented")]

pub mod bitmaps;
mod error;
pub mod strings;

pub use error::Error;
