//! What a row of the command table says.

use futures_util::future::LocalBoxFuture;
use locokv_resp::Arguments;
use locokv_store::Load;

use super::call::{Call, Outcome};

#[derive(Clone, Copy)]
pub(crate) struct Command {
    /// A subcommand's is `container|subcommand`.
    pub name: &'static str,
    /// It counts the name. A negative one is a minimum.
    pub arity: isize,
    pub action: Action,
    pub flags: Flags,
    /// The arguments, as a manual shows them.
    pub syntax: &'static str,
    pub summary: &'static str,
    /// The name of the row's group, which the table fills in.
    pub group: &'static str,
    /// The row's place among all rows, which the table fills in.
    pub index: usize,
}

#[derive(Clone, Copy)]
pub(crate) enum Action {
    Read(Keys, Load, Run),
    /// The function must change no entry before it refuses. It may run again, on fresh entries.
    Write(Keys, fn(Arguments<'_>) -> Load, Run),
    /// Runs alone: after all commands before it, and before all after it.
    Keyless(Run),
    /// Likewise, and may wait.
    Waiting(for<'c, 'a> fn(Call<'c, 'a>) -> LocalBoxFuture<'c, Outcome>),
    /// Its first argument names a subcommand. The function runs if there is no argument.
    Container(Option<Run>),
}

pub(crate) type Run = for<'c, 'a> fn(Call<'c, 'a>) -> Outcome;

/// Which arguments are keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Keys {
    /// The first and last places, and the step. A last of -1 is the end.
    Span(usize, isize, usize),
    /// The argument at this place says how many follow it.
    Counted(usize),
    /// The first, and as many as the second says follow that.
    FirstAndCounted,
    /// The first, and the one after the last STORE or STOREDIST. The options start at this place.
    FirstAndStored(usize),
    /// The first half of the arguments after STREAMS.
    Streams,
    /// The first two, and an option may put the second in another database.
    Copy,
    /// The first, here and in the database that the second argument names.
    Move,
}

pub(crate) type Flags = u16;
/// It may run before AUTH.
pub(crate) const NO_AUTH: Flags = 1;
/// It runs at once after MULTI, and is not queued.
pub(crate) const UNQUEUED: Flags = 2;
/// It is keyless, and does nothing but answer. A script may call it.
pub(crate) const PURE: Flags = 4;
pub(crate) const NOT_IN_MULTI: Flags = 8;
pub(crate) const NOT_IN_SCRIPTS: Flags = 16;
/// It waits, but not inside a transaction.
pub(crate) const NO_WAIT_IN_MULTI: Flags = 32;
/// Its arguments may hold a password.
pub(crate) const SECRET: Flags = 64;
/// Its time does not follow from the size of its arguments and values.
pub(crate) const HEAVY: Flags = 128;
/// It pads a value out to an offset that it is given.
pub(crate) const PADS: Flags = 256;
/// It is keyless, and has an effect that a refused transaction could not take back.
pub(crate) const IRREVERSIBLE: Flags = 512;
/// It writes only to cache its answer in the value, so clients know it as a read.
pub(crate) const ONLY_CACHES: Flags = 1024;

pub(crate) const fn row(
    name: &'static str,
    arity: isize,
    action: Action,
    syntax: &'static str,
    summary: &'static str,
) -> Command {
    Command { name, arity, action, flags: 0, syntax, summary, group: "", index: 0 }
}

impl Command {
    pub const fn with(self, flags: Flags) -> Self {
        Self { flags, ..self }
    }

    #[inline]
    pub fn accepts(&self, arguments: Arguments<'_>) -> bool {
        let count = arguments.len() as isize;
        count == self.arity || (self.arity < 0 && count >= -self.arity)
    }

    pub fn keys(&self) -> Option<Keys> {
        match self.action {
            Action::Read(keys, ..) | Action::Write(keys, ..) => Some(keys),
            _ => None,
        }
    }
}
