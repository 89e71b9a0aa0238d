//! The settings that stay as the node was started.

use std::time::Duration;

use locokv_types::Sizes;

/// They are copied out of the configuration, so that a command reads them with no call to the program.
#[derive(Clone, Copy)]
pub struct Settings {
    pub workers: usize,
    pub has_password: bool,
    /// How long a command may wait for other nodes.
    pub timeout: Duration,
    pub key_bytes: usize,
    pub value_bytes: usize,
    pub transaction_bytes: usize,
    /// No further command starts while a connection has this much output.
    pub output_bytes: usize,
    /// For all that the node holds on behalf of all its clients.
    pub client_bytes: usize,
    pub script_bytes: usize,
    /// When values get pages.
    pub sizes: &'static Sizes,
}
