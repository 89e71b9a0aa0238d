//! SORT. It reaches for the keys that its patterns name, many at a time.

use std::cmp::Ordering;
use std::ops::Range;

use locokv_store::{Entry, ValueType};
use locokv_types::hashes::Hash;
use locokv_types::lists::List;
use locokv_types::sets::Set;
use locokv_types::sorted_sets::SortedSet;
use locokv_types::{scores, strings};

use super::options::{Options, Order, Pattern};
use crate::config::Events;
use crate::dispatch::{Call, Outcome, Scope};
use crate::handlers::collections::{Gathered, check_room};
use crate::refusal::Refusal;
use crate::session::Session;

/// So many keys are locked and read together.
const BATCH_KEYS: usize = 512;

type Elements<'s> = Gathered<'s, ()>;
/// For each of some elements: what a pattern gives, and whether it has found anything.
type Values<'s> = Gathered<'s, bool>;

pub(crate) fn sort(call: Call<'_, '_>, scope: &mut dyn Scope) -> Outcome {
    run(Options::parse(call.arguments, true)?, call, scope)
}

pub(crate) fn sort_ro(call: Call<'_, '_>, scope: &mut dyn Scope) -> Outcome {
    run(Options::parse(call.arguments, false)?, call, scope)
}

fn run(
    mut options: Options<'_>,
    Call { arguments, mut reply, session, .. }: Call<'_, '_>,
    scope: &mut dyn Scope,
) -> Outcome {
    let (mut elements, mut wanted) = (Elements::new(session), 0..0);
    // A set has no order of its own, and what is stored or given to a script must have one.
    let needs_order = options.destination.is_some() || scope.script_growth().is_some();
    scope.read(&[(session.database(), &arguments[1])], &mut |entries| {
        let is_set = entries[0].value_type() == Some(ValueType::Set);
        if is_set && needs_order && matches!(options.order, Order::AsStored) {
            (options.order, options.is_alphabetic) = (Order::By(Pattern::Element), true);
        }
        gather(&entries[0], &options, &mut elements, session).map(|ranks| wanted = ranks)
    })?;
    let mut places: Vec<_> = (0..elements.len()).collect();
    if let Order::By(pattern) = options.order {
        let weights = look_up(pattern, &elements, &places, scope, session)?;
        put_in_order(&mut places, &elements, &weights, &options)?;
    }
    let places = &places[wanted.start as usize..wanted.end as usize];
    let patterns = if options.gets.is_empty() { &[Pattern::Element] } else { &options.gets[..] };
    let columns =
        patterns.iter().map(|&pattern| look_up(pattern, &elements, places, scope, session));
    let columns = columns.collect::<Result<Vec<_>, _>>()?;
    let count = places.len() * columns.len();
    let values =
        || (0..count).map(|index| columns[index % columns.len()].get(index / columns.len()));
    let Some(destination) = options.destination else {
        reply.array(count);
        return values().try_for_each(|(value, is_found)| {
            reply.value(is_found.then_some(value));
            Ok(check_room(&reply)?)
        });
    };

    reply.count(count);
    scope.write((session.database(), destination), &mut |entry| {
        entry.delete();
        let mut list = List::open(entry, session.sizes())?;
        values().try_for_each(|(value, _)| list.insert(list.len(), value))?;
        list.save();
        session.emit_stored(Events::LIST, "sortstore", 0);
        Ok(())
    })
}

