//! A B+tree of cells, with counts in its inner nodes. A cell is found by its rank or, if the cells are
//! sorted, by a comparison.
//!
//! ```text
//! a tree:         | height: 1 byte | cells in all: varint, unless the height is 0 | the root's block |
//! an inner cell:  | child's page number, negated: 6 bytes | cells below it: 5 bytes | separator |
//! ```
//!
//! Each node is a [block](super::block). The root lies in the key's slot, so a tree of height 0 has no
//! page. No cell of a child sorts before its separator, and all cells of earlier children do. That of a
//! node's first child means nothing.
//!
//! | file | holds |
//! |---|---|
//! | `node` | a tree and its nodes, and how to read and edit one |
//! | `search` | finding and visiting cells |
//! | `balance` | splitting and merging nodes |
//! | `edit` | inserting, replacing and removing cells |

mod balance;
mod edit;
mod node;
mod search;

pub(crate) use node::{Order, Seek, Tree};
