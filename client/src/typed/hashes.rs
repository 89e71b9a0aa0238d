//! Hashes.

use super::pairs;
use crate::client::Client;
use crate::command::Command;
use crate::error::Error;
use crate::from_reply::FromReply;

impl Client {
    /// A field's value.
    pub async fn hash_get<T: FromReply>(
        &mut self,
        key: impl AsRef<[u8]>,
        field: impl AsRef<[u8]>,
    ) -> Result<Option<T>, Error> {
        self.query(&Command::new("HGET").arg(key).arg(field)).await
    }

    /// All fields with their values, in no particular order.
    pub async fn hash_get_all<Field: FromReply, Value: FromReply>(
        &mut self,
        key: impl AsRef<[u8]>,
    ) -> Result<Vec<(Field, Value)>, Error> {
        pairs::parse(self.query(&Command::new("HGETALL").arg(key)).await?)
    }

    /// Sets fields, and gives how many are new.
    pub async fn hash_set(
        &mut self,
        key: impl AsRef<[u8]>,
        fields: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)],
    ) -> Result<u64, Error> {
        self.query(&pairs::append(Command::new("HSET").arg(key), fields)).await
    }

    /// Adds to a field's integer, which starts at zero, and gives the sum.
    pub async fn hash_increment(
        &mut self,
        key: impl AsRef<[u8]>,
        field: impl AsRef<[u8]>,
        amount: i64,
    ) -> Result<i64, Error> {
        self.query(&Command::new("HINCRBY").arg(key).arg(field).arg(amount.to_string())).await
    }

    /// Removes fields, and gives how many existed.
    pub async fn hash_remove(
        &mut self,
        key: impl AsRef<[u8]>,
        fields: &[impl AsRef<[u8]>],
    ) -> Result<u64, Error> {
        self.query(&Command::new("HDEL").arg(key).args(fields)).await
    }
}
