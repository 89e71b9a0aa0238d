//! Operations on the whole keyspace.
//!
//! | file | holds |
//! |---|---|
//! | `listing` | finding the keys that have some hashes |
//! | `scan` | going through the keys, drawing one, and counting them |
//! | `dump` | reading this node's copy of a partition, for a snapshot |
//! | `flush` | dropping all keys |

mod dump;
mod flush;
mod listing;
mod scan;

pub(crate) use dump::for_each_item;
pub(crate) use flush::Flusher;
pub(crate) use listing::Lister;
pub(crate) use scan::Scanner;
