//! Commands on the members of a set.

use locokv_resp::Reply;
use locokv_store::{Entry, ValueType};
use locokv_types::sets::Set;
use locokv_types::{Result, check_type};
use rand::rngs::ThreadRng;

use crate::arguments::pop_count;
use crate::config::Events;
use crate::dispatch::{Call, Outcome};
use crate::handlers::collections::{
    MEMBER_PAGE_BYTES, Population, Visit, check_room, draw_distinct, in_batches, reply_random,
    reply_scan, reserve_edit,
};
use crate::refusal::Refusal;

pub(crate) fn sadd(call: Call<'_, '_>) -> Outcome {
    change_each(call, "sadd", |set, member| set.insert(member))
}

pub(crate) fn srem(call: Call<'_, '_>) -> Outcome {
    change_each(call, "srem", |set, member| set.remove(member))
}

pub(crate) fn scard(Call { entries, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    reply.count(Set::open(&entries[0], session.sizes())?.len() as usize);
    Ok(())
}

pub(crate) fn sismember(Call { arguments, entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    reply.flag(Set::open(&entries[0], session.sizes())?.contains(&arguments[2])?);
    Ok(())
}

pub(crate) fn smismember(Call { arguments, entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let set = Set::open(&entries[0], session.sizes())?;
    reply.array(arguments.len() - 2);
    for places in in_batches(2..arguments.len(), 1) {
        let mut members = places.map(|place| arguments.get(place));
        set.prefetch(members.clone())?;
        members
            .try_for_each(|member| set.contains(member).map(|is_member| reply.flag(is_member)))?;
    }
    Ok(())
}

pub(crate) fn smembers(Call { entries, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    Ok(reply_all(&Set::open(&entries[0], session.sizes())?, &mut reply)?)
}

pub(crate) fn smove(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    if entries[0].exists() {
        check_type(&entries[1], ValueType::Set)?;
    }
    let is_member = Set::open(&entries[0], session.sizes())?.contains(&arguments[3])?;
    if is_member && entries.places[0] != entries.places[1] {
        let mut source = Set::open(&mut entries[0], session.sizes())?;
        source.remove(&arguments[3]).map(|_| source.save())?;
        let mut destination = Set::open(&mut entries[1], session.sizes())?;
        session.emit(Events::SET, "srem", 0);
        if destination.insert(&arguments[3])? {
            session.emit(Events::SET, "sadd", 1);
        }
        destination.save();
    }
    reply.flag(is_member);
    Ok(())
}

pub(crate) fn spop(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    if arguments.len() > 3 {
        return Err(Refusal::Syntax);
    }
    let (count, set) = (pop_count(arguments)?, Set::open(&entries[0], session.sizes())?);
    session.emit_if(!set.is_empty() && count != Some(0), Events::SET, "spop");
    if count.is_some_and(|count| count >= set.len()) {
        return Ok(reply_all(&set, &mut reply).map(|()| entries[0].delete())?);
    }
    let drawn = draw_distinct(&set, count.unwrap_or(1).min(set.len()), false, session)?;
    match count {
        Some(_) => reply.set(drawn.len()),
        None if set.is_empty() => reply.null(),
        None => {}
    }
    let _pages = reserve_edit(&entries[0], 0, drawn.len() * MEMBER_PAGE_BYTES, session)?;
    let mut set = Set::open(&mut entries[0], session.sizes())?;
    for (member, ()) in drawn.iter() {
        reply.bulk(member);
        set.remove(member)?;
    }
    set.save();
    Ok(())
}

pub(crate) fn srandmember(
    Call { arguments, entries, mut reply, session }: Call<'_, '_>,
) -> Outcome {
    reply_random(arguments, None, || Set::open(&entries[0], session.sizes()), &mut reply, session)
}

pub(crate) fn sscan(Call { arguments, entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let open =
        || Set::open(&entries[0], session.sizes()).map(|set| (!set.is_empty()).then_some(set));
    reply_scan(arguments, &mut reply, session, open, |set, cursor, count, found| {
        set.scan(cursor, count, |member| found.offer(member).map(drop))
    })
}

/// Replies with how often `change` has given true.
#[inline]
fn change_each(
    Call { arguments, mut entries, mut reply, session }: Call<'_, '_>,
    event: &'static str,
    change: impl Fn(&mut Set<&mut Entry<'_>>, &[u8]) -> Result<bool>,
) -> Outcome {
    let _pages = reserve_edit(
        &entries[0],
        arguments.wire_len(),
        arguments.len() * MEMBER_PAGE_BYTES,
        session,
    )?;
    let (mut set, mut changed) = (Set::open(&mut entries[0], session.sizes())?, 0);
    for places in in_batches(2..arguments.len(), 1) {
        set.prefetch(places.clone().map(|place| arguments.get(place)))?;
        for place in places {
            changed += usize::from(change(&mut set, &arguments[place])?);
        }
    }
    set.save();
    session.emit_if(changed > 0, Events::SET, event);
    reply.count(changed);
    Ok(())
}

fn reply_all(set: &Set<&Entry<'_>>, reply: &mut Reply<'_>) -> Result<()> {
    reply.set(set.len() as usize);
    set.each(false, &mut |member, ()| {
        reply.bulk(member);
        check_room(reply)
    })
}

impl Population for Set<&Entry<'_>> {
    type Value = ();

    fn size(&self) -> u64 {
        self.len()
    }

    fn each(&self, _: bool, visit: Visit<'_, ()>) -> Result<()> {
        self.for_each(|member| visit(member, ()).map(|()| true))
    }

    fn any(&self, random: &mut ThreadRng, _: bool, visit: Visit<'_, ()>) -> Result<()> {
        self.random(random, |member| visit(member, ()))?
    }
}
