//! Finding a command by its name.

use hashbrown::HashMap;
use locokv_resp::Arguments;

use super::command::{Action, Command};
use crate::arguments::word;

/// Rows on one subject, under the name that COMMAND DOCS gives them.
pub(crate) type Group = (&'static str, &'static [Command]);

/// The rows of all groups, with an index of their names.
pub struct Table {
    commands: &'static [Command],
    by_name: HashMap<&'static [u8], &'static Command>,
    /// The commands but not the subcommands, all in lower case and all in upper, if they [fit a number](packed).
    by_usual_spelling: HashMap<u128, &'static Command>,
    get: &'static Command,
    set: &'static Command,
}

impl Table {
    /// The rows are never freed, since a program has one table.
    pub(crate) fn new(groups: &[Group]) -> Self {
        let rows = groups
            .iter()
            .flat_map(|&(group, rows)| rows.iter().map(move |&row| Command { group, ..row }));
        let numbered = rows.enumerate().map(|(index, row)| Command { index, ..row });
        let commands: &[Command] = Vec::leak(numbered.collect());
        let by_name: HashMap<_, _> =
            commands.iter().map(|command| (command.name.as_bytes(), command)).collect();
        let spellings = |command: &'static Command| {
            let names = [command.name.into(), command.name.to_uppercase()].into_iter();
            names.filter_map(move |name: String| Some((packed(name.as_bytes())?, command)))
        };
        let outer = commands.iter().filter(|command| !command.name.contains('|'));
        let by_usual_spelling = outer.flat_map(spellings).collect();
        let [get, set] = [b"get", b"set"].map(|name| by_name[&name[..]]);
        Self { commands, by_name, by_usual_spelling, get, set }
    }

    pub fn names(&self) -> Vec<&'static str> {
        self.commands.iter().map(|command| command.name).collect()
    }

    pub(crate) fn commands(&self) -> &'static [Command] {
        self.commands
    }

    /// The command that has this name, in any letter case.
    #[inline]
    pub(crate) fn named(&self, name: &[u8]) -> Option<&'static Command> {
        self.by_name.get(&word(name)[..]).copied()
    }

    /// A request's command. It is the container if there is no such subcommand.
    #[inline(always)]
    pub(super) fn find(&self, arguments: Arguments<'_>) -> Option<&'static Command> {
        // The two that are worth sparing the hash.
        match &arguments[0] {
            b"GET" => Some(self.get),
            b"SET" => Some(self.set),
            _ => self.find_by_hash(arguments),
        }
    }

    fn find_by_hash(&self, arguments: Arguments<'_>) -> Option<&'static Command> {
        let name = &arguments[0];
        let found = match packed(name).and_then(|name| self.by_usual_spelling.get(&name)) {
            Some(&found) => found,
            None => self.named(name).filter(|_| !name.contains(&b'|'))?,
        };
        let subcommand =
            arguments.from(1).next().filter(|_| matches!(found.action, Action::Container(_)));
        let subcommand =
            subcommand.and_then(|name| self.named(&[&arguments[0], b"|", &word(name)].concat()));
        subcommand.or(Some(found))
    }
}

/// A short name as a number that no other has, which is quicker to hash and to compare than its bytes. It holds the
/// length, and two pieces that cover the name between them.
#[inline]
fn packed(name: &[u8]) -> Option<u128> {
    let [first, last] = match name.len() {
        3 => [name[0], name[2]].map(|end| u64::from(end) << 8 | u64::from(name[1])),
        4..8 => {
            [name.first_chunk()?, name.last_chunk()?].map(|&piece| u32::from_le_bytes(piece).into())
        }
        8..16 => {
            [u64::from_le_bytes(*name.first_chunk()?), u64::from_le_bytes(*name.last_chunk()?) >> 8]
        }
        _ => return None,
    };
    Some(u128::from(first) << 64 | u128::from(last) << 8 | name.len() as u128)
}

#[test]
fn names_that_differ_in_any_byte_or_in_length_pack_differently() {
    let mut seen = HashMap::new();
    for len in 3..16 {
        let changed = (0..len).map(|place| (0..len).map(|each| u8::from(each == place)).collect());
        for name in changed.chain([vec![0; len]]) {
            assert_eq!(seen.insert(packed(&name).unwrap(), name.clone()), None, "{name:?}");
        }
    }
}
