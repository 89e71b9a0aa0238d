//! What a server answers.

use redis_protocol::resp2::types::OwnedFrame;

/// A server's reply to one command.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reply {
    /// No value.
    Nil,
    /// A short confirmation, such as `OK`.
    Status(String),
    /// A refusal. Its first word is its code, such as `ERR` or `OOM`.
    Error(String),
    /// A number.
    Integer(i64),
    /// Any bytes.
    Bulk(Vec<u8>),
    /// Several replies.
    Array(Vec<Reply>),
}

impl Reply {
    /// Whether it is a refusal that another node might not give.
    pub(crate) fn is_about_the_node(&self) -> bool {
        let codes = ["CLUSTERDOWN ", "LOADING ", "ERR max number of clients"];
        matches!(self, Self::Error(text) if codes.iter().any(|code| text.starts_with(code)))
    }

    pub(crate) fn from_frame(frame: OwnedFrame) -> Self {
        match frame {
            OwnedFrame::Null => Self::Nil,
            OwnedFrame::SimpleString(text) => {
                Self::Status(String::from_utf8_lossy(&text).into_owned())
            }
            OwnedFrame::Error(text) => Self::Error(text),
            OwnedFrame::Integer(value) => Self::Integer(value),
            OwnedFrame::BulkString(bytes) => Self::Bulk(bytes),
            OwnedFrame::Array(frames) => {
                Self::Array(frames.into_iter().map(Self::from_frame).collect())
            }
        }
    }
}
