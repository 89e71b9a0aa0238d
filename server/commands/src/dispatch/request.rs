//! From a request's arguments to its command and its keys, and running it.

use std::ops::Range;

use futures_util::FutureExt;
use locokv_resp::{Arguments, Reply, parse_integer};
use locokv_store::{Database, Entries, Entry, Load, Topic, ValueType};

use super::call::{Call, Outcome};
use super::command::{
    Action, BLOCKS, Command, FLUSHES, Flags, HEAVY, Inside, Keys, NO_AUTH, NO_TOUCH, ONLY_TAKES,
    PADS, PUBLISHES, PUSHES, Run, WHILE_SUBSCRIBED,
};
use super::lookup::Table;
use crate::arguments::{copy_options, sort_destination, word};
use crate::config::Events;
use crate::refusal::Refusal;
use crate::session::Session;

/// A request, with what its row in the command table makes of it.
pub struct Request<'a> {
    pub arguments: Arguments<'a>,
    /// `None` if there is no such command. It is the container if there is no such subcommand.
    pub(crate) command: Option<&'static Command>,
    /// `None` if it is keyless or will be refused.
    positions: Option<Keys>,
    /// Which of its batch's keys are its own.
    pub keys: Range<usize>,
    pub load: Load,
    pub writes: bool,
    /// Whether it may take far more time or memory than its arguments and its values suggest.
    pub is_heavy: bool,
    /// Whether it waits in place of answering nil, unless it is in a transaction.
    pub blocks: bool,
    /// Whether it counts as a use of its keys.
    pub touches: bool,
}

impl<'a> Request<'a> {
    #[inline(always)]
    pub fn new(table: &Table, arguments: Arguments<'a>) -> Self {
        let command = table.find(arguments);
        let accepted = command.filter(|command| command.accepts(arguments));
        let flags = accepted.map_or(0, |command| command.flags);
        let (positions, load, writes) = match accepted.map(|command| &command.action) {
            Some(&Action::Read(positions, load, _)) => (Some(positions), load, false),
            Some(&Action::Write(positions, load, _)) => (Some(positions), load(arguments), true),
            Some(&Action::Atomic(positions, writes)) => {
                (Some(positions), Load::Value, writes(arguments))
            }
            _ => (None, Load::Presence, flags & FLUSHES != 0),
        };
        let is_far = |text: &[u8]| text.len() >= 6 && text[1..].iter().all(u8::is_ascii_digit);
        let is_heavy = flags & HEAVY != 0 || (flags & PADS != 0 && arguments.from(2).any(is_far));
        let blocks = flags & BLOCKS != 0
            && (positions != Some(Keys::Streams) || has_block_option(arguments));
        let touches = flags & NO_TOUCH == 0;
        Self { arguments, command, positions, keys: 0..0, load, writes, is_heavy, blocks, touches }
    }

