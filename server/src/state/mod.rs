//! What all of a node's threads share: the open connections in `clients`, and everything else in
//! `shared`, which imports it.

mod clients;
mod shared;

pub(crate) use clients::{Client, Clients, Registration};
pub(crate) use shared::Shared;
