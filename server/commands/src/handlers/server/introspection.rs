//! COMMAND, and each container's HELP: the table, shown to clients.

use locokv_resp::{Arguments, Reply};
use locokv_store::Database;

use super::syntax;
use crate::arguments::word;
use crate::dispatch::{
    ADMIN, ALL_KEYS, BLOCKS, Call, Command, Keys, NO_AUTH, NOT_IN_MULTI, Outcome, Request, Table,
};
use crate::glob;
use crate::refusal::Refusal;

/// No real client asks about more names than this, and each name costs a long reply.
const MAX_NAMES: usize = 4096;

fn top_level(table: &Table) -> impl Iterator<Item = &'static Command> {
    table.commands().iter().filter(|command| !command.name.contains('|'))
}

fn subcommands(table: &Table, container: &str) -> Vec<&'static Command> {
    let is_inside = |command: &&Command| {
        command.name.split_once('|').is_some_and(|(outer, _)| outer == container)
    };
    table.commands().iter().filter(is_inside).collect()
}

/// The commands that the arguments name, or all if they name none.
fn named(
    table: &Table,
    arguments: Arguments<'_>,
) -> Result<Vec<Option<&'static Command>>, Refusal> {
    match arguments.len() {
        ..=2 => Ok(top_level(table).map(Some).collect()),
        3..MAX_NAMES => Ok(arguments.from(2).map(|name| table.named(name)).collect()),
        _ => Err(Refusal::other("too many names. Ask for fewer at once")),
    }
}

pub(crate) fn count(Call { mut reply, .. }: Call<'_, '_>, table: &Table) -> Outcome {
    reply.count(top_level(table).count());
    Ok(())
}

pub(crate) fn list(Call { arguments, mut reply, .. }: Call<'_, '_>, table: &Table) -> Outcome {
    let mut commands: Vec<_> = table.commands().iter().collect();
    if arguments.len() > 2 {
        if arguments.len() != 5 || !arguments[2].eq_ignore_ascii_case(b"filterby") {
            return Err(Refusal::Syntax);
        }
        let operand = arguments[4].to_ascii_lowercase();
        match &word(&arguments[3])[..] {
            b"module" => commands.clear(),
            b"aclcat" => commands.retain(|command| is_in_category(command, &operand)),
            b"pattern" => {
                let pattern = glob::checked(&operand)?;
                commands.retain(|command| glob::matches(pattern, command.name.as_bytes()))
            }
            _ => return Err(Refusal::Syntax),
        }
    }
    reply.array(commands.len());
    commands.into_iter().for_each(|command| reply.bulk(command.name));
    Ok(())
}

/// Of Redis's ACL categories, those that the table tells.
fn is_in_category(command: &Command, category: &[u8]) -> bool {
    match category {
        b"read" => is_read(command),
        b"write" => command.is_write(),
        b"blocking" => command.flags & BLOCKS != 0,
        b"admin" => command.flags & ADMIN != 0,
        b"keyspace" => command.group == "generic" || command.flags & ALL_KEYS != 0,
        b"sortedset" => command.group == "sorted-set",
        b"transaction" => command.group == "transactions",
        group => command.group.as_bytes() == group,
    }
}

fn is_read(command: &Command) -> bool {
    !command.is_write()
        && (command.keys().is_some() || command.flags & ALL_KEYS != 0)
        && (command.group != "scripting" || command.name.ends_with("_ro"))
}

pub(crate) fn help(Call { arguments, mut reply, .. }: Call<'_, '_>, table: &Table) -> Outcome {
    let container = table.named(&arguments[0]).expect("it has this subcommand");
    let subcommands = subcommands(table, container.name);
    reply.array(2 * subcommands.len());
    for command in subcommands {
        reply.status(&usage(command));
        reply.status(&format!("    {}", command.summary));
    }
    Ok(())
}

