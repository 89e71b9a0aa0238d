//! Lists.

use crate::client::Client;
use crate::command::Command;
use crate::error::Error;
use crate::from_reply::FromReply;

impl Client {
    /// Puts each element in turn before the first, and gives the list's length.
    pub async fn list_push_front(
        &mut self,
        key: impl AsRef<[u8]>,
        elements: &[impl AsRef<[u8]>],
    ) -> Result<u64, Error> {
        self.query(&Command::new("LPUSH").arg(key).args(elements)).await
    }

    /// Appends elements, and gives the list's length.
    pub async fn list_push_back(
        &mut self,
        key: impl AsRef<[u8]>,
        elements: &[impl AsRef<[u8]>],
    ) -> Result<u64, Error> {
        self.query(&Command::new("RPUSH").arg(key).args(elements)).await
    }

    /// Removes the first element, and gives it.
    pub async fn list_pop_front<T: FromReply>(
        &mut self,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<T>, Error> {
        self.query(&Command::new("LPOP").arg(key)).await
    }

    /// Removes the last element, and gives it.
    pub async fn list_pop_back<T: FromReply>(
        &mut self,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<T>, Error> {
        self.query(&Command::new("RPOP").arg(key)).await
    }

    /// The elements from index `first` to `last`, both included. The list's last element is also -1.
    pub async fn list_range<T: FromReply>(
        &mut self,
        key: impl AsRef<[u8]>,
        first: i64,
        last: i64,
    ) -> Result<Vec<T>, Error> {
        self.query(&Command::new("LRANGE").arg(key).args([first.to_string(), last.to_string()]))
            .await
    }
}