/// Gives the ranks among those gathered that LIMIT leaves. If they keep their order, it gathers no others.
fn gather(
    entry: &Entry<'_>,
    options: &Options<'_>,
    elements: &mut Elements<'_>,
    session: &Session,
) -> Result<Range<u64>, Refusal> {
    let keeps_order = matches!(options.order, Order::AsStored);
    let is_reversed = keeps_order && options.is_descending;
    let ranks = |len| match options.limit(len) {
        _ if !keeps_order => 0..len,
        Range { start, end } if is_reversed => len - end..len - start,
        ranks => ranks,
    };
    match entry.value_type() {
        Some(ValueType::Set) => {
            Set::open(entry, session.sizes())?
                .for_each(|member| elements.push(member, ()).map(|()| true))?;
            return Ok(options.limit(elements.len() as u64));
        }
        Some(ValueType::SortedSet) => {
            let set = SortedSet::open(entry, session.sizes())?;
            set.for_each(ranks(set.len()), is_reversed, |member, _| {
                elements.push(member, ()).map(|()| true)
            })?;
        }
        _ => {
            let list = List::open(entry, session.sizes())?;
            list.for_each(ranks(list.len()), is_reversed, |element| elements.push(element, ()))?;
        }
    }
    let len = elements.len() as u64;
    Ok(if keeps_order { 0..len } else { options.limit(len) })
}

fn look_up<'s>(
    pattern: Pattern<'_>,
    elements: &Elements<'_>,
    places: &[usize],
    scope: &mut dyn Scope,
    session: &'s Session,
) -> Result<Values<'s>, Refusal> {
    let mut values = Values::new(session);
    let Pattern::Lookup { before, after, field } = pattern else {
        let is_element = matches!(pattern, Pattern::Element);
        for &place in places {
            values.push(if is_element { elements.get(place).0 } else { &[] }, is_element)?;
        }
        return Ok(values);
    };
    for places in places.chunks(BATCH_KEYS) {
        // A name that is too long to be a key finds nothing.
        let key = |&place: &usize| {
            let parts = [before, elements.get(place).0, after];
            (parts.iter().map(|part| part.len()).sum::<usize>() <= session.settings().key_bytes)
                .then(|| parts.concat())
        };
        let keys: Vec<_> = places.iter().map(key).collect();
        let names: Vec<_> =
            keys.iter().flatten().map(|key| (session.database(), &key[..])).collect();
        scope.read(&names, &mut |entries| {
            let mut entries = entries.iter();
            for entry in keys.iter().map(|key| key.as_ref().and_then(|_| entries.next())) {
                let value =
                    entry.map(|entry| value_in(entry, field, session)).transpose()?.flatten();
                values.push(value.as_deref().unwrap_or_default(), value.is_some())?;
            }
            Ok(())
        })?;
    }
    Ok(values)
}

fn value_in(
    entry: &Entry<'_>,
    field: Option<&[u8]>,
    session: &Session,
) -> Result<Option<Vec<u8>>, Refusal> {
    Ok(match (entry.value_type(), field) {
        (Some(ValueType::String), None) => {
            Some(strings::read(entry, 0..strings::len(entry)?)?.into_owned())
        }
        (Some(ValueType::Hash), Some(field)) => {
            Hash::open(entry, session.sizes())?.get(field, |value| Ok(value.bytes()?.to_vec()))?
        }
        _ => None,
    })
}

fn put_in_order(
    places: &mut [usize],
    elements: &Elements<'_>,
    weights: &Values<'_>,
    options: &Options<'_>,
) -> Outcome {
    let directed = |order: Ordering| if options.is_descending { order.reverse() } else { order };
    if options.is_alphabetic {
        let weight = |place: usize| (*weights.get(place).1, weights.get(place).0);
        places.sort_by(|&one, &other| directed(weight(one).cmp(&weight(other))));
        return Ok(());
    }
    let numbers: Option<Vec<_>> =
        weights.iter().map(|(text, _)| scores::parse_weight(text)).collect();
    let numbers = numbers
        .ok_or_else(|| Refusal::other("One or more scores can't be converted into double"))?;
    places.sort_unstable_by(|&one, &other| {
        let by_weight = numbers[one].partial_cmp(&numbers[other]).expect("no weight is NaN");
        directed(by_weight.then_with(|| elements.get(one).0.cmp(elements.get(other).0)))
    });
    Ok(())
}
