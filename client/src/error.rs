//! What can go wrong.

use std::io;

use crate::reply::Reply;
use crate::tls_errors::explain;

/// Why a call has no result. Of a [`Client`](crate::Client)'s errors, only [`Error::InDoubt`] and
/// [`Error::Unexpected`] leave room for a change to the store, apart from a script that fails halfway.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No connection could be made, or the server turned it away.
    #[error("cannot connect to {address}: {}", explain(cause).unwrap_or_else(|| format!("{cause}{}", advice(cause))))]
    #[non_exhaustive]
    Connect {
        /// What was tried last.
        address: String,
        /// Why it failed.
        cause: io::Error,
    },
    /// The command may or may not have run. A `Client` says this only of commands that write nothing.
    #[error("no reply came, so the command may or may not have run: {}", explain(.0).unwrap_or_else(|| .0.to_string()))]
    NoReply(io::Error),
    /// An earlier call on this `Connection` failed or was dropped, so this one was not sent.
    #[error("the connection is closed")]
    Closed,
    /// A write may or may not have taken effect. It was not repeated.
    #[error("the write may or may not have run: {0}")]
    InDoubt(String),
    /// The connection was lost after `MULTI` or `WATCH`. None of the transaction has run, or will.
    #[error(
        "the connection was lost, and its transaction with it. Its commands are held back until EXEC or DISCARD"
    )]
    Interrupted,
    /// The server's refusal, whose first word is its code. Untyped calls give a [`Reply::Error`] instead.
    #[error("{0}")]
    Refused(String),
    /// The command ran, but its reply is not of the type asked for.
    #[error("the reply is not of the type asked for")]
    Unexpected(Reply),
    /// The call cannot be made as it stands, and nothing was sent.
    #[error("{0}")]
    Invalid(String),
}

fn advice(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::PermissionDenied
        | io::ErrorKind::InvalidData
        | io::ErrorKind::InvalidInput => "",
        _ => ". Is the server running?",
    }
}
