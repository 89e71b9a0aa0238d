//! Commands about the client's own connection.

use locokv_resp::{Protocol, excerpt, parse_integer};

use super::clients;
use crate::arguments::{parse_database, word};
use crate::dispatch::{Call, Outcome};
use crate::refusal::Refusal;
use crate::session::{REDIS_VERSION, Session};

pub(crate) fn ping(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    match arguments.len() {
        1 | 2 if !session.has_node_started() => return Err(locokv_store::Error::Loading.into()),
        1 | 2 if session.is_restricted() => {
            reply.array(2);
            reply.bulk("pong");
            reply.bulk(arguments.from(1).next().unwrap_or_default());
        }
        1 => reply.status("PONG"),
        2 => reply.bulk(&arguments[1]),
        _ => return Err(Refusal::Arity("ping")),
    }
    Ok(())
}

pub(crate) fn echo(Call { arguments, mut reply, .. }: Call<'_, '_>) -> Outcome {
    reply.bulk(&arguments[1]);
    Ok(())
}

pub(crate) fn quit(Call { mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    session.close();
    reply.ok();
    Ok(())
}

pub(crate) fn reset(Call { mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    session.reset();
    reply.status("RESET");
    Ok(())
}

pub(crate) fn select(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    session.select(parse_database(&arguments[1])?);
    reply.ok();
    Ok(())
}

pub(crate) fn any_node_serves(Call { mut reply, .. }: Call<'_, '_>) -> Outcome {
    reply.ok();
    Ok(())
}

pub(crate) fn auth(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    match arguments.len() {
        2 if !session.settings().has_password => Err(Refusal::other(
            "AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?",
        )),
        2 => authenticate(session, b"default", &arguments[1]),
        3 => authenticate(session, &arguments[1], &arguments[2]),
        _ => Err(Refusal::Syntax),
    }
    .map(|()| reply.ok())
}

pub(crate) fn hello(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    let protocol = match arguments.from(1).next().map(parse_integer) {
        None => session.protocol(),
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Refusal::coded("NOPROTO unsupported protocol version")),
        Some(None) => {
            return Err(Refusal::other("Protocol version is not an integer or out of range"));
        }
    };
    let (mut credentials, mut name, mut options) = (None, None, arguments.from(2));
    while let Some(option) = options.next() {
        match (&word(option)[..], options.len()) {
            (b"auth", 2..) => credentials = options.next().zip(options.next()),
            (b"setname", 1..) => name = options.next().map(clients::checked_name).transpose()?,
            _ => {
                return Err(Refusal::other(format_args!(
                    "Syntax error in HELLO option '{}'",
                    excerpt(option, 128)
                )));
            }
        }
    }
    credentials.map(|(user, password)| authenticate(session, user, password)).transpose()?;
    if !session.is_authenticated() {
        return Err(Refusal::coded(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the same time",
        ));
    }
    name.into_iter().for_each(|name| session.connection().labels().lock().name = name);
    session.set_protocol(protocol);
    reply.protocol = protocol;
    reply.map(7);
    ["server", "redis", "version", REDIS_VERSION, "proto"]
        .into_iter()
        .for_each(|text| reply.bulk(text));
    reply.integer(protocol as i64);
    reply.bulk("id");
    reply.integer(session.connection().id() as i64);
    ["mode", "standalone", "role", "master", "modules"]
        .into_iter()
        .for_each(|text| reply.bulk(text));
    reply.array(0);
    Ok(())
}

fn authenticate(session: &Session, user: &[u8], password: &[u8]) -> Outcome {
    if !session.node().accepts_password(password) || user != b"default" {
        return Err(Refusal::coded(
            "WRONGPASS invalid username-password pair or user is disabled.",
        ));
    }
    session.authenticate();
    Ok(())
}
