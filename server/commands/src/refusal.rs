//! Error replies. The words are Redis's, where it has any.

use std::fmt;

use locokv_cluster::SaveError;
use locokv_resp::{Arguments, excerpt};
use locokv_store as store;
use locokv_types::hyperloglog;

use crate::absent;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Refusal {
    #[error("ERR syntax error")]
    Syntax,
    #[error("ERR wrong number of arguments for '{0}' command")]
    Arity(&'static str),
    #[error("{} {}", if *.0 == locokv_types::Error::WrongType { "WRONGTYPE" } else { "ERR" }, .0)]
    Value(#[from] locokv_types::Error),
    #[error("ERR the values come to more than 1 GiB. Ask for fewer keys at once")]
    TooMuchAtOnce,
    #[error(
        "OOM this request would take the memory of all clients past {0} bytes (limits.client_memory). It has changed nothing"
    )]
    ClientMemory(usize),
    #[error("ERR {0}")]
    Other(Box<str>),
    /// A command or a subcommand that Redis would not know either.
    #[error("ERR {0}")]
    Unknown(Box<str>),
    /// It starts with its own code.
    #[error("{0}")]
    Coded(Box<str>),
    #[error("{}", StoreReply(*.0))]
    Store(#[from] store::Error),
    #[error("{} cannot save: {}", if matches!(.0, SaveError::Failed(_)) { "ERR" } else { "CLUSTERDOWN" }, .0)]
    Save(#[from] SaveError),
}

impl Refusal {
    pub fn other(message: impl fmt::Display) -> Self {
        Self::Other(message.to_string().into())
    }

    pub(crate) fn coded(message: impl fmt::Display) -> Self {
        Self::Coded(message.to_string().into())
    }

    pub(crate) fn unknown_command(arguments: Arguments<'_>) -> Self {
        let name = excerpt(&arguments[0], 128);
        if let Some(reason) = absent::reason(&name) {
            return Self::other(format_args!("unknown command '{name}': {reason}"));
        }
        let mut shown = String::new();
        for argument in arguments.from(1) {
            let Some(room @ 1..) = 128usize.checked_sub(shown.len()) else { break };
            shown += &format!("'{}' ", excerpt(argument, room));
        }
        Self::Unknown(format!("unknown command '{name}', with args beginning with: {shown}").into())
    }

    pub(crate) fn unknown_subcommand(arguments: Arguments<'_>) -> Self {
        let [container, name] = [0, 1].map(|place| excerpt(&arguments[place], 128));
        match absent::reason(&format!("{container}|{name}")) {
            Some(reason) => Self::other(format_args!("unknown subcommand '{name}': {reason}")),
            None => Self::about_subcommand("unknown subcommand", arguments),
        }
    }

    pub(crate) fn misused_subcommand(arguments: Arguments<'_>) -> Self {
        Self::about_subcommand("unknown subcommand or wrong number of arguments for", arguments)
    }

    /// Whether the store will drop all that the operation has done, this refusal included.
    pub(crate) fn is_void(&self) -> bool {
        matches!(self, Self::Value(locokv_types::Error::PageUnavailable))
    }

    /// The reply to an EXEC that is refused for this reason.
    pub(crate) fn aborting_exec(&self) -> Self {
        let reason = self.to_string();
        Self::coded(format_args!(
            "EXECABORT Transaction discarded because of: {}",
            reason.strip_prefix("ERR ").unwrap_or(&reason)
        ))
    }

    fn about_subcommand(problem: &str, arguments: Arguments<'_>) -> Self {
        let (container, name) =
            (excerpt(&arguments[0], 128).to_uppercase(), excerpt(&arguments[1], 128));
        Self::Unknown(format!("{problem} '{name}'. Try {container} HELP.").into())
    }
}

impl From<store::PageUnavailable> for Refusal {
    fn from(unavailable: store::PageUnavailable) -> Self {
        Self::Value(unavailable.into())
    }
}

impl From<hyperloglog::Error> for Refusal {
    fn from(error: hyperloglog::Error) -> Self {
        let code = match error {
            hyperloglog::Error::NotAHyperLogLog => "WRONGTYPE",
            hyperloglog::Error::Corrupted => "INVALIDOBJ",
        };
        Self::coded(format_args!("{code} {error}"))
    }
}

impl From<locokv_lua::Error> for Refusal {
    fn from(error: locokv_lua::Error) -> Self {
        Self::other(error)
    }
}

struct StoreReply(store::Error);

impl fmt::Display for StoreReply {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        use store::ErrorKind;
        let code = match self.0.kind() {
            ErrorKind::OutOfMemory => {
                return out.write_str("OOM command not allowed when used memory > 'maxmemory'.");
            }
            ErrorKind::Unavailable => "CLUSTERDOWN",
            ErrorKind::Loading => "LOADING",
            ErrorKind::TryAgain => "TRYAGAIN",
            ErrorKind::InDoubt => "INDOUBT",
            ErrorKind::DiskFailure => "MISCONF",
            ErrorKind::Other => "ERR",
        };
        write!(out, "{code} {}", self.0)
    }
}
