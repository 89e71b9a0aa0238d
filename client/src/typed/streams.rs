//! Streams and their consumer groups.

use super::pairs;
use crate::client::Client;
use crate::command::Command;
use crate::error::Error;
use crate::from_reply::FromReply;
use crate::reply::Reply;

/// An entry of a stream.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StreamEntry<Field, Value> {
    /// Such as `1800000000000-0`.
    pub id: String,
    /// In the order in which they were given. Empty for a pending entry that has been deleted.
    pub fields: Vec<(Field, Value)>,
}

impl<Field: FromReply, Value: FromReply> FromReply for StreamEntry<Field, Value> {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        let (id, fields): (_, Option<_>) = reply.parse()?;
        Ok(Self { id, fields: pairs::parse(fields.unwrap_or_default())? })
    }
}

impl Client {
    /// Appends an entry, and gives the ID that the server chose.
    pub async fn stream_add(
        &mut self,
        key: impl AsRef<[u8]>,
        fields: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)],
    ) -> Result<String, Error> {
        self.query(&pairs::append(Command::new("XADD").arg(key).arg("*"), fields)).await
    }

    /// Up to `count` entries from ID `first` to `last`, both included. `-` and `+` are the stream's
    /// ends, and `(` before an ID leaves that ID out.
    pub async fn stream_range<Field: FromReply, Value: FromReply>(
        &mut self,
        key: impl AsRef<[u8]>,
        first: &str,
        last: &str,
        count: u64,
    ) -> Result<Vec<StreamEntry<Field, Value>>, Error> {
        let range =
            Command::new("XRANGE").arg(key).args([first, last, "COUNT", &count.to_string()]);
        Ok(self.query::<Option<_>>(&range).await?.unwrap_or_default())
    }

    /// Creates a group that reads the entries after ID `after`: `0` for all, or `$` for new ones. Creates
    /// the stream if there is none. Gives false, and changes nothing, if the group exists.
    pub async fn stream_create_group(
        &mut self,
        key: impl AsRef<[u8]>,
        group: impl AsRef<[u8]>,
        after: &str,
    ) -> Result<bool, Error> {
        let create = Command::from_iter(["XGROUP", "CREATE"]).arg(key).arg(group);
        match self.query(&create.args([after, "MKSTREAM"])).await {
            Err(Error::Refused(refusal)) if refusal.starts_with("BUSYGROUP ") => Ok(false),
            outcome => outcome,
        }
    }

    /// Takes up to `count` entries that the group has given to no consumer yet, without waiting for any.
    /// They stay pending until they are [acknowledged](Client::stream_acknowledge).
    pub async fn stream_read_group<Field: FromReply, Value: FromReply>(
        &mut self,
        key: impl AsRef<[u8]>,
        group: impl AsRef<[u8]>,
        consumer: impl AsRef<[u8]>,
        count: u64,
    ) -> Result<Vec<StreamEntry<Field, Value>>, Error> {
        // The server takes a count of 0 for no limit.
        if count == 0 {
            return Ok(Vec::new());
        }
        let read = Command::from_iter(["XREADGROUP", "GROUP"]).arg(group).arg(consumer);
        let read = read.args(["COUNT", &count.to_string(), "STREAMS"]).arg(key).arg(">");
        let streams: Option<Vec<((), Vec<_>)>> = self.query(&read).await?;
        Ok(streams.into_iter().flatten().flat_map(|((), entries)| entries).collect())
    }

    /// Marks entries as processed by the group, and gives how many were pending.
    pub async fn stream_acknowledge(
        &mut self,
        key: impl AsRef<[u8]>,
        group: impl AsRef<[u8]>,
        ids: &[impl AsRef<[u8]>],
    ) -> Result<u64, Error> {
        self.query(&Command::new("XACK").arg(key).arg(group).args(ids)).await
    }
}
