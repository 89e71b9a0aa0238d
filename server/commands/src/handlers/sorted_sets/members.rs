//! Commands on the members of a sorted set, by name.

use locokv_resp::{Reply, format_double};
use locokv_store::Entry;
use locokv_types::sorted_sets::SortedSet;
use locokv_types::{Error, Result, scores};
use rand::Rng;
use rand::rngs::ThreadRng;
use smallvec::SmallVec;

use crate::arguments::word;
use crate::config::Events;
use crate::dispatch::{Call, Outcome};
use crate::handlers::collections::{
    MEMBER_PAGE_BYTES, Population, Visit, in_batches, reply_random, reply_scan, reserve_edit,
};
use crate::refusal::Refusal;

/// The options of ZADD.
#[derive(Default)]
pub(crate) struct AddOptions {
    pub only_new: bool,
    pub only_old: bool,
    pub only_greater: bool,
    pub only_less: bool,
    pub counts_changes: bool,
    pub increments: bool,
}

pub(crate) fn zadd(call: Call<'_, '_>) -> Outcome {
    parse_and_add(call, AddOptions::default())
}

pub(crate) fn zincrby(call: Call<'_, '_>) -> Outcome {
    parse_and_add(call, AddOptions { increments: true, ..AddOptions::default() })
}

#[inline]
fn parse_and_add(call: Call<'_, '_>, mut options: AddOptions) -> Outcome {
    let (arguments, mut first) = (call.arguments, 2);
    for option in
        arguments.from(2).take_while(|option| option.first().is_some_and(u8::is_ascii_alphabetic))
    {
        *match &word(option)[..] {
            b"nx" => &mut options.only_new,
            b"xx" => &mut options.only_old,
            b"gt" => &mut options.only_greater,
            b"lt" => &mut options.only_less,
            b"ch" => &mut options.counts_changes,
            b"incr" => &mut options.increments,
            _ => break,
        } = true;
        first += 1;
    }
    let AddOptions { only_new, only_old, only_greater, only_less, increments, .. } = options;
    if first == arguments.len() || !(arguments.len() - first).is_multiple_of(2) {
        return Err(Refusal::Syntax);
    } else if only_new && only_old {
        return Err(Refusal::other("XX and NX options at the same time are not compatible"));
    } else if u8::from(only_new) + u8::from(only_greater) + u8::from(only_less) > 1 {
        return Err(Refusal::other(
            "GT, LT, and/or NX options at the same time are not compatible",
        ));
    } else if increments && arguments.len() - first > 2 {
        return Err(Refusal::other("INCR option supports a single increment-element pair"));
    }
    let pair = |place| {
        Ok((arguments.get(place + 1), scores::parse(&arguments[place]).ok_or(Error::NotAFloat)?))
    };
    let members =
        (first..arguments.len()).step_by(2).map(pair).collect::<Result<SmallVec<[_; 2]>>>()?;
    add(call, &members, &options)
}

/// Gives the first key's members their scores, and replies as ZADD does.
#[inline]
pub(crate) fn add(
    Call { arguments, mut entries, mut reply, session }: Call<'_, '_>,
    members: &[(&[u8], f64)],
    options: &AddOptions,
) -> Outcome {
    let _pages = reserve_edit(
        &entries[0],
        2 * arguments.wire_len(),
        members.len() * MEMBER_PAGE_BYTES,
        session,
    )?;

    let (mut set, mut count, mut last) =
        (SortedSet::open(&mut entries[0], session.sizes())?, 0, None);
    let mut has_changed = false;
    for places in in_batches(0..members.len(), 1) {
        set.prefetch(places.clone().map(|place| members[place].0))?;
        for (member, given) in places.map(|place| members[place]) {
            let old = set.score(member)?;
            let new = old.filter(|_| options.increments).map_or(given, |old| old + given);
            let is_excluded = match old {
                None => options.only_old,
                Some(_) if options.only_new => true,
                Some(_) if new.is_nan() => {
                    return Err(Refusal::other("resulting score is not a number (NaN)"));
                }
                Some(old) => {
                    (options.only_greater && new <= old) || (options.only_less && new >= old)
                }
            };
            last = (!is_excluded).then_some(new);
            if !is_excluded && old != Some(new) {
                set.set(member, old, new)?;
                count += usize::from(old.is_none() || options.counts_changes);
                has_changed = true;
            }
        }
    }
    set.save();
    session.emit_if(
        has_changed,
        Events::SORTED_SET,
        if options.increments { "zincr" } else { "zadd" },
    );
    if options.increments {
        reply_score(last, &mut reply)
    } else {
        reply.count(count)
    }
    Ok(())
}