    /// Its command's name in the table. `None` if there is no such command.
    #[inline]
    pub fn name(&self) -> Option<&'static str> {
        self.command.map(|command| command.name)
    }

    pub(crate) fn is(&self, name: &str) -> bool {
        self.name() == Some(name)
    }

    /// Shows each key to `visit`, given the database that is selected.
    #[inline(always)]
    pub fn for_each_key(&self, database: Database, mut visit: impl FnMut(Database, &'a [u8])) {
        match self.positions {
            Some(Keys::Span(only, last, _)) if last == only as isize => {
                visit(database, self.arguments.get(only))
            }
            _ => self.for_each_of_several(database, &mut visit),
        }
    }

    fn for_each_of_several(&self, database: Database, visit: &mut dyn FnMut(Database, &'a [u8])) {
        let arguments = self.arguments;
        let (places, step, other) = match self.positions {
            None => return,
            Some(Keys::Span(first, last, step)) => {
                let len = if last < 0 { arguments.len() } else { 0 };
                (first..len.wrapping_add_signed(last) + 1, step, None)
            }
            Some(Keys::Counted(place)) => (counted_keys(arguments, place), 1, None),
            Some(Keys::FirstAndCounted) => {
                visit(database, arguments.get(1));
                (counted_keys(arguments, 2), 1, None)
            }
            Some(Keys::FirstAndStored(options)) => {
                visit(database, arguments.get(1));
                (stored_key(arguments, options), 1, None)
            }
            Some(Keys::At(place)) => (place..place + 1, 1, None),
            Some(Keys::Sort) => {
                visit(database, arguments.get(1));
                (sort_destination(arguments), 1, None)
            }
            Some(Keys::Streams) => (stream_keys(arguments), 1, None),
            Some(Keys::Copy) => {
                (1..2, 1, Some((copy_options(arguments).ok().and_then(|options| options.0), 2)))
            }
            Some(Keys::Move) => {
                (1..2, 1, Some((parse_integer(&arguments[2]).and_then(Database::new), 1)))
            }
        };
        places.step_by(step).for_each(|place| visit(database, arguments.get(place)));
        other
            .into_iter()
            .for_each(|(other, place)| visit(other.unwrap_or(database), arguments.get(place)));
    }

    /// Whether it is a plain function on its keys, and has none that is longer than `key_bytes`.
    #[inline(always)]
    pub fn is_for_the_store(&self, key_bytes: usize) -> bool {
        let is_plainly_so = matches!(self.positions, Some(Keys::Span(..)))
            && self.arguments.wire_len() <= key_bytes;
        is_plainly_so
            || (!self.is_atomic() && self.longest_key().is_some_and(|longest| longest <= key_bytes))
    }

    /// Whether it is to run as a transaction of its own: it may reach for any key, or somebody listens for its events.
    /// It must also pass its checks.
    pub fn needs_transaction(&self, session: &Session) -> bool {
        (self.is_atomic() || self.has_listeners(session)) && self.check(session).is_ok()
    }

    /// Whether it may have keyspace events that somebody listens for.
    #[inline]
    pub fn has_listeners(&self, session: &Session) -> bool {
        session.live().events().concerns_commands() && self.has_wanted_events(session)
    }

    #[inline(never)]
    fn has_wanted_events(&self, session: &Session) -> bool {
        let Some(command) = self.command.filter(|_| self.positions.is_some()) else { return false };
        let classes = if self.writes { Events::of_group(command.group) } else { Events::MISS };
        // Between epochs nobody knows who listens.
        let worker = session.epoch().worker();
        session.live().events().sends(classes)
            && worker.is_none_or(|worker| !worker.listeners_of(Topic::KEYSPACE).is_empty())
    }

    /// Whether it is a PUBLISH or an SPUBLISH that passes its checks.
    pub fn publishes(&self, session: &Session) -> bool {
        self.has(PUBLISHES) && self.check(session).is_ok()
    }

    /// Whether a blocked client may be served by what it writes.
    #[inline]
    pub fn may_serve_waiters(&self) -> bool {
        self.writes && !self.has(ONLY_TAKES)
    }

    /// Whether CLIENT REPLY leaves its replies on.
    pub fn is_always_answered(&self) -> bool {
        self.has(PUSHES)
    }

    pub(super) fn is_atomic(&self) -> bool {
        self.command.is_some_and(|command| matches!(command.action, Action::Atomic(..)))
    }

    pub(crate) fn inside(&self) -> Option<Inside> {
        self.command?.inside
    }

    /// Whether it needs its transaction's keys, or sends messages.
    pub(crate) fn runs_in_scope(&self) -> bool {
        self.positions.is_some() || self.inside().is_some()
    }

    fn longest_key(&self) -> Option<usize> {
        let mut longest = None;
        self.for_each_key(Database::default(), |_, key| longest = longest.max(Some(key.len())));
        longest
    }

    /// Its command, unless it is to be refused whatever the keys hold.
    pub(crate) fn check(&self, session: &Session) -> Result<&'static Command, Refusal> {
        let command = self.command.ok_or_else(|| Refusal::unknown_command(self.arguments))?;
        match command.action {
            Action::Container(_) if self.arguments.len() > 1 => {
                Err(Refusal::unknown_subcommand(self.arguments))
            }
            _ if !command.accepts(self.arguments) => Err(Refusal::Arity(command.name)),
            _ if !session.is_authenticated() && !self.has(NO_AUTH) => {
                Err(Refusal::coded("NOAUTH Authentication required."))
            }
            _ if session.is_restricted() && !self.has(WHILE_SUBSCRIBED) => {
                Err(Refusal::other(format_args!(
                    "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context",
                    command.name
                )))
            }
            _ => check_key_length(self.longest_key().unwrap_or(0), session).map(|()| command),
        }
    }

    /// Runs a command that does not wait, on its keys' entries. Gives whether its reply is an error.
    /// If the session then [lacks memory](Session::lacks_memory), the entries must not be committed.
    /// A command that could not get a page writes no reply.
    #[inline(always)]
    pub fn execute(
        &self,
        session: &Session,
        entries: Entries<'_, 'a>,
        output: &mut Vec<u8>,
    ) -> bool {
        let (start, keys) = (output.len(), if self.writes { 0 } else { entries.len() });
        let hits = entries.iter().take(keys).filter(|entry| entry.exists()).count();
        session.clear_lack_of_memory();
        let outcome = self.run(session, entries, session.reply(output));
        if outcome.as_ref().is_err_and(Refusal::is_void) {
            output.truncate(start);
            return true;
        }
        session.counts().record_lookups(hits, keys - hits);
        finish_reply(outcome, session, output, start)
    }

    /// Whether its reply is its key's whole string.
    #[inline]
    pub fn is_get(&self) -> bool {
        self.is("get")
    }

    /// Answers a [GET](Request::is_get) of a string with no pages, which `append` copies into the output.
    /// If this gives false, nothing is written, and the command must [run](Request::execute) as usual.
    pub fn answer_get(
        session: &Session,
        entry: &Entry<'_>,
        output: &mut Vec<u8>,
        append: impl FnOnce(&mut Vec<u8>) -> bool,
    ) -> bool {
        if entry.value_type() != Some(ValueType::String) || entry.is_paged() {
            return false;
        }
        session.clear_lack_of_memory();
        let start = output.len();
        let mut reply = session.reply(output);
        if !(reply.start_bulk(entry.len()) && append(reply.output)) {
            output.truncate(start);
            return false;
        }
        reply.end_bulk();
        session.counts().record_lookups(1, 0);
        true
    }

    /// Runs any command that has no keys, or refuses any that `Request::check` does.
    pub async fn execute_alone(&self, session: &Session, output: &mut Vec<u8>) -> bool {
        let start = output.len();
        session.clear_lack_of_memory();
        let outcome = match self.check(session).map(|command| &command.action) {
            Err(refusal) if self.is("exec") => Err(refusal.aborting_exec()),
            Err(refusal) => Err(refusal),
            Ok(Action::Waiting(run)) => {
                run(self.call(session, Entries::none(), session.reply(output))).await
            }
            Ok(_) => self.run(session, Entries::none(), session.reply(output)),
        };
        finish_reply(outcome, session, output, start)
    }

    /// Runs a checked command that has no keys, and does not wait in a transaction.
    pub(crate) fn run_without_waiting(&self, session: &Session, output: &mut Vec<u8>) -> Outcome {
        let Some(Action::Waiting(run)) = self.command.map(|command| &command.action) else {
            return self.run(session, Entries::none(), session.reply(output));
        };
        let running = run(self.call(session, Entries::none(), session.reply(output)));
        running.now_or_never().expect("it does not wait in a transaction")
    }

    #[inline(always)]
    pub(crate) fn run(
        &self,
        session: &Session,
        entries: Entries<'_, 'a>,
        reply: Reply<'_>,
    ) -> Outcome {
        match self.command.map(|command| &command.action) {
            Some(Action::Write(_, _, run)) if self.load == Load::Value => {
                run_with_room_for_a_copy(*run, self.call(session, entries, reply))
            }
            Some(
                Action::Read(_, _, run)
                | Action::Write(_, _, run)
                | Action::Keyless(run)
                | Action::Container(Some(run)),
            ) => run(self.call(session, entries, reply)),
            Some(Action::Waiting(_) | Action::Atomic(..) | Action::Container(None)) | None => {
                unreachable!("the request was checked")
            }
        }
    }

    #[inline]
    pub(crate) fn has(&self, flags: Flags) -> bool {
        self.command.is_some_and(|command| command.flags & flags != 0)
    }

    #[inline]
    pub(super) fn call<'c>(
        &self,
        session: &'c Session,
        entries: Entries<'c, 'a>,
        reply: Reply<'c>,
    ) -> Call<'c, 'a> {
        Call { arguments: self.arguments, entries, reply, session }
    }
}

