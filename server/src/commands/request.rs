//! From a request's arguments to its command and its keys, and running it.

use std::ops::Range;
use std::sync::LazyLock;

use hashbrown::HashMap;

use super::{
    Action, COMMANDS, Call, Command, HEAVY, Keys, OPEN, Outcome, PADS, Refusal, Run, Traits, keys,
    transactions, word,
};
use crate::server::Session;
use locokv_resp::{Arguments, Reply, parse_integer};
use locokv_store::{Database, Entries, Entry, Load};

/// A command's place in [`COMMANDS`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct CommandId(u8);

const _: () = assert!(COMMANDS.len() <= u8::MAX as usize);

/// A request, with what its row in the command table makes of it.
pub(crate) struct Request<'a> {
    pub arguments: Arguments<'a>,
    /// `None` if there is no such command. It is the container if there is no such subcommand.
    pub command: Option<CommandId>,
    /// `None` if it is keyless or will be refused.
    positions: Option<Keys>,
    /// Which of its batch's keys are its own.
    pub keys: Range<usize>,
    pub load: Load,
    pub writes: bool,
    /// Whether it may take far more time or memory than its arguments and its values suggest.
    pub is_heavy: bool,
}

impl CommandId {
    /// The command that has this name, in any letter case.
    pub fn named(name: &[u8]) -> Option<Self> {
        static BY_NAME: LazyLock<HashMap<&[u8], CommandId>> = LazyLock::new(|| {
            COMMANDS
                .iter()
                .zip(0..)
                .map(|(command, id)| (command.name.as_bytes(), CommandId(id)))
                .collect()
        });
        BY_NAME.get(&word(name)[..]).copied()
    }

    #[inline]
    fn find(arguments: Arguments<'_>) -> Option<Self> {
        // The two that are worth sparing the hash.
        let found = match &arguments[0] {
            b"GET" => return Some(const { Self::known("get") }),
            b"SET" => return Some(const { Self::known("set") }),
            name => Self::named(name).filter(|_| !name.contains(&b'|'))?,
        };
        let subcommand = arguments
            .from(1)
            .next()
            .filter(|_| matches!(found.command().action, Action::Container));
        let subcommand =
            subcommand.and_then(|name| Self::named(&[&arguments[0], b"|", &word(name)].concat()));
        subcommand.or(Some(found))
    }

    pub(super) const fn known(name: &str) -> Self {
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
        COMMANDS[self.index()]
    }
}

impl Command {
    #[inline]
    pub(super) fn accepts(&self, arguments: Arguments<'_>) -> bool {
        let count = arguments.len() as isize;
        count == self.arity || (self.arity < 0 && count >= -self.arity)
    }

    pub(super) fn keys(&self) -> Option<Keys> {
        match self.action {
            Action::Read(keys, ..) | Action::Write(keys, ..) => Some(keys),
            _ => None,
        }
    }
}

impl<'a> Request<'a> {
    #[inline]
    pub fn new(arguments: Arguments<'a>) -> Self {
        let command = CommandId::find(arguments);
        let accepted = command.map(CommandId::command).filter(|command| command.accepts(arguments));
        let (positions, load, writes) = match accepted.map(|command| &command.action) {
            Some(&Action::Read(positions, load, _)) => (Some(positions), load, false),
            Some(&Action::Write(positions, load, _)) => (Some(positions), load(arguments), true),
            _ => (None, Load::Presence, false),
        };
        let traits = accepted.map_or(0, |command| command.traits);
        let is_far = |text: &[u8]| text.len() >= 6 && text[1..].iter().all(u8::is_ascii_digit);
        let is_heavy = traits & HEAVY != 0 || (traits & PADS != 0 && arguments.from(2).any(is_far));
        Self { arguments, command, positions, keys: 0..0, load, writes, is_heavy }
    }

