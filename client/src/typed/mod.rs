//! The common commands, with their types. [`Client::query`](crate::Client::query) runs any other.

mod hashes;
mod lists;
mod pairs;
mod sets;
mod sorted_sets;
mod streams;
mod strings;

pub use streams::StreamEntry;
