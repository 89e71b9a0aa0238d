//! Counters.

use locokv_store::{Attributes, Encoding, Entry};
use locokv_types::strings;

use super::value::as_number;
use crate::arguments::integer;
use crate::config::Events;
use crate::dispatch::{Call, Outcome};
use crate::refusal::Refusal;

pub(crate) fn incr(call: Call<'_, '_>) -> Outcome {
    add(1, call)
}

pub(crate) fn decr(call: Call<'_, '_>) -> Outcome {
    add(-1, call)
}

pub(crate) fn incrby(call: Call<'_, '_>) -> Outcome {
    add(integer(&call.arguments[2])?, call)
}

pub(crate) fn decrby(call: Call<'_, '_>) -> Outcome {
    let amount = integer(&call.arguments[2])?.checked_neg();
    add(amount.ok_or_else(|| Refusal::other("decrement would overflow"))?, call)
}

fn add(amount: i64, mut call: Call<'_, '_>) -> Outcome {
    let new = strings::increment(as_number(&call.entries[0])?.as_deref(), amount)?;
    replace(&mut call.entries[0], strings::format_integer(new), Encoding::Natural);
    call.session.emit(Events::STRING, "incrby", 0);
    call.reply.integer(new);
    Ok(())
}

pub(crate) fn incrbyfloat(
    Call { arguments, mut entries, mut reply, session }: Call<'_, '_>,
) -> Outcome {
    let text = strings::increment_float(as_number(&entries[0])?.as_deref(), &arguments[2])?;
    reply.bulk(&text);
    replace(&mut entries[0], text.into(), Encoding::Text);
    session.emit(Events::STRING, "incrbyfloat", 0);
    Ok(())
}

/// Keeps the expiry.
fn replace(entry: &mut Entry<'_>, value: Vec<u8>, encoding: Encoding) {
    entry.set_with(value, Attributes { encoding, ..entry.attributes() });
}
