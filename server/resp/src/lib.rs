//! The Redis protocol, with no I/O. This crate is internal to LocoKV: it may change in any release.

#![expect(missing_docs, reason = "internal: only what a name does not say is documented")]

mod arguments;
mod excerpt;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod inline;
mod reply;
mod request;

pub use arguments::{Arguments, OwnedArguments};
pub use excerpt::excerpt;
pub use reply::{Allocator, Protocol, Reply, SHORT_REPLY_BYTES};
pub use request::{Limits, Parser, ProtocolError};

/// An integer as Redis reads one: no plus sign, no spaces and no leading zeros.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] => Some(0),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => str::from_utf8(text).ok()?.parse().ok(),
        _ => None,
    }
}
