//! Commands on the points of members, by name.

use locokv_resp::Reply;
use locokv_types::geo::{Point, Unit};
use locokv_types::sorted_sets::SortedSet;
use smallvec::SmallVec;

use super::operands::{parse_point, parse_unit};
use super::results::{reply_distance, reply_point};
use crate::arguments::word;
use crate::dispatch::{Call, Outcome};
use crate::handlers::collections::{check_room, in_batches};
use crate::handlers::sorted_sets::{AddOptions, add};
use crate::refusal::Refusal;

pub(crate) fn geoadd(call: Call<'_, '_>) -> Outcome {
    let (arguments, mut options, mut first) = (call.arguments, AddOptions::default(), 2);
    for option in arguments.from(2) {
        *match &word(option)[..] {
            b"nx" => &mut options.only_new,
            b"xx" => &mut options.only_old,
            b"ch" => &mut options.counts_changes,
            _ => break,
        } = true;
        first += 1;
    }
    let rest = first..arguments.len();
    if rest.is_empty() || !rest.len().is_multiple_of(3) || (options.only_new && options.only_old) {
        return Err(Refusal::Syntax);
    }
    let scored = |place| Ok((arguments.get(place + 2), parse_point(arguments, place)?.score()));
    let members = rest.step_by(3).map(scored).collect::<Result<SmallVec<[_; 2]>, Refusal>>()?;
    add(call, &members, &options)
}

pub(crate) fn geopos(call: Call<'_, '_>) -> Outcome {
    reply_each(call, |point, reply| match point {
        Some(point) => reply_point(point, reply),
        None => reply.null_array(),
    })
}

pub(crate) fn geohash(call: Call<'_, '_>) -> Outcome {
    reply_each(call, |point, reply| match point {
        Some(point) => reply.bulk(point.geohash()),
        None => reply.null(),
    })
}

pub(crate) fn geodist(Call { arguments, entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let unit = match arguments.len() {
        4 => Unit::Meters,
        5 => parse_unit(&arguments[4])?,
        _ => return Err(Refusal::Syntax),
    };
    let set = SortedSet::open(&entries[0], session.sizes())?;
    set.prefetch(arguments.from(2).take(2))?;
    let point =
        |place: usize| set.score(&arguments[place]).map(|score| score.map(Point::from_score));
    match point(2)?.zip(point(3)?) {
        Some((from, to)) => reply_distance(from.meters_to(to), unit, &mut reply),
        None => reply.null(),
    }
    Ok(())
}

fn reply_each(
    Call { arguments, entries, mut reply, session }: Call<'_, '_>,
    write: impl Fn(Option<Point>, &mut Reply<'_>),
) -> Outcome {
    let set = SortedSet::open(&entries[0], session.sizes())?;
    reply.array(arguments.len() - 2);
    for places in in_batches(2..arguments.len(), 1) {
        let members = places.map(|place| arguments.get(place));
        set.prefetch(members.clone())?;
        for member in members {
            write(set.score(member)?.map(Point::from_score), &mut reply);
        }
        check_room(&reply)?;
    }
    Ok(())
}
