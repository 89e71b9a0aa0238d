//! Points, lengths and units as arguments.

use locokv_resp::Arguments;
use locokv_types::geo::{Point, Shape, Unit};
use locokv_types::{Error, scores};

use crate::refusal::Refusal;

/// How far a search reaches from its centre.
#[derive(Clone, Copy)]
pub(super) enum Extent {
    Circle { radius: f64, unit: Unit },
    Rectangle { width: f64, height: f64, unit: Unit },
}

impl Extent {
    /// From the radius at `place`, and the unit after it.
    pub fn parse_circle(arguments: Arguments<'_>, place: usize) -> Result<Self, Refusal> {
        let radius = parse_length(&arguments[place], "radius")?;
        if radius < 0.0 {
            return Err(Refusal::other("radius cannot be negative"));
        }
        Ok(Self::Circle { radius, unit: parse_unit(&arguments[place + 1])? })
    }

    /// From the width at `place`, and the height and the unit after it.
    pub fn parse_rectangle(arguments: Arguments<'_>, place: usize) -> Result<Self, Refusal> {
        let width = parse_length(&arguments[place], "width")?;
        let height = parse_length(&arguments[place + 1], "height")?;
        if width < 0.0 || height < 0.0 {
            return Err(Refusal::other("height or width cannot be negative"));
        }
        Ok(Self::Rectangle { width, height, unit: parse_unit(&arguments[place + 2])? })
    }

    pub fn around(self, center: Point) -> Shape {
        match self {
            Self::Circle { radius, unit } => Shape::circle(center, radius, unit),
            Self::Rectangle { width, height, unit } => {
                Shape::rectangle(center, width, height, unit)
            }
        }
    }

    pub fn unit(self) -> Unit {
        let (Self::Circle { unit, .. } | Self::Rectangle { unit, .. }) = self;
        unit
    }
}

/// From the longitude at `place`, and the latitude after it.
pub(super) fn parse_point(arguments: Arguments<'_>, place: usize) -> Result<Point, Refusal> {
    let degrees = |place: usize| scores::parse(&arguments[place]).ok_or(Error::NotAFloat);
    Point::new(degrees(place)?, degrees(place + 1)?).map_err(Refusal::other)
}

pub(super) fn parse_unit(text: &[u8]) -> Result<Unit, Refusal> {
    Unit::parse(text)
        .ok_or_else(|| Refusal::other("unsupported unit provided. please use M, KM, FT, MI"))
}

fn parse_length(text: &[u8], name: &str) -> Result<f64, Refusal> {
    scores::parse(text).ok_or_else(|| Refusal::other(format_args!("need numeric {name}")))
}
