//! The set that names a database's half-written keys.
//!
//! A large key is written in place, since renaming a finished copy would need twice its room. Each
//! of its pieces adds its name to this set in the same transaction, and the name is removed once
//! the key is whole. So however an import ends, the next one can tell such a key from a whole one.

use std::collections::BTreeSet;

use locokv_client::{Client, Command, Error};

use super::bytes::Bytes;

pub const KEY: &str = "locokv-cli:unfinished";

/// The refusals of a server that no import can have left the set on.
const NO_SUCH_SET: [&str; 5] = ["ERR unknown command", "WRONGTYPE ", "MOVED ", "ASK ", "NOPERM "];

/// The half-written keys of the selected database.
pub async fn list(client: &mut Client) -> Result<BTreeSet<Bytes>, Error> {
    match client.set_members(KEY).await {
        Err(Error::Refused(text)) if NO_SUCH_SET.iter().any(|start| text.starts_with(start)) => {
            Ok(BTreeSet::new())
        }
        keys => keys.map(BTreeSet::from_iter),
    }
}

pub fn mark(key: &Bytes) -> Command {
    Command::new("SADD").arg(KEY).arg(key)
}

pub fn unmark(key: &Bytes) -> Command {
    Command::new("SREM").arg(KEY).arg(key)
}
