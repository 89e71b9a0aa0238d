//! The arenas: the memory that holds slots. Each node manages the free space of its own.
//!
//! | file | holds |
//! |---|---|
//! | `arena` | which parts of this node's arena are free |
//! | `demand` | how large a hole compaction should make |
//! | `arenas` | addresses in all arenas, and grants from this node's |

mod arena;
mod arenas;
mod demand;

pub(crate) use arena::Arena;
pub(crate) use arenas::Arenas;
