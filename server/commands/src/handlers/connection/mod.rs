//! Commands about connections: `clients` for CLIENT, and `own`, which imports it, for the rest.

pub(crate) mod clients;
mod own;

pub(crate) use own::{any_node_serves, auth, echo, hello, ping, quit, reset, select};
