//! What commands need of the node that runs them.

use std::sync::Arc;

use locokv_cluster::Membership;

use super::connection::Connection;

/// The release of Redis whose replies these follow. Clients choose their behaviour by it.
pub const REDIS_VERSION: &str = "7.0.0";

pub trait Node {
    fn membership(&self) -> &Arc<Membership>;

    /// The open connections, oldest first.
    fn connections(&self) -> Vec<Arc<dyn Connection>>;

    /// Any password is accepted if none is configured.
    fn accepts_password(&self, password: &[u8]) -> bool;

    /// The fixed settings that CONFIG GET shows, under Redis's names.
    fn redis_config(&self) -> Vec<(&'static str, String)>;

    /// The text of INFO. `is_shown` is given each section's name, and whether it is a default one.
    fn info(&self, is_shown: &dyn Fn(&str, bool) -> bool) -> String;

    /// Has INFO count from now.
    fn reset_statistics(&self);

    /// Before the first save, this is the time at which the node started, as in Redis.
    fn last_save_unix_seconds(&self) -> u64;

    /// Asks the node to stop, and returns at once.
    fn shut_down(&self, manner: Shutdown);
}

/// How a client has asked the node to stop.
#[derive(Clone, Copy)]
pub enum Shutdown {
    /// As on SIGTERM.
    Graceful,
    /// As on a second SIGTERM.
    Fast,
    /// With no hand-over and no save.
    Immediate,
}
