//! Commands on expiry.

use locokv_resp::excerpt;
use locokv_store::clock::unix_ms;
use locokv_store::{Attributes, Entry};

use crate::arguments::{integer, word};
use crate::config::Events;
use crate::dispatch::{Call, Outcome};
use crate::refusal::Refusal;
use crate::session::Session;

/// How a command gives or wants a time.
#[derive(Clone, Copy)]
pub(crate) enum Time {
    Seconds,
    Milliseconds,
    UnixSeconds,
    UnixMilliseconds,
}

impl Time {
    /// The milliseconds in its unit, and the moment that it counts from.
    fn scale(self) -> (i64, i64) {
        match self {
            Self::Seconds => (1000, unix_ms() as i64),
            Self::Milliseconds => (1, unix_ms() as i64),
            Self::UnixSeconds => (1000, 0),
            Self::UnixMilliseconds => (1, 0),
        }
    }

    fn expires_at(self, amount: Option<i64>, command: &str) -> Result<i64, Refusal> {
        let (unit, origin) = self.scale();
        let expires_at = amount.and_then(|amount| amount.checked_mul(unit)?.checked_add(origin));
        expires_at.ok_or_else(|| {
            Refusal::other(format_args!("invalid expire time in '{command}' command"))
        })
    }

    pub fn positive_expiry(self, text: &[u8], command: &str) -> Result<u64, Refusal> {
        Ok(self.expires_at(Some(integer(text)?).filter(|&amount| amount > 0), command)? as u64)
    }
}

/// Gives an existing key another expiry, or none. An expiry that is not in the future deletes it.
pub(crate) fn set_expires_at(entry: &mut Entry<'_>, expires_at: Option<u64>, session: &Session) {
    session.emit_stored(
        Events::GENERIC,
        if expires_at.is_some() { "expire" } else { "persist" },
        0,
    );
    if expires_at.is_some_and(|expires_at| expires_at <= unix_ms()) {
        return entry.delete();
    }
    entry.set_attributes(Attributes { expires_at, ..entry.attributes() });
}

pub(crate) fn expire(call: Call<'_, '_>) -> Outcome {
    set_expiry(call, Time::Seconds, "expire")
}

pub(crate) fn pexpire(call: Call<'_, '_>) -> Outcome {
    set_expiry(call, Time::Milliseconds, "pexpire")
}

pub(crate) fn expireat(call: Call<'_, '_>) -> Outcome {
    set_expiry(call, Time::UnixSeconds, "expireat")
}

pub(crate) fn pexpireat(call: Call<'_, '_>) -> Outcome {
    set_expiry(call, Time::UnixMilliseconds, "pexpireat")
}

fn set_expiry(
    Call { arguments, mut entries, mut reply, session }: Call<'_, '_>,
    time: Time,
    command: &str,
) -> Outcome {
    let [mut if_none, mut if_any, mut if_later, mut if_sooner] = [false; 4];
    for option in arguments.from(3) {
        *match &word(option)[..] {
            b"nx" => &mut if_none,
            b"xx" => &mut if_any,
            b"gt" => &mut if_later,
            b"lt" => &mut if_sooner,
            _ => {
                return Err(Refusal::other(format_args!(
                    "Unsupported option {}",
                    excerpt(option, 4096).trim_end_matches(['\r', '\n'])
                )));
            }
        } = true;
    }
    if if_none && (if_any || if_later || if_sooner) {
        return Err(Refusal::other(
            "NX and XX, GT or LT options at the same time are not compatible",
        ));
    } else if if_later && if_sooner {
        return Err(Refusal::other("GT and LT options at the same time are not compatible"));
    }
    let (new, entry) = (time.expires_at(Some(integer(&arguments[2])?), command)?, &mut entries[0]);
    let is_excluded = match entry.attributes().expires_at {
        None => if_any || if_later,
        Some(old) => if_none || (if_later && new <= old as i64) || (if_sooner && new >= old as i64),
    };
    let applies = entry.exists() && !is_excluded;
    if applies {
        set_expires_at(entry, Some(new.max(0) as u64), session);
    }
    reply.flag(applies);
    Ok(())
}

pub(crate) fn persist(Call { mut entries, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    let has_expiry = entries[0].attributes().expires_at.is_some();
    if has_expiry {
        set_expires_at(&mut entries[0], None, session);
    }
    reply.flag(has_expiry);
    Ok(())
}

pub(crate) fn ttl(call: Call<'_, '_>) -> Outcome {
    show_expiry(call, Time::Seconds)
}

pub(crate) fn pttl(call: Call<'_, '_>) -> Outcome {
    show_expiry(call, Time::Milliseconds)
}

pub(crate) fn expiretime(call: Call<'_, '_>) -> Outcome {
    show_expiry(call, Time::UnixSeconds)
}

pub(crate) fn pexpiretime(call: Call<'_, '_>) -> Outcome {
    show_expiry(call, Time::UnixMilliseconds)
}

fn show_expiry(Call { entries, mut reply, .. }: Call<'_, '_>, time: Time) -> Outcome {
    let (unit, origin) = time.scale();
    reply.integer(match entries[0].attributes().expires_at {
        None if entries[0].exists() => -1,
        None => -2,
        Some(expires_at) => {
            ((expires_at.saturating_sub(origin as u64) + unit as u64 / 2) / unit as u64) as i64
        }
    });
    Ok(())
}
