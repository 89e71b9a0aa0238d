//! Counters.

use super::float::LongDouble;
use crate::commands::{Call, Outcome, Refusal, integer};
use locokv_store::{Attributes, Encoding, Entry};

pub(in crate::commands) fn incr(call: Call<'_, '_>) -> Outcome {
    add(1, call)
}

pub(in crate::commands) fn decr(call: Call<'_, '_>) -> Outcome {
    add(-1, call)
}

pub(in crate::commands) fn incrby(call: Call<'_, '_>) -> Outcome {
    add(integer(&call.arguments[2])?, call)
}

pub(in crate::commands) fn decrby(call: Call<'_, '_>) -> Outcome {
    let amount = integer(&call.arguments[2])?.checked_neg();
    add(amount.ok_or_else(|| Refusal::other("decrement would overflow"))?, call)
}

fn add(amount: i64, Call { mut entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    let new = entries[0].value().map_or(Ok(0), integer)?.checked_add(amount);
    let new = new.ok_or_else(|| Refusal::other("increment or decrement would overflow"))?;
    replace(&mut entries[0], itoa::Buffer::new().format(new).into(), Encoding::Natural);
    reply.integer(new);
    Ok(())
}

pub(in crate::commands) fn incrbyfloat(
    Call { arguments, mut entries, mut reply, .. }: Call<'_, '_>,
) -> Outcome {
    let parse =
        |text| LongDouble::parse(text).ok_or_else(|| Refusal::other("value is not a valid float"));
    let sum = parse(entries[0].value().unwrap_or(b"0"))?.plus(parse(&arguments[2])?);
    let text =
        sum.ok_or_else(|| Refusal::other("increment would produce NaN or Infinity"))?.to_string();
    reply.bulk(&text);
    replace(&mut entries[0], text.into(), Encoding::Text);
    Ok(())
}

/// Keeps the expiry.
fn replace(entry: &mut Entry<'_>, value: Vec<u8>, encoding: Encoding) {
    entry.set_with(value, Attributes { encoding, ..entry.attributes() });
}
