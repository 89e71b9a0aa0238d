//! Commands on ranges of a sorted set.

use std::ops::{Deref, Range};

use locokv_resp::{Arguments, Reply};
use locokv_store::{Entries, Entry};
use locokv_types::sorted_sets::{SortedSet, fits_listpack};

use super::bounds::{Bounds, By};
use super::results::{Form, store};
use crate::arguments::{integer, pop_count, timeout_seconds, word};
use crate::config::Events;
use crate::dispatch::{Call, Outcome};
use crate::handlers::collections::{Gathered, MEMBER_PAGE_BYTES, MultiPop, reserve_edit};
use crate::refusal::Refusal;
use crate::session::Session;

/// What ZRANGE or one of its older forms asks for.
struct Query<'a> {
    bounds: Bounds<'a>,
    is_reversed: bool,
    form: Form,
    /// LIMIT's offset and count, which a range of ranks does not have.
    limit: (i64, i64),
}

impl<'a> Query<'a> {
    /// The ends follow the key at `place`. An older form fixes what they are, and the direction.
    fn parse(
        arguments: Arguments<'a>,
        place: usize,
        fixed: Option<(By, bool)>,
    ) -> Result<Self, Refusal> {
        let (mut by, mut is_reversed) = fixed.unzip();
        let (mut form, mut limit, mut options) = (Form::Alone, (0, -1), arguments.from(place + 3));
        while let Some(option) = options.next() {
            match &word(option)[..] {
                b"withscores" if place == 1 => form = Form::Scored,
                b"limit" if options.len() >= 2 => {
                    let mut next = || integer(options.next().expect("there are two"));
                    limit = (next()?, next()?);
                }
                b"rev" if is_reversed.is_none() => is_reversed = Some(true),
                b"bylex" if by.is_none() => by = Some(By::Name),
                b"byscore" if by.is_none() => by = Some(By::Score),
                _ => return Err(Refusal::Syntax),
            }
        }
        let (by, is_reversed) = (by.unwrap_or(By::Rank), is_reversed.unwrap_or(false));
        let mut ends = [arguments.get(place + 1), arguments.get(place + 2)];
        match by {
            By::Rank if limit.1 != -1 => {
                return Err(Refusal::other(
                    "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
                ));
            }
            By::Name if form == Form::Scored => {
                return Err(Refusal::other(
                    "syntax error, WITHSCORES not supported in combination with BYLEX",
                ));
            }
            By::Rank => limit.0 = 0,
            By::Score | By::Name if is_reversed => ends.reverse(),
            By::Score | By::Name => {}
        }
        Ok(Self { bounds: Bounds::parse(by, ends)?, is_reversed, form, limit })
    }

    fn ranks(&self, set: &SortedSet<&Entry<'_>>) -> Result<Range<u64>, Refusal> {
        let ranks = self.bounds.ranks(set, self.is_reversed)?;
        // As unsigned numbers, a negative offset skips all, and a negative count takes all.
        let skipped = (self.limit.0 as u64).min(ranks.end - ranks.start);
        let taken = (self.limit.1 as u64).min(ranks.end - ranks.start - skipped);
        let start =
            if self.is_reversed { ranks.end - skipped - taken } else { ranks.start + skipped };
        Ok(start..start + taken)
    }
}

pub(crate) fn zrange(call: Call<'_, '_>) -> Outcome {
    list(call, None)
}

pub(crate) fn zrevrange(call: Call<'_, '_>) -> Outcome {
    list(call, Some((By::Rank, true)))
}

pub(crate) fn zrangebyscore(call: Call<'_, '_>) -> Outcome {
    list(call, Some((By::Score, false)))
}

pub(crate) fn zrevrangebyscore(call: Call<'_, '_>) -> Outcome {
    list(call, Some((By::Score, true)))
}

pub(crate) fn zrangebylex(call: Call<'_, '_>) -> Outcome {
    list(call, Some((By::Name, false)))
}

pub(crate) fn zrevrangebylex(call: Call<'_, '_>) -> Outcome {
    list(call, Some((By::Name, true)))
}

pub(crate) fn zrangestore(
    Call { arguments, mut entries, mut reply, session }: Call<'_, '_>,
) -> Outcome {
    let (query, set) =
        (Query::parse(arguments, 2, None)?, SortedSet::open(&entries[1], session.sizes())?);
    let (mut members, ranks) = (Gathered::new(session), query.ranks(&set)?);
    // Redis adds the members one by one, and a zero loses its sign until they outgrow a listpack. Only for a range of
    // ranks does it know their count beforehand.
    let mut is_compact =
        !matches!(query.bounds, Bounds::Ranks(..)) || fits_listpack(ranks.end - ranks.start, 0);
    set.for_each(ranks, query.is_reversed, |member, score| {
        is_compact &= fits_listpack(members.len() as u64 + 1, member.len());
        members.push(member, if is_compact { score + 0.0 } else { score }).map(|()| true)
    })?;
    session.emit_stored(Events::SORTED_SET, "zrangestore", 0);
    reply.count(members.len());
    Ok(store(&mut entries[0], members, session.sizes())?)
}

pub(crate) fn zcount(call: Call<'_, '_>) -> Outcome {
    count(call, By::Score)
}

pub(crate) fn zlexcount(call: Call<'_, '_>) -> Outcome {
    count(call, By::Name)
}

pub(crate) fn zremrangebyrank(call: Call<'_, '_>) -> Outcome {
    remove(call, By::Rank, "zremrangebyrank")
}

