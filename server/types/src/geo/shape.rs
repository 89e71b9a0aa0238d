//! What a search covers, and which scores it must scan.
//!
//! A search picks a depth at which the centre's cell and the eight round it cover the shape, and
//! leaves out those of the eight that the shape does not reach. Each cell is one range of scores.
//!
//! The depth is an estimate, and the same as Redis's, because it decides the order of unsorted
//! results. So a search also misses what Redis's does: some points of a shape that comes near a
//! pole, and some that lie right on the eastern or northern limit of the map.

use std::f64::consts::PI;
use std::ops::Range;

use super::grid::{Cell, MAX_DEPTH};
use super::point::{EARTH_RADIUS_METERS, Point};
use super::unit::Unit;

const HALF_EQUATOR_METERS: f64 = 20_037_726.37;
/// Beyond each of these latitudes, cells are so narrow that a search takes larger ones.
const POLAR_LATITUDES: [f64; 2] = [66.0, 80.0];
/// Steps to the east and to the north.
const SCAN_ORDER: [(i32, i32); 9] =
    [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    center: Point,
    outline: Outline,
    unit: Unit,
}

#[derive(Clone, Copy, Debug)]
enum Outline {
    Circle { radius: f64 },
    Rectangle { half_width: f64, half_height: f64 },
}

impl Shape {
    pub fn circle(center: Point, radius: f64, unit: Unit) -> Self {
        Self { center, outline: Outline::Circle { radius }, unit }
    }

    /// The box of BYBOX.
    pub fn rectangle(center: Point, width: f64, height: f64, unit: Unit) -> Self {
        let outline = Outline::Rectangle { half_width: width / 2.0, half_height: height / 2.0 };
        Self { center, outline, unit }
    }

    /// How many meters a point is from the centre, if it is in the shape.
    pub fn meters_if_inside(&self, point: Point) -> Option<f64> {
        let is_beyond = |meters: f64, length: f64| meters > length * self.unit.meters();
        match self.outline {
            Outline::Circle { radius } => {
                Some(self.center.meters_to(point)).filter(|&meters| !is_beyond(meters, radius))
            }
            Outline::Rectangle { half_width, half_height } => {
                let is_outside = is_beyond(point.meters_to_latitude_of(self.center), half_height)
                    || is_beyond(point.meters_to_longitude_of(self.center), half_width);
                (!is_outside).then(|| self.center.meters_to(point))
            }
        }
    }

    /// At most nine, in the order in which Redis scans them.
    pub fn score_ranges(&self) -> Vec<Range<f64>> {
        let bounds = self.bounds();
        let mut cell = self.center.cell(self.estimated_depth());
        if cell.depth > 1 && bounds.reach_past_neighbours_of(cell) {
            cell = self.center.cell(cell.depth - 1);
        }
        let mut ranges: Vec<_> = SCAN_ORDER
            .into_iter()
            .filter(|&(east, north)| {
                cell.depth == 1
                    || !(ends_within(&bounds.longitudes, cell.longitudes(), east)
                        || ends_within(&bounds.latitudes, cell.latitudes(), north))
            })
            .map(|(east, north)| cell.moved(east, north).scores())
            .collect();
        // In a grid of four cells, opposite steps lead to the same one.
        ranges.dedup();
        ranges
    }

    fn estimated_depth(&self) -> u32 {
        let reach = match self.outline {
            Outline::Circle { radius } => radius,
            Outline::Rectangle { half_width, half_height } => {
                (half_width * half_width + half_height * half_height).sqrt()
            }
        };
        let doublings = (0..32)
            .take_while(|&count| {
                reach * self.unit.meters() * f64::from(1u32 << count) < HALF_EQUATOR_METERS
            })
            .count();
        let latitude = self.center.latitude().abs();
        let polar = POLAR_LATITUDES.into_iter().filter(|&limit| latitude > limit).count();
        (doublings.saturating_sub(1 + polar) as u32).clamp(1, MAX_DEPTH)
    }

    fn bounds(&self) -> Bounds {
        let (half_width, half_height) = match self.outline {
            Outline::Circle { radius } => (radius, radius),
            Outline::Rectangle { half_width, half_height } => (half_width, half_height),
        };
        let radians = |length: f64| length * self.unit.meters() / EARTH_RADIUS_METERS;
        // `to_degrees` multiplies, which rounds another way.
        let degrees = |radians: f64| radians / (PI / 180.0);
        let around = |middle: f64, reach: f64| middle - reach..middle + reach;
        let latitudes = around(self.center.latitude(), degrees(radians(half_height)));
        let poleward = if self.center.latitude() < 0.0 { latitudes.start } else { latitudes.end };
        let reach = degrees(radians(half_width) / poleward.to_radians().cos());
        Bounds { longitudes: around(self.center.longitude(), reach), latitudes }
    }
}

/// The degrees that a shape spans. They may lie off the map.
struct Bounds {
    longitudes: Range<f64>,
    latitudes: Range<f64>,
}

impl Bounds {
    fn reach_past_neighbours_of(&self, cell: Cell) -> bool {
        let (north_east, south_west) = (cell.moved(1, 1), cell.moved(-1, -1));
        self.longitudes.end > north_east.longitudes().end
            || self.latitudes.end > north_east.latitudes().end
            || self.longitudes.start < south_west.longitudes().start
            || self.latitudes.start < south_west.latitudes().start
    }
}

/// Whether a shape stops short of the cell's edge that `step` would cross.
fn ends_within(shape: &Range<f64>, cell: Range<f64>, step: i32) -> bool {
    (step > 0 && shape.end < cell.end) || (step < 0 && shape.start > cell.start)
}
