//! Commands that read a hash.

use locokv_resp::Reply;
use locokv_store::Entry;
use locokv_types::Result;
use locokv_types::hashes::{Hash, Value};
use rand::rngs::ThreadRng;

use crate::dispatch::{Call, Outcome};
use crate::handlers::collections::{
    Population, Visit, check_room, in_batches, reply_random, reply_scan,
};

pub(crate) fn hget(Call { arguments, entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    Ok(reply_field(&Hash::open(&entries[0], session.sizes())?, &arguments[2], &mut reply)?)
}

pub(crate) fn hmget(Call { arguments, entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let hash = Hash::open(&entries[0], session.sizes())?;
    reply.array(arguments.len() - 2);
    for places in in_batches(2..arguments.len(), 1) {
        let mut fields = places.map(|place| arguments.get(place));
        hash.prefetch(fields.clone())?;
        fields.try_for_each(|field| reply_field(&hash, field, &mut reply))?;
    }
    Ok(())
}

pub(crate) fn hexists(Call { arguments, entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    reply.flag(Hash::open(&entries[0], session.sizes())?.get(&arguments[2], |_| Ok(()))?.is_some());
    Ok(())
}

pub(crate) fn hstrlen(Call { arguments, entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    reply.count(
        Hash::open(&entries[0], session.sizes())?
            .get(&arguments[2], |value| Ok(value.len()))?
            .unwrap_or(0),
    );
    Ok(())
}

pub(crate) fn hlen(Call { entries, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    reply.count(Hash::open(&entries[0], session.sizes())?.len() as usize);
    Ok(())
}

pub(crate) fn hgetall(call: Call<'_, '_>) -> Outcome {
    list(call, true, true)
}

pub(crate) fn hkeys(call: Call<'_, '_>) -> Outcome {
    list(call, true, false)
}

pub(crate) fn hvals(call: Call<'_, '_>) -> Outcome {
    list(call, false, true)
}

pub(crate) fn hrandfield(Call { arguments, entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    reply_random(
        arguments,
        Some("withvalues"),
        || Hash::open(&entries[0], session.sizes()),
        &mut reply,
        session,
    )
}

pub(crate) fn hscan(Call { arguments, entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let open =
        || Hash::open(&entries[0], session.sizes()).map(|hash| (!hash.is_empty()).then_some(hash));
    reply_scan(arguments, &mut reply, session, open, |hash, cursor, count, found| {
        hash.scan(cursor, count, |field, value| {
            if found.offer(field)? { found.add_value(&value.bytes()?) } else { Ok(()) }
        })
    })
}

#[inline]
fn reply_field(hash: &Hash<&Entry<'_>>, field: &[u8], reply: &mut Reply<'_>) -> Result<()> {
    if hash.get(field, |value| value.bytes().map(|bytes| reply.bulk(&*bytes)))?.is_none() {
        reply.null();
    }
    check_room(reply)
}

fn list(
    Call { entries, mut reply, session, .. }: Call<'_, '_>,
    with_fields: bool,
    with_values: bool,
) -> Outcome {
    let hash = Hash::open(&entries[0], session.sizes())?;
    if with_fields && with_values {
        reply.map(hash.len() as usize)
    } else {
        reply.array(hash.len() as usize)
    }
    Ok(hash.for_each(|field, value| {
        if with_fields {
            reply.bulk(field);
        }
        if with_values {
            reply.bulk(&*value.bytes()?);
        }
        check_room(&reply)
    })?)
}

impl Population for Hash<&Entry<'_>> {
    type Value = Vec<u8>;

    fn size(&self) -> u64 {
        self.len()
    }

    fn each(&self, is_wanted: bool, visit: Visit<'_, Vec<u8>>) -> Result<()> {
        self.for_each(|field, value| visit(field, copy_of(&value, is_wanted)?))
    }

    fn any(
        &self,
        random: &mut ThreadRng,
        is_wanted: bool,
        visit: Visit<'_, Vec<u8>>,
    ) -> Result<()> {
        self.random(random, |field, value| visit(field, copy_of(&value, is_wanted)?))
    }

    fn reply_value(value: &Vec<u8>, reply: &mut Reply<'_>) {
        reply.bulk(value);
    }

    fn held_bytes(value: &Vec<u8>) -> usize {
        value.len()
    }
}

fn copy_of(value: &Value<'_, '_>, is_wanted: bool) -> Result<Vec<u8>> {
    Ok(if is_wanted { value.bytes()?.to_vec() } else { Vec::new() })
}
