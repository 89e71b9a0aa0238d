//! Commands that find the members in a circle or a box.

use locokv_store::Entry;
use locokv_types::Result;
use locokv_types::geo::{Point, Shape, Unit};
use locokv_types::sorted_sets::SortedSet;

use super::query::{Order, Query, Variant};
use super::results::Match;
use crate::config::Events;
use crate::dispatch::{Call, Outcome};
use crate::handlers::collections::Gathered;
use crate::handlers::sorted_sets::store;

pub(crate) fn georadius(call: Call<'_, '_>) -> Outcome {
    search(call, Variant::Radius { may_store: true })
}

pub(crate) fn georadius_ro(call: Call<'_, '_>) -> Outcome {
    search(call, Variant::Radius { may_store: false })
}

pub(crate) fn georadiusbymember(call: Call<'_, '_>) -> Outcome {
    search(call, Variant::RadiusByMember { may_store: true })
}

pub(crate) fn georadiusbymember_ro(call: Call<'_, '_>) -> Outcome {
    search(call, Variant::RadiusByMember { may_store: false })
}

pub(crate) fn geosearch(call: Call<'_, '_>) -> Outcome {
    search(call, Variant::Search)
}

pub(crate) fn geosearchstore(call: Call<'_, '_>) -> Outcome {
    search(call, Variant::SearchStore)
}

fn search(
    Call { arguments, mut entries, mut reply, session }: Call<'_, '_>,
    variant: Variant,
) -> Outcome {
    let (source, destination) = if variant == Variant::SearchStore { (1, 0) } else { (0, 1) };
    let set = SortedSet::open(&entries[source], session.sizes())?;
    let query = Query::parse(arguments, variant, &set)?;
    let (mut matches, mut unit) = (Gathered::new(session), Unit::Meters);
    if let Some((center, extent)) = query.area().filter(|_| !set.is_empty()) {
        let most = query.count.filter(|_| query.takes_any).unwrap_or(usize::MAX);
        gather(&set, &extent.around(center), most, &mut matches)?;
        unit = extent.unit();
    }
    if let Some(order) = query.order {
        sort(&mut matches, order);
    }
    let wanted = matches.iter().take(query.count.unwrap_or(usize::MAX));
    let Some(stored) = query.stored else { return query.details.write(wanted, unit, &mut reply) };
    let members = stored.members(wanted, unit, session)?;
    drop(matches);
    let event = if variant == Variant::SearchStore { "geosearchstore" } else { "georadiusstore" };
    session.emit_stored(Events::SORTED_SET, event, destination);
    reply.count(members.len());
    Ok(store(&mut entries[destination], members, session.sizes())?)
}

/// Stops once it has `most` members.
fn gather(
    set: &SortedSet<&Entry<'_>>,
    shape: &Shape,
    most: usize,
    matches: &mut Gathered<'_, Match>,
) -> Result<()> {
    let rank_of = |bound: f64| set.rank_after_scores(|score| score < bound);
    for scores in shape.score_ranges() {
        let start = rank_of(scores.start)?;
        set.for_each(start..rank_of(scores.end)?.max(start), false, |member, score| {
            if let Some(meters) = shape.meters_if_inside(Point::from_score(score)) {
                matches.push(member, Match { score, meters, place: matches.len() })?;
            }
            Ok(matches.len() < most)
        })?;
        if matches.len() == most {
            break;
        }
    }
    Ok(())
}

/// Members at the same distance stay in the order in which they were found.
fn sort(matches: &mut Gathered<'_, Match>, order: Order) {
    matches.sort_by(|(_, one), (_, other)| {
        let by_distance = match order {
            Order::NearestFirst => one.meters.total_cmp(&other.meters),
            Order::FarthestFirst => other.meters.total_cmp(&one.meters),
        };
        by_distance.then(one.place.cmp(&other.place))
    });
}
