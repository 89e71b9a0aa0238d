//! Reading a reply as a Rust type.

use crate::error::Error;
use crate::reply::Reply;

impl Reply {
    /// The reply as a `T`. A refusal becomes [`Error::Refused`], and `INDOUBT` [`Error::InDoubt`].
    pub fn parse<T: FromReply>(self) -> Result<T, Error> {
        match self {
            Self::Error(text) if text.starts_with("INDOUBT ") => Err(Error::InDoubt(text)),
            Self::Error(text) => Err(Error::Refused(text)),
            reply => T::from_reply(reply),
        }
    }
}

/// A type that a reply can be read as.
pub trait FromReply: Sized {
    /// Fails with [`Error::Unexpected`] if the reply is of another kind.
    fn from_reply(reply: Reply) -> Result<Self, Error>;
}

impl FromReply for Reply {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        Ok(reply)
    }
}

/// Any reply that is no refusal.
impl FromReply for () {
    fn from_reply(_: Reply) -> Result<Self, Error> {
        Ok(())
    }
}

/// False for nil and for zero, true for a status or one.
impl FromReply for bool {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        match reply {
            Reply::Nil | Reply::Integer(0) => Ok(false),
            Reply::Status(_) | Reply::Integer(1) => Ok(true),
            other => Err(Error::Unexpected(other)),
        }
    }
}

impl FromReply for Vec<u8> {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        match reply {
            Reply::Bulk(bytes) => Ok(bytes),
            Reply::Status(text) => Ok(text.into()),
            other => Err(Error::Unexpected(other)),
        }
    }
}

impl FromReply for String {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        Self::from_utf8(reply.parse()?)
            .map_err(|error| Error::Unexpected(Reply::Bulk(error.into_bytes())))
    }
}

macro_rules! numbers {
    ($($number:ty),*) => {$(
        /// An integer reply, or a value that spells the number.
        impl FromReply for $number {
            fn from_reply(reply: Reply) -> Result<Self, Error> {
                let number = match &reply {
                    Reply::Integer(number) => number.to_string().parse().ok(),
                    Reply::Bulk(bytes) => str::from_utf8(bytes).ok().and_then(|text| text.parse().ok()),
                    _ => None,
                };
                number.ok_or(Error::Unexpected(reply))
            }
        }
    )*};
}
numbers!(i64, u64, f64);

impl<T: FromReply> FromReply for Option<T> {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        if reply == Reply::Nil { Ok(None) } else { reply.parse().map(Some) }
    }
}

impl<T: FromReply> FromReply for Vec<T> {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        let Reply::Array(items) = reply else { return Err(Error::Unexpected(reply)) };
        items.into_iter().map(Reply::parse).collect()
    }
}

/// An array of two.
impl<First: FromReply, Second: FromReply> FromReply for (First, Second) {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        let Reply::Array(items) = reply else { return Err(Error::Unexpected(reply)) };
        let [first, second] =
            items.try_into().map_err(|items| Error::Unexpected(Reply::Array(items)))?;
        Ok((first.parse()?, second.parse()?))
    }
}

#[test]
fn a_reply_is_read_as_its_own_kind_only() {
    let bulk = |bytes: &[u8]| Reply::Bulk(bytes.into());
    let pair = Reply::Array(vec![bulk(b"-7"), Reply::Array(vec![bulk(b"a"), Reply::Nil])]);
    assert_eq!(
        pair.parse::<(i64, Vec<Option<String>>)>().unwrap(),
        (-7, vec![Some("a".into()), None])
    );
    assert!(matches!(bulk(b"-7").parse::<u64>(), Err(Error::Unexpected(_))));
    assert!(matches!(bulk(b"\xff").parse::<String>(), Err(Error::Unexpected(_))));
    assert!(matches!(Reply::Error("OOM full".into()).parse::<()>(), Err(Error::Refused(_))));
    assert!(matches!(Reply::Error("INDOUBT lost".into()).parse::<()>(), Err(Error::InDoubt(_))));
}