/// None if the count is wrong. The handler then refuses before it looks at a key.
fn counted_keys(arguments: Arguments<'_>, place: usize) -> Range<usize> {
    let count = parse_integer(&arguments[place]).and_then(|count| usize::try_from(count).ok());
    place + 1..place + 1 + count.filter(|&count| count < arguments.len() - place).unwrap_or(0)
}

/// It skips the options' operands, since a key may be called STORE.
fn stored_key(arguments: Arguments<'_>, mut place: usize) -> Range<usize> {
    let mut key = 0..0;
    while place + 1 < arguments.len() {
        place += match &word(&arguments[place])[..] {
            b"store" | b"storedist" => {
                key = place + 1..place + 2;
                2
            }
            b"count" => 2,
            _ => 1,
        };
    }
    key
}

/// It skips the options' operands, since a group may be called STREAMS.
fn stream_keys(arguments: Arguments<'_>) -> Range<usize> {
    let mut place = 1;
    while place < arguments.len() {
        place += match &word(&arguments[place])[..] {
            b"streams" => return place + 1..place + 1 + (arguments.len() - place - 1) / 2,
            b"group" => 3,
            b"count" | b"block" => 2,
            _ => 1,
        };
    }
    0..0
}

#[inline(never)]
fn has_block_option(arguments: Arguments<'_>) -> bool {
    let (mut place, end) = (1, stream_keys(arguments).start);
    while place < end {
        place += match &word(&arguments[place])[..] {
            b"block" => return true,
            b"group" => 3,
            b"count" => 2,
            _ => 1,
        };
    }
    false
}

