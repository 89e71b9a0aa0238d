//! What the store does of its own accord: freeing memory, and restoring copies.
//!
//! | file | holds |
//! |---|---|
//! | `expiry` | deleting the keys that have expired |
//! | `eviction` | deleting the keys that were used least recently |
//! | `collection` | freeing the pages of values that are gone |
//! | `room` | trying a write again, once eviction or compaction has made room |
//! | `relocation`, `compaction` | moving slots, in order to join the holes of an arena |
//! | `release` | giving free memory back to the kernel |
//! | `index_transfer` | sending a joining node its index |
//! | `fill` | copying a partition to a new backup |

mod collection;
mod compaction;
mod eviction;
mod expiry;
mod fill;
mod index_transfer;
mod release;
mod relocation;
mod room;

pub(crate) use collection::Collector;
pub(crate) use compaction::Compactor;
pub(crate) use eviction::Evictor;
pub(crate) use expiry::Sweeper;
pub(crate) use fill::Filler;
pub(crate) use index_transfer::IndexSender;
pub(crate) use release::release_free_memory;
pub(crate) use relocation::Relocator;
pub(crate) use room::retry_with_room;
