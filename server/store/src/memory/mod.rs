//! The arenas: the memory that holds slots. Each node manages the free space of its own.
//!
//! | file | holds |
//! |---|---|
//! | `arena` | which parts of this node's arena are free |
//! | `marks`, `reclaim` | freeing what an epoch change or a flush has leaked |
//! | `demand` | how large a hole compaction should make |
//! | `arenas` | addresses in all arenas, and grants from this node's |

mod arena;
mod arenas;
mod demand;
mod marks;
mod reclaim;

pub(crate) use arena::Arena;
pub(crate) use arenas::Arenas;
pub(crate) use reclaim::Reclaimer;
