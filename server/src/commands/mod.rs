//! Commands. One with keys is a plain function on their entries; the pipeline does all the locking,
//! reading and committing that its row in the table asks for.

mod bitfield;
mod bitmaps;
mod catalogue;
mod clients;
mod connection;
mod cost;
mod expiry;
mod glob;
mod info;
mod keys;
mod keyspace;
mod refusal;
mod request;
mod saves;
mod scripts;
mod server;
mod slowlog;
mod strings;
mod syntax;
mod table;
mod transactions;

use futures_util::future::LocalBoxFuture;

use crate::server::Session;
pub(crate) use cost::{ARGUMENT_BYTES, CommitCost, SLACK_BYTES, load_bytes};
use locokv_resp::{Arguments, Reply, parse_integer};
use locokv_store::{Entries, Load};
pub(crate) use refusal::Refusal;
pub(crate) use request::{CommandId, Request};
pub(crate) use scripts::{Engine, Scripts};
pub(crate) use slowlog::SlowLog;
pub(crate) use table::COMMANDS;
pub(crate) use transactions::Transaction;

/// The most that the values of one command may come to, counting a key as often as it is named.
pub(crate) const MAX_LOAD_BYTES: usize = 1 << 30;

pub(crate) struct Command {
    /// A subcommand's is `container|subcommand`.
    pub name: &'static str,
    /// It counts the name. A negative one is a minimum.
    arity: isize,
    action: Action,
    traits: Traits,
    /// The arguments, as a manual shows them.
    syntax: &'static str,
    summary: &'static str,
}

/// The table's rows by subject, under the names that COMMAND DOCS gives them.
pub(crate) type Group = (&'static str, &'static [Command]);

enum Action {
    Read(Keys, Load, Run),
    /// The function must change no entry before it refuses. It may run again, on fresh entries.
    Write(Keys, fn(Arguments<'_>) -> Load, Run),
    /// Runs alone: after all commands before it, and before all after it.
    Keyless(Run),
    /// Likewise, and may wait.
    Waiting(for<'c, 'a> fn(Call<'c, 'a>) -> LocalBoxFuture<'c, Outcome>),
    /// Its first argument names a subcommand.
    Container,
}

type Run = for<'c, 'a> fn(Call<'c, 'a>) -> Outcome;

/// Which arguments are keys.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Keys {
    /// The first and last places, and the step. A last of -1 is the end.
    Span(usize, isize, usize),
    /// The second argument says how many follow it.
    Counted,
    /// The first two, and an option may put the second in another database.
    Copy,
    /// The first, here and in the database that the second argument names.
    Move,
}

type Traits = u16;
/// It may run before AUTH.
const OPEN: Traits = 1;
/// It runs at once after MULTI, and is not queued.
const UNQUEUED: Traits = 2;
/// It is keyless, and does nothing but answer. A script may call it.
const PURE: Traits = 4;
const NOT_IN_MULTI: Traits = 8;
const NOT_IN_SCRIPTS: Traits = 16;
/// It waits, but not inside a transaction.
const BRIEF_IN_MULTI: Traits = 32;
/// Its arguments may hold a password.
const SECRET: Traits = 64;
/// Its time does not follow from the size of its arguments and values.
const HEAVY: Traits = 128;
/// It pads a value out to an offset that it is given.
const PADS: Traits = 256;
/// It is keyless, and has an effect that a refused transaction could not take back.
const LASTING: Traits = 512;

/// One run of a command. If a function refuses, what it has written of a reply is dropped.
struct Call<'c, 'a> {
    arguments: Arguments<'a>,
    entries: Entries<'c, 'a>,
    reply: Reply<'c>,
    session: &'c Session,
}

type Outcome = Result<(), Refusal>;

impl Call<'_, '_> {
    /// Fails if a value may not be `len` bytes long.
    fn check_length(&self, len: u64) -> Outcome {
        let limit = self.session.config().store.max_value_bytes;
        if len > limit as u64 {
            return Err(Refusal::other(format_args!(
                "string exceeds maximum allowed size (proto-max-bulk-len): {limit} bytes (limits.value)"
            )));
        }
        Ok(())
    }
}

#[inline]
fn integer(text: &[u8]) -> Result<i64, Refusal> {
    parse_integer(text).ok_or(Refusal::NotAnInteger)
}

/// An option's name in lower case, or nothing if it is too long to be one.
#[inline]
fn word(text: &[u8]) -> smallvec::SmallVec<[u8; 24]> {
    if text.len() > 24 {
        Default::default()
    } else {
        text.iter().map(u8::to_ascii_lowercase).collect()
    }
}

/// The start of a client's bytes, as text. As in Redis, a NUL ends it.
fn excerpt(bytes: &[u8], most: usize) -> std::borrow::Cow<'_, str> {
    String::from_utf8_lossy(
        &bytes[..bytes.iter().take(most).take_while(|&&byte| byte != 0).count()],
    )
}
