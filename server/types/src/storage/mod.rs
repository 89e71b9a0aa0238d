//! The structures that collections are made of. Each lies in its key's slot while it is small, and
//! spreads over pages as it grows. Snapshots store their bytes, so every layout here is a file format.
//!
//! Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `varint` | numbers of 1 to 9 bytes |
//! | `block` | a sequence of byte strings, called cells, in one root or page |
//! | `element` | a client's string as a cell: as it is, as a number, or in pages of its own |
//! | `root` | opening and saving a collection's root |
//! | `integers` | a small set of integers |
//! | `table` | a hash table, for hashes, sets and the scores of sorted sets |
//! | `tree` | a B+tree with counts, for lists, streams and the order of sorted sets |

pub(crate) mod block;
pub(crate) mod element;
pub(crate) mod integers;
pub(crate) mod root;
pub(crate) mod table;
pub(crate) mod tree;
pub(crate) mod varint;
