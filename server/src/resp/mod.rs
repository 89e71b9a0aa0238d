//! The Redis protocol, with no I/O.

mod arguments;
mod inline;
mod reply;
mod request;

pub(crate) use arguments::{Arguments, OwnedArguments};
pub(crate) use reply::{Allocator, Protocol, Reply, SHORT_REPLY_BYTES};
pub(crate) use request::{Limits, Parser, ProtocolError};

/// An integer as Redis reads one: no plus sign, no spaces and no leading zeros.
#[inline]
pub(crate) fn parse_integer(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] => Some(0),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => str::from_utf8(text).ok()?.parse().ok(),
        _ => None,
    }
}
