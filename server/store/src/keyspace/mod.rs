//! Operations on the whole keyspace.
//!
//! | file | holds |
//! |---|---|
//! | `listing` | finding the keys that have some hashes |
//! | `scan` | going through the keys, drawing one, and counting them |
//! | `dump` | reading this node's copy of a partition, for a snapshot |
//! | `restore` | writing the items of a snapshot |
//! | `pause` | holding back all writes |
//! | `flush` | dropping all keys |

mod dump;
mod flush;
mod listing;
mod pause;
mod restore;
mod scan;

pub use dump::DumpSink;
pub(crate) use dump::dump;
pub(crate) use flush::Flusher;
pub(crate) use listing::{Listed, Lister};
pub(crate) use pause::Pauser;
pub(crate) use restore::restore;
pub(crate) use scan::Scanner;
