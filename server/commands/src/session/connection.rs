//! What commands need of a client's connection, whether it is their own or another thread's.

use std::fmt;
use std::time::Instant;

use locokv_resp::Protocol;
use locokv_store::Database;
use parking_lot::Mutex;

use super::unblocker::Unblocker;

/// It is displayed as its line of CLIENT LIST.
pub trait Connection: fmt::Display {
    fn id(&self) -> u64;

    fn address(&self) -> &str;

    fn local_address(&self) -> &str;

    fn labels(&self) -> &Mutex<Labels>;

    fn unblocker(&self) -> &Unblocker;

    fn activity(&self) -> Activity;

    /// Brings its line of CLIENT LIST up to date.
    fn set_activity(&self, activity: Activity);

    /// Closes it without sending its remaining replies.
    fn kill(&self);
}

/// What a client has said about itself.
#[derive(Default)]
pub struct Labels {
    pub name: String,
    pub library: String,
    pub library_version: String,
}

/// A session's state as of its last command.
#[derive(Clone, Copy)]
pub struct Activity {
    pub at: Instant,
    pub command: Option<&'static str>,
    pub database: Database,
    pub protocol: Protocol,
    /// How many commands MULTI has queued.
    pub queued: Option<usize>,
    /// How many channels, patterns and shard channels it has subscribed to.
    pub subscriptions: [usize; 3],
    pub is_monitor: bool,
    /// CLIENT NO-EVICT.
    pub is_protected: bool,
}

impl Activity {
    /// That of a new connection.
    pub fn new(at: Instant) -> Self {
        Self {
            at,
            command: None,
            database: Database::default(),
            protocol: Protocol::Resp2,
            queued: None,
            subscriptions: [0; 3],
            is_monitor: false,
            is_protected: false,
        }
    }

    pub fn is_subscribed(&self) -> bool {
        self.subscriptions != [0; 3]
    }
}
