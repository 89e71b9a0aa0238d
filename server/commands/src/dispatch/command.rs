//! What a row of the command table says.

use futures_util::future::LocalBoxFuture;
use locokv_resp::Arguments;
use locokv_store::Load;

use super::call::{Call, Outcome, Scope};

#[derive(Clone, Copy)]
pub(crate) struct Command {
    /// A subcommand's is `container|subcommand`.
    pub name: &'static str,
    /// It counts the name. A negative one is a minimum.
    pub arity: isize,
    pub action: Action,
    /// How it runs in a transaction or a script, if that is not by its action.
    pub inside: Option<Inside>,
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
    /// It may reach for other keys than these, so it always runs [inside](Command::inside) a transaction. The
    /// function says whether it may write.
    Atomic(Keys, fn(Arguments<'_>) -> bool),
    /// Runs alone: after all commands before it, and before all after it.
    Keyless(Run),
    /// Likewise, and may wait.
    Waiting(for<'c, 'a> fn(Call<'c, 'a>) -> LocalBoxFuture<'c, Outcome>),
    /// Its first argument names a subcommand. The function runs if there is no argument.
    Container(Option<Run>),
}

pub(crate) type Run = for<'c, 'a> fn(Call<'c, 'a>) -> Outcome;

pub(crate) type Inside = for<'c, 'a> fn(Call<'c, 'a>, &mut dyn Scope) -> Outcome;

/// Which arguments are keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Keys {
    /// The first and last places, and the step. A negative last counts from the end.
    Span(usize, isize, usize),
    /// The argument at this place says how many follow it.
    Counted(usize),
    /// The first, and as many as the second says follow that.
    FirstAndCounted,
    /// The first, and the one after the last STORE or STOREDIST. The options start at this place.
    FirstAndStored(usize),
    /// Only the one at this place, for an [`Action::Atomic`].
    At(usize),
    /// The first, and the one that SORT stores to.
    Sort,
    /// The first half of the arguments after STREAMS.
    Streams,
    /// The first two, and an option may put the second in another database.
    Copy,
    /// The first, here and in the database that the second argument names.
    Move,
}

pub(crate) type Flags = u32;
/// It may run before AUTH.
pub(crate) const NO_AUTH: Flags = 1;
/// It runs at once after MULTI, and is not queued.
pub(crate) const UNQUEUED: Flags = 2;
/// It is keyless, and yet a script may call it.
pub(crate) const IN_SCRIPTS: Flags = 4;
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
/// It is keyless, and has an effect that a refused transaction could not take back. So it runs after the commit.
pub(crate) const IRREVERSIBLE: Flags = 512;
/// It writes only to cache its answer in the value, so clients know it as a read.
pub(crate) const ONLY_CACHES: Flags = 1 << 10;
/// Outside a transaction, it may wait in place of answering nil.
pub(crate) const BLOCKS: Flags = 1 << 11;
/// It writes, but gives no blocked client anything to take.
pub(crate) const ONLY_TAKES: Flags = 1 << 12;
/// It covers a whole database.
pub(crate) const ALL_KEYS: Flags = 1 << 13;
/// It is keyless, and deletes keys.
pub(crate) const FLUSHES: Flags = 1 << 14;
pub(crate) const PUBLISHES: Flags = 1 << 15;
/// A subscriber may send it in RESP2 as well.
pub(crate) const WHILE_SUBSCRIBED: Flags = 1 << 16;
/// Its replies are pushes, which CLIENT REPLY does not turn off.
pub(crate) const PUSHES: Flags = 1 << 17;
/// It does not count as a use of its keys.
pub(crate) const NO_TOUCH: Flags = 1 << 18;
/// MONITOR does not show it.
pub(crate) const ADMIN: Flags = 1 << 19;
/// It is irreversible, and changes what later commands do, so it cannot wait for the commit either.
pub(crate) const NOT_DEFERRED: Flags = 1 << 20;

pub(crate) const fn row(
    name: &'static str,
    arity: isize,
    action: Action,
    syntax: &'static str,
    summary: &'static str,
) -> Command {
    Command { name, arity, action, inside: None, flags: 0, syntax, summary, group: "", index: 0 }
}

impl Command {
    pub const fn with(self, flags: Flags) -> Self {
        Self { flags, ..self }
    }

    pub const fn inside(self, inside: Inside) -> Self {
        Self { inside: Some(inside), ..self }
    }

    pub fn is_scriptable(&self) -> bool {
        (self.keys().is_some() || self.inside.is_some() || self.flags & IN_SCRIPTS != 0)
            && self.flags & NOT_IN_SCRIPTS == 0
    }

    /// Whether clients know it as a write.
    pub fn is_write(&self) -> bool {
        matches!(self.action, Action::Write(..)) && self.flags & ONLY_CACHES == 0
            || self.flags & FLUSHES != 0
            || self.name == "sort"
    }

    /// Whether a script that only reads may not call it.
    pub fn is_refused_to_readers(&self) -> bool {
        self.is_write() || self.flags & (ONLY_CACHES | PUBLISHES) != 0
    }

    #[inline]
    pub fn accepts(&self, arguments: Arguments<'_>) -> bool {
        let count = arguments.len() as isize;
        count == self.arity || (self.arity < 0 && count >= -self.arity)
    }

    pub fn keys(&self) -> Option<Keys> {
        match self.action {
            Action::Read(keys, ..) | Action::Write(keys, ..) | Action::Atomic(keys, _) => {
                Some(keys)
            }
            _ => None,
        }
    }
}
