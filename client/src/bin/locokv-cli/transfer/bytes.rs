//! A key, a field or a member, which may hold any bytes.

use locokv_client::{Error, FromReply, Reply};
use serde::{Deserialize, Serialize};

use crate::format::JsonBytes;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(try_from = "JsonBytes", into = "JsonBytes")]
pub struct Bytes(pub Vec<u8>);

impl AsRef<[u8]> for Bytes {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl FromReply for Bytes {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        reply.parse().map(Self)
    }
}

impl TryFrom<JsonBytes> for Bytes {
    type Error = base64::DecodeError;

    fn try_from(given: JsonBytes) -> Result<Self, Self::Error> {
        given.into_bytes().map(Self)
    }
}

impl From<Bytes> for JsonBytes {
    fn from(Bytes(bytes): Bytes) -> Self {
        Self::new(bytes)
    }
}
