//! Unions, intersections and differences, of sets and of sorted sets. A set's members have a score of one.

use locokv_store::{Entry, ValueType};
use locokv_types::sets::Set;
use locokv_types::sorted_sets::SortedSet;
use locokv_types::{Result, Sizes};

use super::bounds::BATCH_MEMBERS;
use super::gathered::Gathered;
use crate::session::Session;

/// One of this length ends its batch, which so stays small.
const LONG_MEMBER_BYTES: usize = 1 << 10;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Operation {
    Union,
    Intersection,
    Difference,
}

/// How the weighted scores of one member are combined.
#[derive(Clone, Copy)]
pub(crate) enum Aggregate {
    Sum,
    Min,
    Max,
}

pub(crate) struct Source<'e, 'v> {
    members: Members<'e, 'v>,
    pub weight: f64,
}

enum Members<'e, 'v> {
    Set(Set<&'e Entry<'v>>),
    Sorted(SortedSet<&'e Entry<'v>>),
}

impl<'e, 'v> Source<'e, 'v> {
    /// Fails unless the key is absent, or holds a set or, if that is allowed, a sorted set.
    pub fn open(entry: &'e Entry<'v>, may_be_sorted: bool, sizes: &'static Sizes) -> Result<Self> {
        let members = match entry.attributes().value_type {
            ValueType::SortedSet if may_be_sorted => {
                Members::Sorted(SortedSet::open(entry, sizes)?)
            }
            _ => Members::Set(Set::open(entry, sizes)?),
        };
        Ok(Self { members, weight: 1.0 })
    }

    fn len(&self) -> u64 {
        match &self.members {
            Members::Set(set) => set.len(),
            Members::Sorted(set) => set.len(),
        }
    }

    fn score(&self, member: &[u8]) -> Result<Option<f64>> {
        let score = match &self.members {
            Members::Set(set) => set.contains(member)?.then_some(1.0),
            Members::Sorted(set) => set.score(member)?,
        };
        Ok(score.map(|score| score * self.weight))
    }

    fn prefetch<'m>(&self, members: impl Iterator<Item = &'m [u8]>) -> Result<()> {
        match &self.members {
            Members::Set(set) => set.prefetch(members),
            Members::Sorted(set) => set.prefetch(members),
        }
    }

    fn for_each(&self, mut visit: impl FnMut(&[u8], f64) -> Result<bool>) -> Result<()> {
        let mut visit = |member: &[u8], score: f64| visit(member, zero_if_nan(score * self.weight));
        match &self.members {
            Members::Set(set) => set.for_each(|member| visit(member, 1.0)),
            Members::Sorted(set) => set.for_each(0..set.len(), false, visit),
        }
    }
}

impl Aggregate {
    fn of(self, so_far: f64, score: f64) -> f64 {
        match self {
            Self::Sum => zero_if_nan(so_far + score),
            Self::Min if score < so_far => score,
            Self::Max if score > so_far => score,
            Self::Min | Self::Max => so_far,
        }
    }
}

/// The members of the result, in no order.
pub(crate) fn combine<'s>(
    operation: Operation,
    mut sources: Vec<Source<'_, '_>>,
    aggregate: Aggregate,
    session: &'s Session,
) -> Result<Gathered<'s, f64>> {
    let mut result = Gathered::new(session);
    if operation != Operation::Union {
        filter(operation, sources, aggregate, |member, score| {
            result.push(member, score).map(|()| true)
        })?;
        return Ok(result);
    }
    // As in Redis, so that sums are rounded alike.
    sources.sort_by_key(Source::len);
    for source in &sources {
        source.for_each(|member, score| {
            result
                .add_once(member, score)?
                .into_iter()
                .for_each(|so_far| *so_far = aggregate.of(*so_far, score));
            Ok(true)
        })?;
    }
    Ok(result)
}

/// The size of the intersection, or `limit` if that is less and not zero.
pub(crate) fn count_shared(sources: Vec<Source<'_, '_>>, limit: u64) -> Result<u64> {
    let mut count = 0;
    filter(Operation::Intersection, sources, Aggregate::Sum, |_, _| {
        count += 1;
        Ok(count != limit)
    })?;
    Ok(count)
}

/// Shows the members of one source that all others have, or that none has, for as long as `visit` gives true.
fn filter(
    operation: Operation,
    mut sources: Vec<Source<'_, '_>>,
    aggregate: Aggregate,
    mut visit: impl FnMut(&[u8], f64) -> Result<bool>,
) -> Result<()> {
    if operation == Operation::Intersection {
        sources.sort_by_key(Source::len);
    }
    // Members are looked up in batches, so that another node's pages share their round trips.
    let mut flush = |batch: &mut Vec<(Vec<u8>, f64)>| {
        for other in &sources[1..] {
            other.prefetch(batch.iter().map(|(member, _)| &member[..]))?;
            for (member, so_far) in std::mem::take(batch) {
                match (operation, other.score(&member)?) {
                    (Operation::Intersection, Some(score)) => {
                        batch.push((member, aggregate.of(so_far, score)))
                    }
                    (Operation::Difference, None) => batch.push((member, so_far)),
                    _ => {}
                }
            }
        }
        batch
            .drain(..)
            .try_fold(true, |goes_on, (member, score)| Ok(goes_on && visit(&member, score)?))
    };
    let mut batch = Vec::new();
    sources[0].for_each(|member, score| {
        batch.push((member.to_vec(), score));
        if batch.len() < BATCH_MEMBERS && member.len() < LONG_MEMBER_BYTES {
            Ok(true)
        } else {
            flush(&mut batch)
        }
    })?;
    flush(&mut batch).map(drop)
}

fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}
