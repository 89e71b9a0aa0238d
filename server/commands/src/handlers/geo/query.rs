//! The arguments of a search. A member that names the centre is looked up as soon as it is parsed,
//! so a missing one is reported before a mistake further on.

use locokv_resp::{Arguments, excerpt};
use locokv_store::Entry;
use locokv_types::geo::Point;
use locokv_types::sorted_sets::SortedSet;

use super::operands::{Extent, parse_point};
use super::results::{Details, Stored};
use crate::arguments::{integer, word};
use crate::refusal::Refusal;

type Set<'e, 'v> = SortedSet<&'e Entry<'v>>;

/// Which command asks.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Variant {
    Radius { may_store: bool },
    RadiusByMember { may_store: bool },
    Search,
    SearchStore,
}

#[derive(Clone, Copy)]
pub(super) enum Order {
    NearestFirst,
    FarthestFirst,
}

#[derive(Clone, Copy)]
enum Center {
    Given(Point),
    /// It has no point if the key is absent.
    Member(Option<Point>),
}

#[derive(Default)]
pub(super) struct Query {
    center: Option<Center>,
    extent: Option<Extent>,
    pub order: Option<Order>,
    pub count: Option<usize>,
    /// Whether the first `count` members that are found will do.
    pub takes_any: bool,
    pub details: Details,
    pub stored: Option<Stored>,
}

impl Query {
    pub fn parse(
        arguments: Arguments<'_>,
        variant: Variant,
        set: &Set<'_, '_>,
    ) -> Result<Self, Refusal> {
        let mut query = Self::default();
        let mut place = query.parse_operands(arguments, variant, set)?;
        while place < arguments.len() {
            place += 1 + query.parse_option(arguments.skip(place), variant, set)?;
        }
        query.check(&arguments[0], variant)?;
        if query.count.is_some() && !query.takes_any {
            query.order.get_or_insert(Order::NearestFirst);
        }
        Ok(query)
    }

    /// `None` only if the key is absent.
    pub fn area(&self) -> Option<(Point, Extent)> {
        match self.center? {
            Center::Given(point) => Some((point, self.extent?)),
            Center::Member(point) => point.zip(self.extent),
        }
    }

    /// Parses what comes before the options, and gives the place of the first option.
    fn parse_operands(
        &mut self,
        arguments: Arguments<'_>,
        variant: Variant,
        set: &Set<'_, '_>,
    ) -> Result<usize, Refusal> {
        match variant {
            Variant::Radius { .. } => {
                self.center = Some(Center::Given(parse_point(arguments, 2)?));
                self.extent = Some(Extent::parse_circle(arguments, 4)?);
                Ok(6)
            }
            // Redis does not look at the radius of an absent key.
            Variant::RadiusByMember { .. } if set.is_empty() => Ok(5),
            Variant::RadiusByMember { .. } => {
                self.center = Some(Center::of_member(set, &arguments[2])?);
                self.extent = Some(Extent::parse_circle(arguments, 3)?);
                Ok(5)
            }
            Variant::Search => Ok(2),
            Variant::SearchStore => {
                self.stored = Some(Stored::Point);
                Ok(3)
            }
        }
    }

    /// Parses the option that `rest` starts with, and gives how many operands it has.
    /// [`Keys::FirstAndStored`](crate::dispatch::Keys::FirstAndStored) must skip the same ones.
    fn parse_option(
        &mut self,
        rest: Arguments<'_>,
        variant: Variant,
        set: &Set<'_, '_>,
    ) -> Result<usize, Refusal> {
        match (&word(&rest[0])[..], rest.len() - 1) {
            (b"withdist", _) => self.details.has_distance = true,
            (b"withhash", _) => self.details.has_score = true,
            (b"withcoord", _) => self.details.has_point = true,
            (b"any", _) => self.takes_any = true,
            (b"asc", _) => self.order = Some(Order::NearestFirst),
            (b"desc", _) => self.order = Some(Order::FarthestFirst),
            (b"storedist", _) if variant == Variant::SearchStore => {
                self.stored = Some(Stored::Distance)
            }
            (b"count", 1..) => {
                let count = usize::try_from(integer(&rest[1])?).ok().filter(|&count| count > 0);
                self.count = Some(count.ok_or_else(|| Refusal::other("COUNT must be > 0"))?);
                return Ok(1);
            }
            (name @ (b"store" | b"storedist"), 1..) if variant.has_store_option() => {
                self.stored = Some(if name == b"store" { Stored::Point } else { Stored::Distance });
                return Ok(1);
            }
            _ if variant.has_area_options() => return self.parse_area_option(rest, set),
            _ => return Err(Refusal::Syntax),
        }
        Ok(0)
    }

    /// Likewise. Each of these may be repeated, but may not follow its alternative.
    fn parse_area_option(
        &mut self,
        rest: Arguments<'_>,
        set: &Set<'_, '_>,
    ) -> Result<usize, Refusal> {
        match (&word(&rest[0])[..], rest.len() - 1, self.center, self.extent) {
            (b"frommember", 1.., None | Some(Center::Member(_)), _) => {
                self.center = Some(Center::of_member(set, &rest[1])?);
                Ok(1)
            }
            (b"fromlonlat", 2.., None | Some(Center::Given(_)), _) => {
                self.center = Some(Center::Given(parse_point(rest, 1)?));
                Ok(2)
            }
            (b"byradius", 2.., _, None | Some(Extent::Circle { .. })) => {
                self.extent = Some(Extent::parse_circle(rest, 1)?);
                Ok(2)
            }
            (b"bybox", 3.., _, None | Some(Extent::Rectangle { .. })) => {
                self.extent = Some(Extent::parse_rectangle(rest, 1)?);
                Ok(3)
            }
            _ => Err(Refusal::Syntax),
        }
    }

    /// `name` is the command's, as the client has spelled it.
    fn check(&self, name: &[u8], variant: Variant) -> Result<(), Refusal> {
        let lacks = |options: &str| {
            let name = excerpt(name, 128);
            Err(Refusal::other(format_args!(
                "exactly one of {options} can be specified for {name}"
            )))
        };
        if self.stored.is_some() && self.details.count() > 0 {
            let subject = match variant {
                Variant::SearchStore => "GEOSEARCHSTORE",
                _ => "STORE option in GEORADIUS",
            };
            Err(Refusal::other(format_args!(
                "{subject} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )))
        } else if variant.has_area_options() && self.center.is_none() {
            lacks("FROMMEMBER or FROMLONLAT")
        } else if variant.has_area_options() && self.extent.is_none() {
            lacks("BYRADIUS and BYBOX")
        } else if self.takes_any && self.count.is_none() {
            Err(Refusal::other("the ANY argument requires COUNT argument"))
        } else {
            Ok(())
        }
    }
}

impl Variant {
    fn has_store_option(self) -> bool {
        matches!(self, Self::Radius { may_store: true } | Self::RadiusByMember { may_store: true })
    }

    fn has_area_options(self) -> bool {
        matches!(self, Self::Search | Self::SearchStore)
    }
}

impl Center {
    fn of_member(set: &Set<'_, '_>, member: &[u8]) -> Result<Self, Refusal> {
        match set.score(member)? {
            None if !set.is_empty() => {
                Err(Refusal::other("could not decode requested zset member"))
            }
            score => Ok(Self::Member(score.map(Point::from_score))),
        }
    }
}
