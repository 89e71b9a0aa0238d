//! SET and its variants.

use locokv_resp::Arguments;
use locokv_store::clock::unix_ms;
use locokv_store::{Attributes, Entry, Load};
use locokv_types::strings;

use super::value::{replace, reply_value};
use crate::arguments::word;
use crate::config::Events;
use crate::dispatch::{Call, Outcome};
use crate::handlers::keys::expiry::{Time, set_expires_at};
use crate::refusal::Refusal;
use crate::session::Session;

#[derive(Default)]
struct Options<'a> {
    condition: Option<Condition<'a>>,
    returns_old: bool,
    expiry: Option<Expiry<'a>>,
}

#[derive(Clone, Copy)]
enum Condition<'a> {
    Absent,
    Present,
    Equal(&'a [u8]),
}

#[derive(Clone, Copy)]
enum Expiry<'a> {
    Keep,
    Persist,
    Until(Time, &'a [u8]),
}

// It uses the call in place, as `get` does.
pub(crate) fn set(mut call: Call<'_, '_>) -> Outcome {
    if call.arguments.len() > 3 {
        return set_with_options(call);
    }
    call.reply.ok();
    store(&mut call.entries[0], call.arguments.get(2), None, call.session)
}

#[inline(never)]
fn set_with_options(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let entry = &mut entries[0];
    let options = Options::parse(arguments, true)?;
    let expires_at = options.expires_at(entry, "set")?;
    let applies = match options.condition {
        None => true,
        Some(Condition::Absent) => !entry.exists(),
        Some(Condition::Present) => entry.exists(),
        Some(Condition::Equal(expected)) => strings::equals(entry, expected)?,
    };
    match (options.returns_old, applies) {
        (true, _) => reply_value(entry, &mut reply)?,
        (false, true) => reply.ok(),
        (false, false) => reply.null(),
    }
    if applies {
        store(entry, arguments.get(2), expires_at, session)?;
        session.emit_if(
            matches!(options.expiry, Some(Expiry::Until(..))) && entry.exists(),
            Events::GENERIC,
            "expire",
        );
    }
    Ok(())
}

pub(crate) fn set_loads(arguments: Arguments<'_>) -> Load {
    let needs_value = |option| matches!(&word(option)[..], b"get" | b"ifeq");
    if arguments.from(3).any(needs_value) { Load::Value } else { Load::Presence }
}

pub(crate) fn setnx(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    reply.flag(!entries[0].exists());
    if entries[0].exists() {
        Ok(())
    } else {
        store(&mut entries[0], arguments.get(2), None, session)
    }
}

pub(crate) fn setex(call: Call<'_, '_>) -> Outcome {
    set_expiring(call, Time::Seconds, "setex")
}

pub(crate) fn psetex(call: Call<'_, '_>) -> Outcome {
    set_expiring(call, Time::Milliseconds, "psetex")
}

fn set_expiring(
    Call { arguments, mut entries, mut reply, session }: Call<'_, '_>,
    time: Time,
    command: &str,
) -> Outcome {
    store(
        &mut entries[0],
        arguments.get(3),
        Some(time.positive_expiry(&arguments[2], command)?),
        session,
    )?;
    session.emit(Events::GENERIC, "expire", 0);
    reply.ok();
    Ok(())
}

pub(crate) fn getset(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    reply_value(&entries[0], &mut reply)?;
    store(&mut entries[0], arguments.get(2), None, session)
}

pub(crate) fn getex(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let (options, entry) = (Options::parse(arguments, false)?, &mut entries[0]);
    reply_value(entry, &mut reply)?;
    if entry.exists() && options.expiry.is_some() {
        let expires_at = options.expires_at(entry, "getex")?;
        if expires_at.or(entry.attributes().expires_at).is_some() {
            set_expires_at(entry, expires_at, session);
        }
    }
    Ok(())
}

pub(crate) fn delifeq(
    Call { arguments, mut entries, mut reply, session }: Call<'_, '_>,
) -> Outcome {
    let is_equal = strings::equals(&entries[0], &arguments[2])?;
    if is_equal {
        entries[0].delete();
        session.emit(Events::GENERIC, "del", 0);
    }
    reply.flag(is_equal);
    Ok(())
}