pub(crate) fn getkeys(Call { arguments, mut reply, .. }: Call<'_, '_>, table: &Table) -> Outcome {
    let (request, mut keys) = (Request::new(table, arguments.skip(2)), Vec::new());
    let command = request.command.ok_or_else(|| Refusal::other("Invalid command specified"))?;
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

pub(crate) fn info(Call { arguments, mut reply, .. }: Call<'_, '_>, table: &Table) -> Outcome {
    let commands = named(table, arguments)?;
    reply.array(commands.len());
    for command in commands {
        if let Some(command) = command {
            describe(table, command, &mut reply)
        } else {
            reply.null()
        }
    }
    Ok(())
}

pub(crate) fn docs(Call { arguments, mut reply, .. }: Call<'_, '_>, table: &Table) -> Outcome {
    document(
        table,
        &named(table, arguments)?.into_iter().flatten().collect::<Vec<_>>(),
        &mut reply,
    );
    Ok(())
}

fn document(table: &Table, commands: &[&Command], reply: &mut Reply<'_>) {
    reply.map(commands.len());
    for command in commands {
        let (arguments, subcommands) =
            (syntax::parse(command.syntax), subcommands(table, command.name));
        reply.bulk(command.name);
        reply.map(3 + usize::from(!arguments.is_empty()) + usize::from(!subcommands.is_empty()));
        // redis-cli prints all three.
        ["summary", command.summary, "since", "LocoKV 0.1.0", "group", command.group]
            .into_iter()
            .for_each(|text| reply.bulk(text));
        if !arguments.is_empty() {
            reply.bulk("arguments");
            syntax::describe(&arguments, reply);
        }
        if !subcommands.is_empty() {
            reply.bulk("subcommands");
            document(table, &subcommands, reply);
        }
    }
}

/// The command with its arguments, as a manual shows it.
pub(crate) fn usage(command: &Command) -> String {
    format!("{} {}", command.name.replace('|', " ").to_uppercase(), command.syntax)
        .trim_end()
        .into()
}

fn describe(table: &Table, command: &Command, reply: &mut Reply<'_>) {
    let keys = command.keys().or((command.name == "watch").then_some(Keys::Span(1, -1, 1)));
    let flags = [
        ("write", command.is_write()),
        ("readonly", is_read(command)),
        ("noscript", !command.is_scriptable()),
        ("blocking", command.flags & BLOCKS != 0),
        ("pubsub", command.group == "pubsub"),
        ("no_auth", command.flags & NO_AUTH != 0),
        ("no_multi", command.flags & NOT_IN_MULTI != 0),
        (
            "movablekeys",
            matches!(
                keys,
                Some(
                    Keys::Counted(_)
                        | Keys::FirstAndCounted
                        | Keys::FirstAndStored(_)
                        | Keys::Streams
                        | Keys::Sort
                )
            ),
        ),
    ];
    let span = match keys {
        None | Some(Keys::Counted(_) | Keys::Streams) => [0, 0, 0],
        Some(Keys::Span(first, last, step)) => [first as i64, last as i64, step as i64],
        Some(Keys::At(place)) => [place as i64, place as i64, 1],
        Some(Keys::Copy) => [1, 2, 1],
        Some(Keys::Move | Keys::FirstAndCounted | Keys::FirstAndStored(_) | Keys::Sort) => {
            [1, 1, 1]
        }
    };
    reply.array(10);
    reply.bulk(command.name);
    reply.integer(command.arity as i64);
    reply.set(flags.iter().filter(|(_, holds)| *holds).count());
    flags.iter().filter(|(_, holds)| *holds).for_each(|(flag, _)| reply.status(flag));
    span.into_iter().for_each(|number| reply.integer(number));
    // There are no ACL categories, no tips for cluster clients, and so no need for key specifications.
    (0..3).for_each(|_| reply.set(0));
    let subcommands = subcommands(table, command.name);
    reply.array(subcommands.len());
    subcommands.into_iter().for_each(|inner| describe(table, inner, reply));
}
