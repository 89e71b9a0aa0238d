//! Commands about the connection or the server as a whole.

use super::{Refusal, Sequel, excerpt, glob};
use crate::resp::{Arguments, Reply};
use crate::server::Context;

pub(super) fn ping(
    arguments: Arguments<'_>,
    _: &Context,
    reply: &mut Reply<'_>,
) -> Result<Sequel, Refusal> {
    match arguments.len() {
        1 => reply.status("PONG"),
        2 => reply.bulk(&arguments[1]),
        _ => return Err(Refusal::Arity("ping")),
    }
    Ok(Sequel::None)
}

pub(super) fn echo(
    arguments: Arguments<'_>,
    _: &Context,
    reply: &mut Reply<'_>,
) -> Result<Sequel, Refusal> {
    reply.bulk(&arguments[1]);
    Ok(Sequel::None)
}

pub(super) fn quit(
    _: Arguments<'_>,
    _: &Context,
    reply: &mut Reply<'_>,
) -> Result<Sequel, Refusal> {
    reply.ok();
    Ok(Sequel::Disconnect)
}

/// Clients send a whole transaction without waiting. A mere error would let its commands run.
pub(super) fn multi(
    _: Arguments<'_>,
    _: &Context,
    reply: &mut Reply<'_>,
) -> Result<Sequel, Refusal> {
    reply.error("ERR this release of LocoKV has no transactions. Closing the connection, so that no part of this one runs");
    Ok(Sequel::Disconnect)
}

pub(super) fn dbsize(_: Arguments<'_>, _: &Context, _: &mut Reply<'_>) -> Result<Sequel, Refusal> {
    Ok(Sequel::CountKeys)
}

/// A flush frees no key singly, so it is as quick as ASYNC asks and as complete as SYNC does.
pub(super) fn flushall(
    arguments: Arguments<'_>,
    _: &Context,
    _: &mut Reply<'_>,
) -> Result<Sequel, Refusal> {
    let is_mode =
        |word: &[u8]| word.eq_ignore_ascii_case(b"sync") || word.eq_ignore_ascii_case(b"async");
    if arguments.len() <= 2 && arguments.from(1).all(is_mode) {
        Ok(Sequel::FlushAll)
    } else {
        Err(Refusal::Syntax)
    }
}

pub(super) fn config(
    arguments: Arguments<'_>,
    context: &Context,
    reply: &mut Reply<'_>,
) -> Result<Sequel, Refusal> {
    if !arguments[1].eq_ignore_ascii_case(b"get") {
        return Err(Refusal::other(format_args!(
            "unknown subcommand '{}'. Try CONFIG GET.",
            excerpt(&arguments[1], 128)
        )));
    }
    if arguments.len() < 3 {
        return Err(Refusal::Arity("config|get"));
    }
    let (store, every) = (&context.shared.config.store, context.shared.config.save_every.as_secs());
    let mut settings = vec![
        ("appendonly", "no".to_owned()),
        ("databases", "1".into()),
        ("maxmemory", store.arena_bytes.to_string()),
        ("maxmemory-policy", "noeviction".into()),
        ("port", context.shared.port.to_string()),
        ("proto-max-bulk-len", store.max_value_bytes.to_string()),
        ("save", if every == 0 { String::new() } else { format!("{every} 1") }),
    ];
    settings.retain(|(name, _)| {
        arguments
            .from(2)
            .any(|pattern| glob::matches(&pattern.to_ascii_lowercase(), name.as_bytes()))
    });
    reply.array(2 * settings.len());
    for (name, value) in settings {
        reply.bulk(name);
        reply.bulk(value);
    }
    Ok(Sequel::None)
}
