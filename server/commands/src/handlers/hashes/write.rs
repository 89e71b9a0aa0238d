//! Commands that change a hash.

use locokv_store::Entry;
use locokv_types::hashes::Hash;
use locokv_types::{Error, strings};

use crate::arguments::integer;
use crate::config::Events;
use crate::dispatch::{Call, Outcome};
use crate::handlers::collections::{MEMBER_PAGE_BYTES, in_batches, reserve_edit};
use crate::refusal::Refusal;

pub(crate) fn hset(mut call: Call<'_, '_>) -> Outcome {
    set_pairs(&mut call, "hset").map(|added| call.reply.count(added))
}

pub(crate) fn hmset(mut call: Call<'_, '_>) -> Outcome {
    set_pairs(&mut call, "hmset").map(|_| call.reply.ok())
}

pub(crate) fn hsetnx(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let mut hash = Hash::open(&mut entries[0], session.sizes())?;
    let is_new = hash.get(&arguments[2], |_| Ok(()))?.is_none();
    reply.flag(is_new && hash.insert(&arguments[2], &arguments[3])?);
    session.emit_if(is_new, Events::HASH, "hset");
    hash.save();
    Ok(())
}

pub(crate) fn hdel(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let _pages = reserve_edit(&entries[0], 0, arguments.len() * MEMBER_PAGE_BYTES, session)?;
    let (mut hash, mut removed) = (Hash::open(&mut entries[0], session.sizes())?, 0);
    for places in in_batches(2..arguments.len(), 1) {
        hash.prefetch(places.clone().map(|place| arguments.get(place)))?;
        for place in places {
            removed += usize::from(hash.remove(&arguments[place])?);
        }
    }
    hash.save();
    session.emit_if(removed > 0, Events::HASH, "hdel");
    reply.count(removed);
    Ok(())
}

pub(crate) fn hincrby(
    Call { arguments, mut entries, mut reply, session }: Call<'_, '_>,
) -> Outcome {
    let (amount, mut hash) =
        (integer(&arguments[3])?, Hash::open(&mut entries[0], session.sizes())?);
    let sum = match strings::increment(as_number(&hash, &arguments[2])?.as_deref(), amount) {
        Err(Error::NotAnInteger) => return Err(Refusal::other("hash value is not an integer")),
        sum => sum?,
    };
    hash.insert(&arguments[2], &strings::format_integer(sum))?;
    hash.save();
    session.emit(Events::HASH, "hincrby", 0);
    reply.integer(sum);
    Ok(())
}

pub(crate) fn hincrbyfloat(
    Call { arguments, mut entries, mut reply, session }: Call<'_, '_>,
) -> Outcome {
    if !strings::is_finite_float(&arguments[3])? {
        return Err(Refusal::other("value is NaN or Infinity"));
    }
    let mut hash = Hash::open(&mut entries[0], session.sizes())?;
    let sum = match strings::increment_float(
        as_number(&hash, &arguments[2])?.as_deref(),
        &arguments[3],
    ) {
        Err(Error::NotAFloat) => return Err(Refusal::other("hash value is not a float")),
        sum => sum?,
    };
    hash.insert(&arguments[2], sum.as_bytes())?;
    hash.save();
    session.emit(Events::HASH, "hincrbyfloat", 0);
    reply.bulk(sum);
    Ok(())
}

/// Gives how many fields are new.
#[inline]
fn set_pairs(
    Call { arguments, entries, session, .. }: &mut Call<'_, '_>,
    command: &'static str,
) -> Result<usize, Refusal> {
    if !arguments.len().is_multiple_of(2) {
        return Err(Refusal::Arity(command));
    }
    let _pages = reserve_edit(
        &entries[0],
        arguments.wire_len(),
        arguments.len() / 2 * MEMBER_PAGE_BYTES,
        session,
    )?;

    let (mut hash, mut added) = (Hash::open(&mut entries[0], session.sizes())?, 0);
    for places in in_batches(2..arguments.len(), 2) {
        hash.prefetch(places.clone().map(|place| arguments.get(place)))?;
        for place in places {
            added += usize::from(hash.insert(&arguments[place], &arguments[place + 1])?);
        }
    }
    hash.save();
    session.emit(Events::HASH, "hset", 0);
    Ok(added)
}

/// A field's value. One that is too long to be a number is not read, and stands as no number.
fn as_number(hash: &Hash<&mut Entry<'_>>, field: &[u8]) -> Result<Option<Vec<u8>>, Error> {
    hash.get(field, |value| {
        Ok(if value.len() < strings::MAX_NUMBER_BYTES {
            value.bytes()?.to_vec()
        } else {
            Vec::new()
        })
    })
}
