//! Sets.

use crate::client::Client;
use crate::command::Command;
use crate::error::Error;
use crate::from_reply::FromReply;

impl Client {
    /// Adds members to a set, and gives how many are new.
    pub async fn set_add(
        &mut self,
        key: impl AsRef<[u8]>,
        members: &[impl AsRef<[u8]>],
    ) -> Result<u64, Error> {
        self.query(&Command::new("SADD").arg(key).args(members)).await
    }

    /// Removes members from a set, and gives how many it had.
    pub async fn set_remove(
        &mut self,
        key: impl AsRef<[u8]>,
        members: &[impl AsRef<[u8]>],
    ) -> Result<u64, Error> {
        self.query(&Command::new("SREM").arg(key).args(members)).await
    }

    /// Whether a set has this member.
    pub async fn set_contains(
        &mut self,
        key: impl AsRef<[u8]>,
        member: impl AsRef<[u8]>,
    ) -> Result<bool, Error> {
        self.query(&Command::new("SISMEMBER").arg(key).arg(member)).await
    }

    /// All members of a set, in no particular order.
    pub async fn set_members<T: FromReply>(
        &mut self,
        key: impl AsRef<[u8]>,
    ) -> Result<Vec<T>, Error> {
        self.query(&Command::new("SMEMBERS").arg(key)).await
    }
}
