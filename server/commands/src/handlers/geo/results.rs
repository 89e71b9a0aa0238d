//! Replying with what a search has found, and storing it.

use locokv_resp::Reply;
use locokv_types::geo::{Point, Unit, format_coordinate, format_distance};

use crate::dispatch::Outcome;
use crate::handlers::collections::{Gathered, check_room};
use crate::refusal::Refusal;
use crate::session::Session;

/// What is known of a member that lies in the shape.
pub(super) struct Match {
    pub score: f64,
    pub meters: f64,
    /// How many were found before it.
    pub place: usize,
}

/// What a reply gives besides each member's name.
#[derive(Clone, Copy, Default)]
pub(super) struct Details {
    pub has_distance: bool,
    pub has_score: bool,
    pub has_point: bool,
}

/// What becomes a stored member's score.
#[derive(Clone, Copy)]
pub(super) enum Stored {
    Point,
    Distance,
}

impl Details {
    pub fn count(self) -> usize {
        usize::from(self.has_distance) + usize::from(self.has_score) + usize::from(self.has_point)
    }

    pub fn write<'m>(
        self,
        matches: impl ExactSizeIterator<Item = (&'m [u8], &'m Match)>,
        unit: Unit,
        reply: &mut Reply<'_>,
    ) -> Outcome {
        reply.array(matches.len());
        for (member, found) in matches {
            if self.count() > 0 {
                reply.array(1 + self.count());
            }
            reply.bulk(member);
            if self.has_distance {
                reply_distance(found.meters, unit, reply);
            }
            if self.has_score {
                reply.integer(found.score as i64);
            }
            if self.has_point {
                reply_point(Point::from_score(found.score), reply);
            }
            check_room(reply)?;
        }
        Ok(())
    }
}

impl Stored {
    /// The distinct members to store, with their new scores.
    pub fn members<'m, 's>(
        self,
        matches: impl Iterator<Item = (&'m [u8], &'m Match)>,
        unit: Unit,
        session: &'s Session,
    ) -> Result<Gathered<'s, f64>, Refusal> {
        let mut members = Gathered::new(session);
        for (member, found) in matches {
            let score = match self {
                Self::Point => found.score,
                Self::Distance => found.meters / unit.meters(),
            };
            // Between opposite points of the Earth, rounding may leave the arcsine's domain.
            if score.is_nan() {
                return Err(Refusal::other("resulting score is not a number (NaN)"));
            }
            members.add_once(member, score)?;
        }
        Ok(members)
    }
}

pub(super) fn reply_point(point: Point, reply: &mut Reply<'_>) {
    reply.array(2);
    reply.double(&format_coordinate(point.longitude()));
    reply.double(&format_coordinate(point.latitude()));
}

/// It is a string in RESP3 too.
pub(super) fn reply_distance(meters: f64, unit: Unit, reply: &mut Reply<'_>) {
    reply.bulk(format_distance(meters / unit.meters()));
}