    /// Shows each key to `visit`, given the database that is selected.
    #[inline]
    pub fn for_each_key(&self, database: Database, mut visit: impl FnMut(Database, &'a [u8])) {
        let arguments = self.arguments;
        let (places, step, other) = match self.positions {
            None => return,
            Some(Keys::Span(only, last, _)) if last == only as isize => {
                return visit(database, arguments.get(only));
            }
            Some(Keys::Span(first, last, step)) => {
                (first..usize::try_from(last).map_or(arguments.len(), |last| last + 1), step, None)
            }
            Some(Keys::Counted) => {
                let count =
                    parse_integer(&arguments[2]).and_then(|count| usize::try_from(count).ok());
                (3..3 + count.filter(|&count| count <= arguments.len() - 3).unwrap_or(0), 1, None)
            }
            Some(Keys::Copy) => (
                1..2,
                1,
                Some((keys::copy_options(arguments).ok().and_then(|options| options.0), 2)),
            ),
            Some(Keys::Move) => {
                (1..2, 1, Some((parse_integer(&arguments[2]).and_then(Database::new), 1)))
            }
        };
        places.step_by(step).for_each(|place| visit(database, arguments.get(place)));
        other
            .into_iter()
            .for_each(|(other, place)| visit(other.unwrap_or(database), arguments.get(place)));
    }

    /// Whether it has keys, and none that is longer than `key_bytes`.
    #[inline]
    pub fn is_for_the_store(&self, key_bytes: usize) -> bool {
        let is_plainly_so = matches!(self.positions, Some(Keys::Span(..)))
            && self.arguments.wire_len() <= key_bytes;
        is_plainly_so || self.longest_key().is_some_and(|longest| longest <= key_bytes)
    }

    pub(super) fn waits(&self) -> bool {
        self.command.is_some_and(|command| matches!(command.command().action, Action::Waiting(_)))
    }

    #[inline]
    fn longest_key(&self) -> Option<usize> {
        let mut longest = None;
        self.for_each_key(Database::default(), |_, key| longest = longest.max(Some(key.len())));
        longest
    }

    /// Its command, unless it is to be refused whatever the keys hold.
    pub fn check(&self, session: &Session) -> Result<&'static Command, Refusal> {
        let command =
            self.command.ok_or_else(|| Refusal::unknown_command(self.arguments))?.command();
        match command.action {
            Action::Container if self.arguments.len() > 1 => {
                Err(Refusal::unknown_subcommand(self.arguments))
            }
            _ if !command.accepts(self.arguments) => Err(Refusal::Arity(command.name)),
            _ if !session.is_authenticated() && !self.has(OPEN) => {
                Err(Refusal::coded("NOAUTH Authentication required."))
            }
            _ => check_key_length(self.longest_key().unwrap_or(0), session).map(|()| command),
        }
    }

    /// Runs a command that does not wait, on its keys' entries. Gives whether its reply is an error.
    /// If the session then [lacks memory](Session::lacks_memory), the entries must not be committed.
    #[inline]
    pub fn execute(
        &self,
        session: &Session,
        entries: Entries<'_, 'a>,
        output: &mut Vec<u8>,
    ) -> bool {
        let (start, counts) = (output.len(), session.context.counts());
        if !self.writes {
            entries.iter().for_each(|entry| counts.record_lookup(entry.exists()));
        }
        session.lacks_memory.set(false);
        let outcome = self.run(session, entries, session.reply(output));
        conclude(outcome, session, output, start)
    }

    /// Runs any command that has no keys, or refuses any that [`Request::check`] does.
    pub async fn execute_alone(&self, session: &Session, output: &mut Vec<u8>) -> bool {
        let start = output.len();
        session.lacks_memory.set(false);
        let outcome = match self.check(session).map(|command| &command.action) {
            Err(refusal) if self.command == Some(const { CommandId::known("exec") }) => {
                Err(transactions::discarded(&refusal))
            }
            Err(refusal) => Err(refusal),
            Ok(Action::Waiting(run)) => {
                run(self.call(session, Entries::none(), session.reply(output))).await
            }
            Ok(_) => self.run(session, Entries::none(), session.reply(output)),
        };
        conclude(outcome, session, output, start)
    }

    #[inline]
    pub(super) fn run(
        &self,
        session: &Session,
        entries: Entries<'_, 'a>,
        reply: Reply<'_>,
    ) -> Outcome {
        match self.command.map(|command| &command.command().action) {
            Some(Action::Write(_, _, run)) if self.load == Load::Value => {
                run_with_room_for_a_copy(*run, self.call(session, entries, reply))
            }
            Some(Action::Read(_, _, run) | Action::Write(_, _, run) | Action::Keyless(run)) => {
                run(self.call(session, entries, reply))
            }
            // `COMMAND` is the one container that means something by itself.
            Some(Action::Container) => super::catalogue::info(self.call(session, entries, reply)),
            Some(Action::Waiting(_)) | None => unreachable!("the request was checked"),
        }
    }

    #[inline]
    pub(super) fn has(&self, traits: Traits) -> bool {
        self.command.is_some_and(|command| command.command().traits & traits != 0)
    }

    #[inline]
    fn call<'c>(
        &self,
        session: &'c Session,
        entries: Entries<'c, 'a>,
        reply: Reply<'c>,
    ) -> Call<'c, 'a> {
        Call { arguments: self.arguments, entries, reply, session }
    }
}

pub(super) fn check_key_length(len: usize, session: &Session) -> Outcome {
    let limit = session.config().limits.key_bytes;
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

#[inline]
fn conclude(outcome: Outcome, session: &Session, output: &mut Vec<u8>, start: usize) -> bool {
    if outcome.is_err() || session.lacks_memory.get() {
        let own = outcome.err().filter(|_| !session.lacks_memory.get());
        output.truncate(start);
        session.write_error(own.unwrap_or_else(|| session.out_of_memory()), output);
    }
    let is_error = output.get(start) == Some(&b'-');
    if is_error {
        session.context.counts().record_error(&output[start..]);
    }
    is_error
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_is_found_in_any_case() {
        for command in COMMANDS {
            for name in [command.name.to_owned(), command.name.to_uppercase()] {
                assert_eq!(CommandId::named(name.as_bytes()).unwrap().command().name, command.name);
            }
        }
        assert!(CommandId::named(b"get\0").is_none() && CommandId::named(&[b'g'; 99]).is_none());
    }
}
