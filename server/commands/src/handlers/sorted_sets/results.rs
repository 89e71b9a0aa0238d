//! Replying with members and their scores, and storing them.

use locokv_resp::Reply;
use locokv_store::Entry;
use locokv_types::sorted_sets::SortedSet;
use locokv_types::{Result, Sizes};

use crate::handlers::collections::{Gathered, check_room};

/// How a reply gives each member.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    Alone,
    /// With its score, as a pair in RESP3.
    Scored,
    /// With its score, and never as a pair.
    Flat,
    /// With its score, and always as a pair.
    Nested,
    /// With its score, in an array that has been started.
    Continued,
}

impl Form {
    pub fn start(self, len: usize, reply: &mut Reply<'_>) {
        match self {
            Self::Alone | Self::Nested => reply.array(len),
            Self::Scored => reply.pairs(len),
            Self::Flat => reply.array(2 * len),
            Self::Continued => {}
        }
    }

    #[inline]
    pub fn write(self, member: &[u8], score: f64, reply: &mut Reply<'_>) -> Result<()> {
        match self {
            Self::Scored => reply.pair(),
            Self::Nested => reply.array(2),
            Self::Alone | Self::Flat | Self::Continued => {}
        }
        reply.bulk(member);
        if self != Self::Alone {
            reply.score(score);
        }
        check_room(reply)
    }
}

pub(super) fn sort(members: &mut Gathered<'_, f64>) {
    members.sort_by(|(one, its), (other, others)| {
        its.partial_cmp(others).expect("no score is NaN").then(one.cmp(other))
    });
}

/// Replaces whatever the key holds with some distinct members. With none, that deletes it.
pub(crate) fn store(
    entry: &mut Entry<'_>,
    mut members: Gathered<'_, f64>,
    sizes: &'static Sizes,
) -> Result<()> {
    let longest_bytes = members.iter().map(|(member, _)| member.len()).max().unwrap_or(0);
    // Members that come in order fill their pages.
    sort(&mut members);
    entry.delete();
    let mut set = SortedSet::open(entry, sizes)?;
    set.expect_members(members.len() as u64, longest_bytes);
    members
        .iter()
        .try_for_each(|(member, &score)| set.set(member, None, score))
        .map(|()| set.save())
}
