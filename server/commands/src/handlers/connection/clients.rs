//! CLIENT. It sees the connections of this node only.

use std::sync::Arc;
use std::time::Duration;

use locokv_resp::{excerpt, parse_integer};

use crate::arguments::{integer, word};
use crate::dispatch::{Call, Outcome};
use crate::refusal::Refusal;
use crate::session::{Connection, Labels, ReplyMode, Unblock};

const MAX_LABEL_BYTES: usize = 1024;
/// A line of CLIENT LIST, without its labels.
const LINE_BYTES: usize = 320;
/// How soon CLIENT UNBLOCK tries again for a client that is looking at a key.
const UNBLOCK_POLL: Duration = Duration::from_millis(1);

pub(crate) fn id(Call { mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    reply.integer(session.connection().id() as i64);
    Ok(())
}

pub(crate) fn getname(Call { mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    reply.value(
        Some(session.connection().labels().lock().name.as_bytes()).filter(|name| !name.is_empty()),
    );
    Ok(())
}

pub(crate) fn setname(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    session.connection().labels().lock().name = checked_name(&arguments[2])?;
    reply.ok();
    Ok(())
}

pub(crate) fn setinfo(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    let (labels, attribute) =
        (&mut *session.connection().labels().lock(), excerpt(&arguments[2], 128));
    let label = match &word(&arguments[2])[..] {
        b"lib-name" => &mut labels.library,
        b"lib-ver" => &mut labels.library_version,
        _ => return Err(Refusal::other(format_args!("Unrecognized option '{attribute}'"))),
    };
    *label = checked_label(&arguments[3], &attribute)?;
    reply.ok();
    Ok(())
}

pub(super) fn checked_name(name: &[u8]) -> Result<String, Refusal> {
    checked_label(name, "Client names")
}

fn checked_label(text: &[u8], what: &str) -> Result<String, Refusal> {
    if !text.iter().all(u8::is_ascii_graphic) {
        return Err(Refusal::other(format_args!(
            "{what} cannot contain spaces, newlines or special characters."
        )));
    } else if text.len() > MAX_LABEL_BYTES {
        return Err(Refusal::other(format_args!(
            "{what} cannot be longer than {MAX_LABEL_BYTES} bytes."
        )));
    }
    Ok(excerpt(text, MAX_LABEL_BYTES).into())
}

pub(crate) fn info(Call { mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    session.connection().set_activity(session.activity());
    reply.text(&format!("{}\n", session.connection()));
    Ok(())
}

pub(crate) fn list(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    session.connection().set_activity(session.activity());
    let mut clients = session.node().connections();
    match (arguments.from(2).next().map(word).as_deref(), arguments.len()) {
        (None, _) => {}
        (Some(b"type"), 4) => {
            let is_of_type = type_filter(&arguments[3])?;
            clients.retain(is_of_type)
        }
        (Some(b"id"), 4..) => {
            let ids: Option<Vec<_>> = arguments.from(3).map(parse_integer).collect();
            let ids: hashbrown::HashSet<_> =
                ids.ok_or_else(|| Refusal::other("Invalid client ID"))?.into_iter().collect();
            clients.retain(|client| ids.contains(&(client.id() as i64)));
        }
        _ => return Err(Refusal::Syntax),
    }
    let line_bytes = |client: &Arc<dyn Connection>| {
        let Labels { name, library, library_version } = &*client.labels().lock();
        LINE_BYTES + name.len() + library.len() + library_version.len()
    };
    let _text = session.reserve_briefly(2 * clients.iter().map(line_bytes).sum::<usize>())?;
    reply.text(&clients.iter().map(|client| format!("{client}\n")).collect::<String>());
    Ok(())
}

pub(crate) fn kill(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    let (mut clients, mut spares_self) = (session.node().connections(), arguments.len() > 3);
    let mut filters = arguments.from(if arguments.len() == 3 { 3 } else { 2 });
    if arguments.len() == 3 {
        clients.retain(|client| client.address().as_bytes() == &arguments[2]);
        clients.first().ok_or_else(|| Refusal::other("No such client"))?;
    }
    while let Some(filter) = filters.next() {
        let value = filters.next().ok_or(Refusal::Syntax)?;
        let mut keep = |is_kept: &dyn Fn(&Arc<dyn Connection>) -> bool| clients.retain(is_kept);
        match (&word(filter)[..], &word(value)[..]) {
            (b"id", _) => {
                let id = parse_integer(value)
                    .filter(|&id| id > 0)
                    .ok_or_else(|| Refusal::other("client-id should be greater than 0"))?;
                keep(&|client| client.id() == id as u64);
            }
            (b"type", _) => keep(&type_filter(value)?),
            (b"addr", _) => keep(&|client| client.address().as_bytes() == value),
            (b"laddr", _) => keep(&|client| client.local_address().as_bytes() == value),
            (b"user", _) if value == b"default" => {}
            (b"user", _) => {
                return Err(Refusal::other(format_args!("No such user '{}'", excerpt(value, 128))));
            }
            (b"skipme", answer @ (b"yes" | b"no")) => spares_self = answer == b"yes",
            _ => return Err(Refusal::Syntax),
        }
    }
    clients.retain(|client| !(spares_self && client.id() == session.connection().id()));
    for client in &clients {
        // Our own reply is still sent.
        if client.id() == session.connection().id() { session.close() } else { client.kill() }
    }
    if arguments.len() == 3 {
        reply.ok()
    } else {
        reply.count(clients.len())
    }
    Ok(())
}

pub(crate) async fn unblock(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    let manner = match (arguments.len(), arguments.from(3).next().map(word).as_deref()) {
        (3, _) | (4, Some(b"timeout")) => Unblock::AsTimeout,
        (4, Some(b"error")) => Unblock::WithError,
        (4, _) => return Err(Refusal::other("CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        _ => return Err(Refusal::misused_subcommand(arguments)),
    };
    let id = integer(&arguments[2])?;
    let client = session.node().connections().into_iter().find(|client| client.id() as i64 == id);
    loop {
        match client.as_ref().map_or(Some(false), |client| client.unblocker().try_unblock(manner)) {
            Some(was_blocked) => {
                reply.flag(was_blocked);
                return Ok(());
            }
            None => tokio::time::sleep(UNBLOCK_POLL).await,
        }
    }
}

pub(crate) fn set_reply_mode(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    let mode = session.reply_mode();
    mode.set(match &word(&arguments[2])[..] {
        b"on" => ReplyMode::On,
        b"skip" if mode.get() != ReplyMode::Off => ReplyMode::Skip(2),
        b"off" | b"skip" => ReplyMode::Off,
        _ => return Err(Refusal::Syntax),
    });
    reply.ok();
    Ok(())
}

/// Only subscribers are ever disconnected for their memory.
pub(crate) fn no_evict(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    let is_on = match &word(&arguments[2])[..] {
        b"on" => true,
        b"off" => false,
        _ => return Err(Refusal::Syntax),
    };
    session.with_subscriber(|own| own.mailbox.is_protected.set(is_on));
    reply.ok();
    Ok(())
}

/// No client is a master or a replica.
fn type_filter(kind: &[u8]) -> Result<impl Fn(&Arc<dyn Connection>) -> bool + use<>, Refusal> {
    let is_subscribed = match &word(kind)[..] {
        b"normal" => Some(false),
        b"pubsub" => Some(true),
        b"master" | b"replica" | b"slave" => None,
        _ => {
            return Err(Refusal::other(format_args!(
                "Unknown client type '{}'",
                excerpt(kind, 128)
            )));
        }
    };
    Ok(move |client: &Arc<dyn Connection>| Some(client.activity().is_subscribed()) == is_subscribed)
}
