//! Commands. One with keys is a plain function on their entries; the pipeline does all the locking,
//! reading and committing that its row in the table asks for.

mod glob;
mod info;
mod keys;
mod saves;
mod server;
mod strings;
mod table;

use std::fmt;
use std::sync::LazyLock;

use hashbrown::HashMap;

use crate::membership::SaveError;
use crate::resp::{Arguments, Reply};
use crate::server::Context;
use crate::store::{self, Entries, Load};
pub(crate) use table::COMMANDS;

const MAX_NAME_BYTES: usize = 24;
/// The most that the values of one command may come to, counting a key as often as it is named.
pub(crate) const MAX_LOAD_BYTES: usize = 1 << 30;

pub(crate) struct Command {
    pub name: &'static str,
    arity: isize,
    pub action: Action,
}

pub(crate) enum Action {
    Read(Keys, Load, fn(Arguments<'_>, &Entries<'_, '_>, &mut Reply<'_>) -> Outcome),
    /// The function must change no entry before it refuses.
    Write(
        Keys,
        fn(Arguments<'_>) -> Load,
        for<'a> fn(Arguments<'a>, &mut Entries<'_, 'a>, &mut Reply<'_>) -> Outcome,
    ),
    /// Runs alone: after all commands before it, and before all after it.
    Keyless(fn(Arguments<'_>, &Context, &mut Reply<'_>) -> Result<Sequel, Refusal>),
}

/// Which arguments are keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Keys {
    First,
    All,
    /// The first of each pair.
    Pairs,
}

/// What a keyless command leaves for the pipeline to do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sequel {
    None,
    /// Flush the store, and answer with the outcome.
    FlushAll,
    CountKeys,
    Save,
    Disconnect,
}

pub(crate) type Outcome = Result<(), Refusal>;

/// An error reply. The words are Redis's, where it has any.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("ERR syntax error")]
    Syntax,
    #[error("ERR wrong number of arguments for '{0}' command")]
    Arity(&'static str),
    #[error("ERR value is not an integer or out of range")]
    NotAnInteger,
    #[error("ERR the values come to more than 1 GiB. Ask for fewer keys at once")]
    TooMuchAtOnce,
    #[error("ERR {0}")]
    Other(Box<str>),
    #[error("{}", StoreReply(*.0))]
    Store(#[from] store::Error),
    #[error("{} cannot save: {}", if matches!(.0, SaveError::Failed(_)) { "ERR" } else { "CLUSTERDOWN" }, .0)]
    Save(#[from] SaveError),
}

/// A command's place in [`COMMANDS`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct CommandId(u8);

impl CommandId {
    /// The command that a request names, in any letter case.
    #[inline]
    pub fn find(name: &[u8]) -> Option<Self> {
        static BY_NAME: LazyLock<HashMap<&[u8], CommandId>> = LazyLock::new(|| {
            COMMANDS
                .iter()
                .zip(0..)
                .map(|(command, id)| (command.name.as_bytes(), CommandId(id)))
                .collect()
        });
        // The two that are worth sparing the hash.
        match name {
            b"GET" => return Some(const { Self::named("get") }),
            b"SET" => return Some(const { Self::named("set") }),
            _ => {}
        }
        let mut buffer = [0; MAX_NAME_BYTES];
        let lowered = buffer.get_mut(..name.len())?;
        lowered.iter_mut().zip(name).for_each(|(lower, byte)| *lower = byte.to_ascii_lowercase());
        BY_NAME.get(&*lowered).copied()
    }

    const fn named(name: &str) -> Self {
        let mut id = 0;
        while !COMMANDS[id].name.eq_ignore_ascii_case(name) {
            id += 1;
        }
        Self(id as u8)
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }

    #[inline]
    pub fn command(self) -> &'static Command {
        &COMMANDS[self.index()]
    }
}

impl Command {
    #[inline]
    pub fn accepts(&self, arguments: Arguments<'_>) -> bool {
        let count = arguments.len() as isize;
        let paired = !matches!(self.action, Action::Write(Keys::Pairs, ..)) || count % 2 == 1;
        paired && (count == self.arity || (self.arity < 0 && count >= -self.arity))
    }
}

impl Keys {
    #[inline]
    pub fn of<'a>(self, arguments: Arguments<'a>) -> impl Iterator<Item = &'a [u8]> {
        let (end, step) = match self {
            Self::First => (2, 1),
            Self::All => (arguments.len(), 1),
            Self::Pairs => (arguments.len(), 2),
        };
        (1..end).step_by(step).map(move |index| arguments.get(index))
    }
}

impl Refusal {
    pub fn other(message: impl fmt::Display) -> Self {
        Self::Other(message.to_string().into())
    }

    pub fn unknown_command(arguments: Arguments<'_>) -> Self {
        let mut shown = String::new();
        for argument in arguments.from(1) {
            let Some(room @ 1..) = 128usize.checked_sub(shown.len()) else { break };
            shown += &format!("'{}' ", excerpt(argument, room));
        }
        Self::other(format_args!(
            "unknown command '{}', with args beginning with: {shown}",
            excerpt(&arguments[0], 128)
        ))
    }
}

/// The start of a client's bytes, as text.
fn excerpt(bytes: &[u8], most: usize) -> impl fmt::Display {
    String::from_utf8_lossy(&bytes[..bytes.len().min(most)])
}

struct StoreReply(store::Error);

impl fmt::Display for StoreReply {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        use store::Error::{
            Damaged, Down, Full, InDoubt, KeyTooLong, Loading, NotServing, TimedOut, Unreachable,
            ValueTooLong,
        };
        let code = match self.0 {
            Full(_) => {
                return out.write_str("OOM command not allowed when used memory > 'maxmemory'.");
            }
            Unreachable(_) | Down(_) | NotServing => "CLUSTERDOWN",
            Loading => "LOADING",
            TimedOut => "TRYAGAIN",
            InDoubt => "INDOUBT",
            KeyTooLong | ValueTooLong | Damaged(_) => "ERR",
        };
        write!(out, "{code} {}", self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_is_found_in_any_case() {
        for command in COMMANDS {
            for name in [command.name.to_owned(), command.name.to_uppercase()] {
                assert_eq!(CommandId::find(name.as_bytes()).unwrap().command().name, command.name);
            }
        }
        assert!(CommandId::find(b"get\0").is_none() && CommandId::find(&[b'g'; 99]).is_none());
    }
}
