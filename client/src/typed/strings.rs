//! Strings, and keys of any type.

use std::time::Duration;

use super::pairs;
use crate::client::Client;
use crate::command::Command;
use crate::error::Error;
use crate::from_reply::FromReply;

impl Client {
    /// The key's value, such as a `Vec<u8>`, a `String` or an `i64`.
    pub async fn get<T: FromReply>(&mut self, key: impl AsRef<[u8]>) -> Result<Option<T>, Error> {
        self.query(&Command::new("GET").arg(key)).await
    }

    /// Several values, as of one moment.
    pub async fn get_many<T: FromReply>(
        &mut self,
        keys: &[impl AsRef<[u8]>],
    ) -> Result<Vec<Option<T>>, Error> {
        self.query(&Command::new("MGET").args(keys)).await
    }

    /// Sets a value with no expiry.
    pub async fn set(
        &mut self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        self.query(&Command::new("SET").arg(key).arg(value)).await
    }

    /// Sets a value that expires.
    pub async fn set_for(
        &mut self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        lifetime: Duration,
    ) -> Result<(), Error> {
        self.query(&Command::new("SET").arg(key).arg(value).args(["PX", &milliseconds(lifetime)]))
            .await
    }

    /// Sets a key unless it exists, and gives whether it did.
    pub async fn set_if_absent(
        &mut self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        lifetime: Option<Duration>,
    ) -> Result<bool, Error> {
        let expiry =
            lifetime.into_iter().flat_map(|lifetime| ["PX".into(), milliseconds(lifetime)]);
        self.query(&Command::new("SET").arg(key).arg(value).arg("NX").args(expiry)).await
    }

    /// Sets several keys atomically.
    pub async fn set_many(
        &mut self,
        pairs: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)],
    ) -> Result<(), Error> {
        self.query(&pairs::append(Command::new("MSET"), pairs)).await
    }

    /// Adds to an integer, which starts at zero, and gives the sum.
    pub async fn increment(&mut self, key: impl AsRef<[u8]>, amount: i64) -> Result<i64, Error> {
        self.query(&Command::new("INCRBY").arg(key).arg(amount.to_string())).await
    }

    /// Deletes keys atomically, and gives how many existed.
    pub async fn delete(&mut self, keys: &[impl AsRef<[u8]>]) -> Result<u64, Error> {
        self.query(&Command::new("DEL").args(keys)).await
    }

    /// Sets how long a key lives, and gives whether it exists.
    pub async fn expire(
        &mut self,
        key: impl AsRef<[u8]>,
        lifetime: Duration,
    ) -> Result<bool, Error> {
        self.query(&Command::new("PEXPIRE").arg(key).arg(milliseconds(lifetime))).await
    }

    /// Makes the next [`Client::transaction`] run only if none of these keys has changed.
    pub async fn watch(&mut self, keys: &[impl AsRef<[u8]>]) -> Result<(), Error> {
        self.query(&Command::new("WATCH").args(keys)).await
    }

    /// Forgets the watched keys.
    pub async fn unwatch(&mut self) -> Result<(), Error> {
        self.query(&Command::new("UNWATCH")).await
    }
}

/// Rounded up, since zero would mean "now".
fn milliseconds(lifetime: Duration) -> String {
    lifetime.as_nanos().div_ceil(1_000_000).to_string()
}
