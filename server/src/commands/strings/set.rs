//! SET and its variants.

use crate::commands::expiry::{Time, retime};
use crate::commands::{Call, Outcome, Refusal, word};
use locokv_resp::Arguments;
use locokv_store::clock::unix_ms;
use locokv_store::{Attributes, Entry, Load};

#[derive(Default)]
struct Options<'a> {
    condition: Option<Condition<'a>>,
    returns_old: bool,
    lifetime: Option<Lifetime<'a>>,
}

#[derive(Clone, Copy)]
enum Condition<'a> {
    Absent,
    Present,
    Equal(&'a [u8]),
}

#[derive(Clone, Copy)]
enum Lifetime<'a> {
    Keep,
    Forever,
    Until(Time, &'a [u8]),
}

pub(in crate::commands) fn set(
    Call { arguments, mut entries, mut reply, .. }: Call<'_, '_>,
) -> Outcome {
    let entry = &mut entries[0];
    if arguments.len() == 3 {
        entry.set(arguments.get(2));
        reply.ok();
        return Ok(());
    }
    let options = Options::parse(arguments, true)?;
    let expires_at = options.expires_at(entry, "set")?;
    let applies = options.condition.is_none_or(|condition| match condition {
        Condition::Absent => !entry.exists(),
        Condition::Present => entry.exists(),
        Condition::Equal(expected) => entry.value() == Some(expected),
    });
    match (options.returns_old, applies) {
        (true, _) => reply.value(entry.value()),
        (false, true) => reply.ok(),
        (false, false) => reply.null(),
    }
    if applies {
        store(entry, arguments.get(2), expires_at);
    }
    Ok(())
}

pub(in crate::commands) fn set_loads(arguments: Arguments<'_>) -> Load {
    let needs_value = |option| matches!(&word(option)[..], b"get" | b"ifeq");
    if arguments.from(3).any(needs_value) { Load::Value } else { Load::Presence }
}

pub(in crate::commands) fn setnx(
    Call { arguments, mut entries, mut reply, .. }: Call<'_, '_>,
) -> Outcome {
    reply.flag(!entries[0].exists());
    if !entries[0].exists() {
        entries[0].set(arguments.get(2));
    }
    Ok(())
}

pub(in crate::commands) fn setex(call: Call<'_, '_>) -> Outcome {
    set_expiring(call, Time::Seconds, "setex")
}

pub(in crate::commands) fn psetex(call: Call<'_, '_>) -> Outcome {
    set_expiring(call, Time::Milliseconds, "psetex")
}

fn set_expiring(
    Call { arguments, mut entries, mut reply, .. }: Call<'_, '_>,
    time: Time,
    command: &str,
) -> Outcome {
    store(&mut entries[0], arguments.get(3), Some(time.positive_expiry(&arguments[2], command)?));
    reply.ok();
    Ok(())
}

pub(in crate::commands) fn getset(
    Call { arguments, mut entries, mut reply, .. }: Call<'_, '_>,
) -> Outcome {
    reply.value(entries[0].value());
    entries[0].set(arguments.get(2));
    Ok(())
}

pub(in crate::commands) fn getex(
    Call { arguments, mut entries, mut reply, .. }: Call<'_, '_>,
) -> Outcome {
    let (options, entry) = (Options::parse(arguments, false)?, &mut entries[0]);
    reply.value(entry.value());
    if entry.exists() && options.lifetime.is_some() {
        let expires_at = options.expires_at(entry, "getex")?;
        if expires_at.or(entry.attributes().expires_at).is_some() {
            retime(entry, expires_at);
        }
    }
    Ok(())
}

pub(in crate::commands) fn delifeq(
    Call { arguments, mut entries, mut reply, .. }: Call<'_, '_>,
) -> Outcome {
    let is_equal = entries[0].value() == Some(&arguments[2]);
    if is_equal {
        entries[0].delete();
    }
    reply.flag(is_equal);
    Ok(())
}

pub(in crate::commands) fn mset(mut call: Call<'_, '_>) -> Outcome {
    set_pairs(&mut call, "mset", true).map(|()| call.reply.ok())
}

pub(in crate::commands) fn msetnx(mut call: Call<'_, '_>) -> Outcome {
    let applies = !call.entries.iter().any(Entry::exists);
    set_pairs(&mut call, "msetnx", applies).map(|()| call.reply.flag(applies))
}

fn set_pairs(call: &mut Call<'_, '_>, command: &'static str, applies: bool) -> Outcome {
    if call.arguments.len().is_multiple_of(2) {
        return Err(Refusal::Arity(command));
    }
    let values = call.arguments.from(2).step_by(2).enumerate().filter(|_| applies);
    values.for_each(|(index, value)| call.entries[index].set(value));
    Ok(())
}

fn store<'a>(entry: &mut Entry<'a>, value: &'a [u8], expires_at: Option<u64>) {
    if expires_at.is_some_and(|expires_at| expires_at < unix_ms()) {
        return entry.delete();
    }
    entry.set_with(value, Attributes { expires_at, ..Attributes::default() });
}

impl<'a> Options<'a> {
    /// An option may be repeated, but not combined with another of its kind.
    fn parse(arguments: Arguments<'a>, is_set: bool) -> Result<Self, Refusal> {
        let (mut options, mut rest) = (Self::default(), arguments.from(if is_set { 3 } else { 2 }));
        let (mut condition, mut lifetime) = (None, None);
        while let Some(name) = rest.next().map(word) {
            let mut operand = || rest.next().ok_or(Refusal::Syntax);
            let (mut wanted, mut lasting) = (None, None);
            match (&name[..], is_set) {
                (b"get", true) => options.returns_old = true,
                (b"nx", true) => wanted = Some(Condition::Absent),
                (b"xx", true) => wanted = Some(Condition::Present),
                (b"ifeq", true) => wanted = Some(Condition::Equal(operand()?)),
                (b"keepttl", true) => lasting = Some(Lifetime::Keep),
                (b"persist", false) => lasting = Some(Lifetime::Forever),
                (b"ex", _) => lasting = Some(Lifetime::Until(Time::Seconds, operand()?)),
                (b"px", _) => lasting = Some(Lifetime::Until(Time::Milliseconds, operand()?)),
                (b"exat", _) => lasting = Some(Lifetime::Until(Time::UnixSeconds, operand()?)),
                (b"pxat", _) => lasting = Some(Lifetime::Until(Time::UnixMilliseconds, operand()?)),
                _ => return Err(Refusal::Syntax),
            }
            let kind = wanted.map(|_| &mut condition).or(lasting.map(|_| &mut lifetime));
            if kind.is_some_and(|first| *first.get_or_insert(name.clone()) != name) {
                return Err(Refusal::Syntax);
            }
            (options.condition, options.lifetime) =
                (wanted.or(options.condition), lasting.or(options.lifetime));
        }
        Ok(options)
    }

    fn expires_at(&self, entry: &Entry<'_>, command: &str) -> Result<Option<u64>, Refusal> {
        match self.lifetime {
            None | Some(Lifetime::Forever) => Ok(None),
            Some(Lifetime::Keep) => Ok(entry.attributes().expires_at),
            Some(Lifetime::Until(time, text)) => time.positive_expiry(text, command).map(Some),
        }
    }
}
