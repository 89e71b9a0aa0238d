//! COMMAND, and each container's HELP: the table, shown to clients.

use super::table::GROUPS;
use super::{
    Action, COMMANDS, Call, Command, CommandId, Keys, NOT_IN_MULTI, NOT_IN_SCRIPTS, OPEN, Outcome,
    PURE, Refusal, Request, syntax,
};
use locokv_resp::{Arguments, Reply};
use locokv_store::Database;

/// More names than this are no honest question, and each costs a long answer.
const MAX_NAMES: usize = 4096;

fn top_level() -> impl Iterator<Item = &'static Command> {
    COMMANDS.iter().copied().filter(|command| !command.name.contains('|'))
}

fn subcommands(container: &str) -> Vec<&'static Command> {
    let is_inside = |command: &&Command| {
        command.name.split_once('|').is_some_and(|(outer, _)| outer == container)
    };
    COMMANDS.iter().copied().filter(is_inside).collect()
}

/// The commands that the arguments name, or all if they name none.
fn named(arguments: Arguments<'_>) -> Result<Vec<Option<&'static Command>>, Refusal> {
    match arguments.len() {
        ..=2 => Ok(top_level().map(Some).collect()),
        3..MAX_NAMES => Ok(arguments
            .from(2)
            .map(|name| CommandId::named(name).map(CommandId::command))
            .collect()),
        _ => Err(Refusal::other("too many names. Ask for fewer at once")),
    }
}

pub(super) fn count(Call { mut reply, .. }: Call<'_, '_>) -> Outcome {
    reply.count(top_level().count());
    Ok(())
}

pub(super) fn list(Call { mut reply, .. }: Call<'_, '_>) -> Outcome {
    reply.array(COMMANDS.len());
    COMMANDS.iter().for_each(|command| reply.bulk(command.name));
    Ok(())
}

pub(super) fn help(Call { arguments, mut reply, .. }: Call<'_, '_>) -> Outcome {
    let container = CommandId::named(&arguments[0]).expect("it has this subcommand").command();
    let subcommands = subcommands(container.name);
    reply.array(2 * subcommands.len());
    for command in subcommands {
        reply.status(&command.usage());
        reply.status(&format!("    {}", command.summary));
    }
    Ok(())
}

pub(super) fn getkeys(Call { arguments, mut reply, .. }: Call<'_, '_>) -> Outcome {
    let (request, mut keys) = (Request::new(arguments.skip(2)), Vec::new());
    let command =
        request.command.ok_or_else(|| Refusal::other("Invalid command specified"))?.command();
    // WATCH locks nothing, so the table gives it no keys.
    keys.extend(request.arguments.from(1).filter(|_| command.name == "watch"));
    if command.keys().is_none() && keys.is_empty() {
        return Err(Refusal::other("The command has no key arguments"));
    } else if !command.accepts(request.arguments) {
        return Err(Refusal::other("Invalid number of arguments specified for command"));
    }
    request.for_each_key(Database::default(), |_, key| keys.push(key));
    keys.truncate(if command.keys() == Some(Keys::Move) { 1 } else { usize::MAX });
    reply.array(keys.len());
    keys.into_iter().for_each(|key| reply.bulk(key));
    Ok(())
}

pub(super) fn info(Call { arguments, mut reply, .. }: Call<'_, '_>) -> Outcome {
    let commands = named(arguments)?;
    reply.array(commands.len());
    for command in commands {
        if let Some(command) = command { command.describe(&mut reply) } else { reply.null() }
    }
    Ok(())
}

pub(super) fn docs(Call { arguments, mut reply, .. }: Call<'_, '_>) -> Outcome {
    document(&named(arguments)?.into_iter().flatten().collect::<Vec<_>>(), &mut reply);
    Ok(())
}

fn document(commands: &[&Command], reply: &mut Reply<'_>) {
    reply.map(commands.len());
    for command in commands {
        let (arguments, subcommands) = (syntax::parse(command.syntax), subcommands(command.name));
        reply.bulk(command.name);
        reply.map(3 + usize::from(!arguments.is_empty()) + usize::from(!subcommands.is_empty()));
        // redis-cli prints all three.
        ["summary", command.summary, "since", "LocoKV 0.1.0", "group", command.group()]
            .into_iter()
            .for_each(|text| reply.bulk(text));
        if !arguments.is_empty() {
            reply.bulk("arguments");
            syntax::describe(&arguments, reply);
        }
        if !subcommands.is_empty() {
            reply.bulk("subcommands");
            document(&subcommands, reply);
        }
    }
}

impl Command {
    fn usage(&self) -> String {
        format!("{} {}", self.name.replace('|', " ").to_uppercase(), self.syntax).trim_end().into()
    }

    fn group(&self) -> &'static str {
        GROUPS
            .iter()
            .find(|(_, rows)| rows.iter().any(|row| row.name == self.name))
            .expect("it is in the table")
            .0
    }

    fn describe(&self, reply: &mut Reply<'_>) {
        let keys = self.keys().or((self.name == "watch").then_some(Keys::Span(1, -1, 1)));
        let is_scriptable =
            (self.keys().is_some() || self.traits & PURE != 0) && self.traits & NOT_IN_SCRIPTS == 0;
        let flags = [
            (
                "write",
                matches!(self.action, Action::Write(..)) && keys != Some(Keys::Counted)
                    || self.name.starts_with("flush"),
            ),
            ("readonly", matches!(self.action, Action::Read(..))),
            ("noscript", !is_scriptable),
            ("no_auth", self.traits & OPEN != 0),
            ("no_multi", self.traits & NOT_IN_MULTI != 0),
            ("movablekeys", keys == Some(Keys::Counted)),
        ];
        let span = match keys {
            None | Some(Keys::Counted) => [0, 0, 0],
            Some(Keys::Span(first, last, step)) => [first as i64, last as i64, step as i64],
            Some(Keys::Copy) => [1, 2, 1],
            Some(Keys::Move) => [1, 1, 1],
        };
        reply.array(10);
        reply.bulk(self.name);
        reply.integer(self.arity as i64);
        reply.set(flags.iter().filter(|(_, holds)| *holds).count());
        flags.iter().filter(|(_, holds)| *holds).for_each(|(flag, _)| reply.status(flag));
        span.into_iter().for_each(|number| reply.integer(number));
        // There are no ACL categories, no tips for cluster clients, and so no need for key specifications.
        (0..3).for_each(|_| reply.set(0));
        let subcommands = subcommands(self.name);
        reply.array(subcommands.len());
        subcommands.into_iter().for_each(|command| command.describe(reply));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `LOCO_UPDATE_DOCS=1` rewrites the list instead.
    #[test]
    fn the_manual_lists_the_table() {
        const HEADING: &str = "## All commands\n";
        let mut list = String::new();
        for (group, rows) in GROUPS {
            list += &format!("\n| {group} | |\n|---|---|\n");
            let shown = rows.iter().filter(|row| {
                !(row.name.ends_with("|help")
                    || row.arity == -2 && matches!(row.action, Action::Container))
            });
            shown.for_each(|row| {
                list += &format!("| `{}` | {} |\n", row.usage().replace('|', "\\|"), row.summary)
            });
        }
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/commands.md");
        let manual = std::fs::read_to_string(path).unwrap();
        let (prose, listed) = manual.split_once(HEADING).unwrap();
        if std::env::var_os("LOCO_UPDATE_DOCS").is_some() {
            return std::fs::write(path, [prose, HEADING, &list].concat()).unwrap();
        }
        assert!(listed == list, "run this test with LOCO_UPDATE_DOCS=1");
    }
}
