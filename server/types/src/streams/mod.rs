//! Streams and their consumer groups. A stream is two trees: one of its entries,
//! and one of all that its groups keep.
//!
//! Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `error` | why a stream cannot take an operation |
//! | `id` | the ids of entries |
//! | `payload` | an entry's fields as bytes |
//! | `history` | what a stream remembers of its past, and how far behind that puts a group |
//! | `map` | a tree as an ordered map |
//! | `records` | groups, consumers and pending entries as that map's keys and values |
//! | `stream` | opening and saving the root |
//! | `entries` | adding, reading, deleting and trimming entries |
//! | `groups` | groups and their consumers |
//! | `pending` | listing and acknowledging the entries that were delivered |
//! | `delivery` | giving entries to consumers: new ones, their own again, and those of others |

mod delivery;
mod entries;
mod error;
mod groups;
mod history;
mod id;
mod map;
mod payload;
mod pending;
mod records;
mod stream;
#[cfg(test)]
mod tests;

pub use delivery::{Claim, Sweep};
pub use entries::{Threshold, Trim};
pub use error::StreamError;
pub use history::History;
pub use id::{Id, NewId};
pub use payload::Fields;
pub use records::{Consumer, ConsumerNumber, Group, Pending, Position};
pub use stream::Stream;