/// Whether this is the reply of a blocking command that has to wait.
pub fn found_nothing(reply: &[u8]) -> bool {
    matches!(reply, b"*-1\r\n" | b"$-1\r\n" | b"_\r\n")
}

pub(crate) fn check_channel_length(name: &[u8], session: &Session) -> Outcome {
    let limit = session.settings().key_bytes;
    if name.len() > limit {
        return Err(Refusal::other(format_args!(
            "channel is longer than {limit} bytes (limits.key)"
        )));
    }
    Ok(())
}

pub(crate) fn check_key_length(len: usize, session: &Session) -> Outcome {
    let limit = session.settings().key_bytes;
    if len > limit {
        return Err(Refusal::other(format_args!("key is longer than {limit} bytes (limits.key)")));
    }
    Ok(())
}

/// A write that has loaded its values may copy one.
#[inline(never)]
fn run_with_room_for_a_copy(run: Run, call: Call<'_, '_>) -> Outcome {
    let longest = call.entries.iter().map(Entry::len).max().unwrap_or(0);
    let _copy = call.session.reserve_briefly(longest)?;
    run(call)
}

/// Replaces the reply with an error if the command was refused. Gives whether it is an error.
#[inline(always)]
pub(super) fn finish_reply(
    outcome: Outcome,
    session: &Session,
    output: &mut Vec<u8>,
    start: usize,
) -> bool {
    if outcome.is_err() || session.lacks_memory() {
        replace_reply(outcome, session, output, start);
    }
    let is_error = output.get(start) == Some(&b'-');
    if is_error {
        session.counts().record_error(&output[start..]);
    }
    is_error
}

#[cold]
fn replace_reply(outcome: Outcome, session: &Session, output: &mut Vec<u8>, start: usize) {
    let own = outcome.err().filter(|_| !session.lacks_memory());
    output.truncate(start);
    session.write_error(own.unwrap_or_else(|| session.out_of_memory()), output);
}