pub(crate) fn zrem(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let _pages = reserve_edit(&entries[0], 0, arguments.len() * MEMBER_PAGE_BYTES, session)?;
    let (mut set, mut removed) = (SortedSet::open(&mut entries[0], session.sizes())?, 0);
    for places in in_batches(2..arguments.len(), 1) {
        set.prefetch(places.clone().map(|place| arguments.get(place)))?;
        for place in places {
            removed += usize::from(set.remove(&arguments[place])?);
        }
    }
    set.save();
    session.emit_if(removed > 0, Events::SORTED_SET, "zrem");
    reply.count(removed);
    Ok(())
}

pub(crate) fn zcard(Call { entries, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    reply.count(SortedSet::open(&entries[0], session.sizes())?.len() as usize);
    Ok(())
}

pub(crate) fn zscore(Call { arguments, entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    reply_score(SortedSet::open(&entries[0], session.sizes())?.score(&arguments[2])?, &mut reply);
    Ok(())
}

pub(crate) fn zmscore(Call { arguments, entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let set = SortedSet::open(&entries[0], session.sizes())?;
    reply.array(arguments.len() - 2);
    for places in in_batches(2..arguments.len(), 1) {
        let mut members = places.map(|place| arguments.get(place));
        set.prefetch(members.clone())?;
        members
            .try_for_each(|member| set.score(member).map(|score| reply_score(score, &mut reply)))?;
    }
    Ok(())
}

pub(crate) fn zrank(call: Call<'_, '_>) -> Outcome {
    reply_rank(call, false)
}

pub(crate) fn zrevrank(call: Call<'_, '_>) -> Outcome {
    reply_rank(call, true)
}

pub(crate) fn zrandmember(
    Call { arguments, entries, mut reply, session }: Call<'_, '_>,
) -> Outcome {
    reply_random(
        arguments,
        Some("withscores"),
        || SortedSet::open(&entries[0], session.sizes()),
        &mut reply,
        session,
    )
}

pub(crate) fn zscan(Call { arguments, entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let open = || {
        SortedSet::open(&entries[0], session.sizes()).map(|set| (!set.is_empty()).then_some(set))
    };
    reply_scan(arguments, &mut reply, session, open, |set, cursor, count, found| {
        set.scan(cursor, count, |member, score| match found.offer(member)? {
            true => found.add_value(format_double(score, 17).as_bytes()),
            false => Ok(()),
        })
    })
}

fn reply_rank(
    Call { arguments, entries, mut reply, session }: Call<'_, '_>,
    is_reversed: bool,
) -> Outcome {
    let set = SortedSet::open(&entries[0], session.sizes())?;
    match set.rank(&arguments[2])? {
        Some(rank) => reply.count(if is_reversed { set.len() - 1 - rank } else { rank } as usize),
        None => reply.null(),
    }
    Ok(())
}

#[inline]
fn reply_score(score: Option<f64>, reply: &mut Reply<'_>) {
    if let Some(score) = score { reply.score(score) } else { reply.null() }
}

impl Population for SortedSet<&Entry<'_>> {
    type Value = f64;

    fn size(&self) -> u64 {
        self.len()
    }

    fn each(&self, _: bool, visit: Visit<'_, f64>) -> Result<()> {
        self.for_each(0..self.len(), false, |member, score| visit(member, score).map(|()| true))
    }

    fn any(&self, random: &mut ThreadRng, _: bool, visit: Visit<'_, f64>) -> Result<()> {
        self.get(random.random_range(0..self.len()), visit)?
    }

    fn reply_value(&score: &f64, reply: &mut Reply<'_>) {
        reply.score(score);
    }
}
