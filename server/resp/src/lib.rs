//! The Redis protocol, with no I/O. This crate is internal to LocoKV: it may change in any release.
//!
//! Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `excerpt` | a client's bytes as text, for a message |
//! | `integer` | integers, read as strictly as Redis reads them |
//! | `double` | doubles, written as Redis writes them |
//! | `quoting` | quotes and escapes in a word, which `locokv-cli` reads the same way |
//! | `inline` | the words of an inline request |
//! | `arguments` | one request's arguments |
//! | `request` | finding requests in a client's bytes |
//! | `reply` | writing replies in RESP2 or RESP3 |
//! | `counting` | counting replies that have been written |
//! | `fuzz` | what must hold for any bytes |

#![expect(missing_docs, reason = "internal: only what a name does not say is documented")]

mod arguments;
mod counting;
mod double;
mod excerpt;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod inline;
mod integer;
mod quoting;
mod reply;
mod request;

pub use arguments::{Arguments, OwnedArguments};
pub use counting::count_replies;
pub use double::format_double;
pub use excerpt::excerpt;
pub use integer::parse_integer;
pub use quoting::unquote;
pub use reply::{Allocator, Protocol, Reply, SHORT_REPLY_BYTES};
pub use request::{Limits, Parser, ProtocolError};