pub(crate) fn mset(mut call: Call<'_, '_>) -> Outcome {
    set_pairs(&mut call, "mset", true).map(|()| call.reply.ok())
}

pub(crate) fn msetnx(mut call: Call<'_, '_>) -> Outcome {
    let applies = !call.entries.iter().any(Entry::exists);
    set_pairs(&mut call, "msetnx", applies).map(|()| call.reply.flag(applies))
}

fn set_pairs(call: &mut Call<'_, '_>, command: &'static str, applies: bool) -> Outcome {
    if call.arguments.len().is_multiple_of(2) {
        return Err(Refusal::Arity(command));
    }
    let values = call.arguments.from(2).step_by(2).filter(|_| applies);
    let costs =
        values.clone().map(|value| strings::replace_cost(call.session.sizes(), value.len()));
    let _pages = call.session.reserve_briefly(costs.sum())?;
    for (index, value) in values.enumerate() {
        strings::replace(
            &mut call.entries[index],
            call.session.sizes(),
            value,
            Attributes::default(),
        );
        call.session.emit(Events::STRING, "set", index);
    }
    Ok(())
}

#[inline(always)]
fn store<'a>(
    entry: &mut Entry<'a>,
    value: &'a [u8],
    expires_at: Option<u64>,
    session: &Session,
) -> Outcome {
    session.emit_stored(Events::STRING, "set", 0);
    if expires_at.is_some_and(|expires_at| expires_at < unix_ms()) {
        entry.delete();
        return Ok(());
    }
    replace(entry, value, Attributes { expires_at, ..Attributes::default() }, session)
}

impl<'a> Options<'a> {
    /// An option may be repeated, but not combined with another of its kind.
    fn parse(arguments: Arguments<'a>, is_set: bool) -> Result<Self, Refusal> {
        let (mut options, mut rest) = (Self::default(), arguments.from(if is_set { 3 } else { 2 }));
        let (mut condition, mut expiry) = (None, None);
        while let Some(name) = rest.next().map(word) {
            let mut operand = || rest.next().ok_or(Refusal::Syntax);
            let (mut new_condition, mut new_expiry) = (None, None);
            match (&name[..], is_set) {
                (b"get", true) => options.returns_old = true,
                (b"nx", true) => new_condition = Some(Condition::Absent),
                (b"xx", true) => new_condition = Some(Condition::Present),
                (b"ifeq", true) => new_condition = Some(Condition::Equal(operand()?)),
                (b"keepttl", true) => new_expiry = Some(Expiry::Keep),
                (b"persist", false) => new_expiry = Some(Expiry::Persist),
                (b"ex", _) => new_expiry = Some(Expiry::Until(Time::Seconds, operand()?)),
                (b"px", _) => new_expiry = Some(Expiry::Until(Time::Milliseconds, operand()?)),
                (b"exat", _) => new_expiry = Some(Expiry::Until(Time::UnixSeconds, operand()?)),
                (b"pxat", _) => {
                    new_expiry = Some(Expiry::Until(Time::UnixMilliseconds, operand()?))
                }
                _ => return Err(Refusal::Syntax),
            }
            let kind = new_condition.map(|_| &mut condition).or(new_expiry.map(|_| &mut expiry));
            if kind.is_some_and(|first| *first.get_or_insert(name.clone()) != name) {
                return Err(Refusal::Syntax);
            }
            (options.condition, options.expiry) =
                (new_condition.or(options.condition), new_expiry.or(options.expiry));
        }
        Ok(options)
    }

    fn expires_at(&self, entry: &Entry<'_>, command: &str) -> Result<Option<u64>, Refusal> {
        match self.expiry {
            None | Some(Expiry::Persist) => Ok(None),
            Some(Expiry::Keep) => Ok(entry.attributes().expires_at),
            Some(Expiry::Until(time, text)) => time.positive_expiry(text, command).map(Some),
        }
    }
}
