//! What Redis's data types do to their values. This crate is internal to LocoKV: it may change in any
//! release.
//!
//! A type's logic works on a key's [`Entry`](locokv_store::Entry): its root and its pages. Nothing here
//! does I/O, parses a command's arguments or writes a reply.
//!
//! Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `error` | why a value cannot take an operation |
//! | `sizes` | when a value gets pages, and how large those are |
//! | `names` | what Redis calls the types and their encodings |
//! | `storage` | the hash table and the tree that collections are made of |
//! | [`strings`] | ranges, edits, integers and floats, and LCS |
//! | [`scores`] | reading doubles as Redis does |
//! | [`bitmaps`] | strings as arrays of bits |
//! | [`hashes`], [`lists`], [`sets`], [`sorted_sets`] | those types |
//! | [`hyperloglog`], [`geo`] | what is kept in strings and in sorted sets for those commands |
//! | [`streams`] | streams and their consumer groups |

#![expect(missing_docs, reason = "internal: only what a name does not say is documented")]

pub mod bitmaps;
mod error;
pub mod geo;
pub mod hashes;
pub mod hyperloglog;
pub mod lists;
mod names;
pub mod scores;
pub mod sets;
mod sizes;
pub mod sorted_sets;
mod storage;
pub mod streams;
pub mod strings;

pub use error::{Error, Result};
pub use names::{encoding_name, type_name};
pub use sizes::Sizes;
pub use storage::root::check_type;
