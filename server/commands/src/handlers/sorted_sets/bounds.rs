//! The ends of a range of ranks, of scores or of names. Each range comes down to one of ranks.

use std::ops::{Deref, Range};

use locokv_store::Entry;
use locokv_types::scores;
use locokv_types::sorted_sets::SortedSet;

use crate::arguments::{integer, ranks_between};
use crate::refusal::Refusal;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum By {
    Rank,
    Score,
    Name,
}

pub(super) enum Bounds<'a> {
    Ranks([i64; 2]),
    Scores([Bound<f64>; 2]),
    Names([Bound<Name<'a>>; 2]),
}

#[derive(Clone, Copy)]
pub(super) struct Bound<T> {
    value: T,
    is_included: bool,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Name<'a> {
    Least,
    Given(&'a [u8]),
    Greatest,
}

impl<'a> Bounds<'a> {
    /// From the lower end and the upper.
    pub fn parse(by: By, [low, high]: [&'a [u8]; 2]) -> Result<Self, Refusal> {
        match by {
            By::Rank => Ok(Self::Ranks([integer(low)?, integer(high)?])),
            By::Score => {
                (parse_score(low).zip(parse_score(high)).map(|ends| Self::Scores(ends.into())))
                    .ok_or_else(|| Refusal::other("min or max is not a float"))
            }
            By::Name => {
                (parse_name(low).zip(parse_name(high)).map(|ends| Self::Names(ends.into())))
                    .ok_or_else(|| Refusal::other("min or max not valid string range item"))
            }
        }
    }

    /// The ranks, from the lowest score, of the members within. Given ranks count from the highest if the
    /// range is reversed.
    pub fn ranks<'v>(
        &self,
        set: &SortedSet<impl Deref<Target = Entry<'v>>>,
        is_reversed: bool,
    ) -> Result<Range<u64>, Refusal> {
        let (start, end) = match *self {
            Self::Ranks([start, end]) => {
                let ranks = ranks_between(start, end, set.len());
                if is_reversed {
                    (set.len() - ranks.end, set.len() - ranks.start)
                } else {
                    (ranks.start, ranks.end)
                }
            }
            Self::Scores([low, high]) => (
                set.rank_after_scores(|score| low.leaves_out(score))?,
                set.rank_after_scores(|score| high.takes_in(score))?,
            ),
            Self::Names([low, high]) => (
                set.rank_after_members(|member| low.leaves_out(Name::Given(member)))?,
                set.rank_after_members(|member| high.takes_in(Name::Given(member)))?,
            ),
        };
        Ok(start..end.max(start))
    }
}

impl<T: PartialOrd> Bound<T> {
    /// For a lower end.
    fn leaves_out(self, value: T) -> bool {
        if self.is_included { self.value > value } else { self.value >= value }
    }

    /// For an upper end.
    fn takes_in(self, value: T) -> bool {
        if self.is_included { self.value >= value } else { self.value > value }
    }
}

fn parse_score(text: &[u8]) -> Option<Bound<f64>> {
    let excluded = text.strip_prefix(b"(");
    Some(Bound {
        value: scores::parse_bound(excluded.unwrap_or(text))?,
        is_included: excluded.is_none(),
    })
}

fn parse_name(text: &[u8]) -> Option<Bound<Name<'_>>> {
    let (value, is_included) = match text {
        [b'-'] | [b'-', 0, ..] => (Name::Least, false),
        [b'+'] | [b'+', 0, ..] => (Name::Greatest, false),
        [mark @ (b'(' | b'['), name @ ..] => (Name::Given(name), *mark == b'['),
        _ => return None,
    };
    Some(Bound { value, is_included })
}