pub(crate) fn zremrangebyscore(call: Call<'_, '_>) -> Outcome {
    remove(call, By::Score, "zremrangebyscore")
}

pub(crate) fn zremrangebylex(call: Call<'_, '_>) -> Outcome {
    remove(call, By::Name, "zremrangebylex")
}

pub(crate) fn zpopmin(call: Call<'_, '_>) -> Outcome {
    pop(call, false)
}

pub(crate) fn zpopmax(call: Call<'_, '_>) -> Outcome {
    pop(call, true)
}

pub(crate) fn zmpop(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let MultiPop { is_from_end, count } = MultiPop::parse(arguments, ["min", "max"])?;
    let Some(first) = entries.iter().position(Entry::exists) else {
        reply.null_array();
        return Ok(());
    };
    reply.array(2);
    reply.bulk(&arguments[2 + first]);
    pop_from(&mut entries, first, is_from_end, count, Form::Nested, &mut reply, session)
}

pub(crate) fn bzpopmin(call: Call<'_, '_>) -> Outcome {
    pop_first(call, false)
}

pub(crate) fn bzpopmax(call: Call<'_, '_>) -> Outcome {
    pop_first(call, true)
}

pub(crate) fn bzmpop(call: Call<'_, '_>) -> Outcome {
    MultiPop::parse(call.arguments.skip(1), ["min", "max"])?;
    timeout_seconds(&call.arguments[1])?;
    zmpop(Call { arguments: call.arguments.skip(1), ..call })
}

/// From the first key that exists.
fn pop_first(
    Call { arguments, mut entries, mut reply, session }: Call<'_, '_>,
    is_from_end: bool,
) -> Outcome {
    timeout_seconds(&arguments[arguments.len() - 1])?;
    let Some(first) = entries.iter().position(Entry::exists) else {
        reply.null_array();
        return Ok(());
    };
    reply.array(3);
    reply.bulk(&arguments[1 + first]);
    pop_from(&mut entries, first, is_from_end, 1, Form::Continued, &mut reply, session)
}

fn list(
    Call { arguments, entries, mut reply, session }: Call<'_, '_>,
    fixed: Option<(By, bool)>,
) -> Outcome {
    let (query, set) =
        (Query::parse(arguments, 1, fixed)?, SortedSet::open(&entries[0], session.sizes())?);
    reply_range(&set, query.ranks(&set)?, query.is_reversed, query.form, &mut reply)
}

fn count(Call { arguments, entries, mut reply, session }: Call<'_, '_>, by: By) -> Outcome {
    let bounds = Bounds::parse(by, [&arguments[2], &arguments[3]])?;
    let ranks = bounds.ranks(&SortedSet::open(&entries[0], session.sizes())?, false)?;
    reply.count((ranks.end - ranks.start) as usize);
    Ok(())
}

fn remove(
    Call { arguments, mut entries, mut reply, session }: Call<'_, '_>,
    by: By,
    event: &'static str,
) -> Outcome {
    let bounds = Bounds::parse(by, [&arguments[2], &arguments[3]])?;
    let set = SortedSet::open(&mut entries[0], session.sizes())?;
    let ranks = bounds.ranks(&set, false)?;
    reply.count((ranks.end - ranks.start) as usize);
    session.emit_if(!ranks.is_empty(), Events::SORTED_SET, event);
    remove_ranks(set, ranks, session)
}

fn pop(
    Call { arguments, mut entries, mut reply, session }: Call<'_, '_>,
    is_from_end: bool,
) -> Outcome {
    if arguments.len() > 3 {
        return Err(Refusal::Syntax);
    }
    let (count, form) =
        pop_count(arguments)?.map_or((1, Form::Flat), |count| (count, Form::Scored));
    pop_from(&mut entries, 0, is_from_end, count, form, &mut reply, session)
}

fn pop_from(
    entries: &mut Entries<'_, '_>,
    key: usize,
    is_from_end: bool,
    count: u64,
    form: Form,
    reply: &mut Reply<'_>,
    session: &Session,
) -> Outcome {
    let set = SortedSet::open(&mut entries[key], session.sizes())?;
    let count = count.min(set.len());
    if count > 0 {
        session.emit(Events::SORTED_SET, if is_from_end { "zpopmax" } else { "zpopmin" }, key);
    }
    let ranks = if is_from_end { set.len() - count..set.len() } else { 0..count };
    reply_range(&set, ranks.clone(), is_from_end, form, reply)?;
    remove_ranks(set, ranks, session)
}

fn remove_ranks(
    mut set: SortedSet<&mut Entry<'_>>,

    ranks: Range<u64>,
    session: &Session,
) -> Outcome {
    let visited = Some(ranks.end - ranks.start).filter(|&count| count < set.len()).unwrap_or(0);
    let _pages = reserve_edit(set.entry(), 0, visited as usize * MEMBER_PAGE_BYTES, session)?;
    Ok(set.remove_range(ranks).map(|()| set.save())?)
}

fn reply_range<'v>(
    set: &SortedSet<impl Deref<Target = Entry<'v>>>,
    ranks: Range<u64>,
    is_reversed: bool,
    form: Form,
    reply: &mut Reply<'_>,
) -> Outcome {
    form.start((ranks.end - ranks.start) as usize, reply);
    Ok(set.for_each(ranks, is_reversed, |member, score| {
        form.write(member, score, reply).map(|()| true)
    })?)
}
