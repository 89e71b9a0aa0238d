//! A point on the Earth, its score, and its distance from another. The Earth is taken for a sphere.

use super::grid::{Axis, Cell, LATITUDES, LONGITUDES, MAX_DEPTH};

pub(super) const EARTH_RADIUS_METERS: f64 = 6_372_797.560_856;

const GEOHASH_DIGITS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";

/// In degrees, within the limits of the map.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    longitude: f64,
    latitude: f64,
}

/// The message is that of Redis's error reply, without the code.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[error("invalid longitude,latitude pair {longitude:.6},{latitude:.6}")]
pub struct OutOfRange {
    longitude: f64,
    latitude: f64,
}

impl Point {
    pub fn new(longitude: f64, latitude: f64) -> Result<Self, OutOfRange> {
        if LONGITUDES.contains(longitude) && LATITUDES.contains(latitude) {
            Ok(Self { longitude, latitude })
        } else {
            Err(OutOfRange { longitude, latitude })
        }
    }

    /// The middle of the score's cell. ZADD can store any score, and each gives the point that it
    /// does in Redis on x86-64.
    pub fn from_score(score: f64) -> Self {
        let number = match score {
            ..0.0 => score as i64 as u64,
            _ => u64::try_from(score as u128).unwrap_or(0),
        };
        let Cell { column, row, depth } = Cell::from_number(number);
        Self {
            longitude: LONGITUDES.middle_of(column, depth),
            latitude: LATITUDES.middle_of(row, depth),
        }
    }

    pub fn longitude(self) -> f64 {
        self.longitude
    }

    pub fn latitude(self) -> f64 {
        self.latitude
    }

    /// A whole number.
    pub fn score(self) -> f64 {
        self.cell(MAX_DEPTH).number() as f64
    }

    /// The standard geohash, whose grid reaches the poles. Only ten digits are known, so the last
    /// is always `0`.
    pub fn geohash(self) -> [u8; 11] {
        let row = Axis { limit: 90.0 }.index_of(self.latitude, MAX_DEPTH);
        let number = Cell { row, ..self.cell(MAX_DEPTH) }.number();
        let mut text = [b'0'; 11];
        for (digit, place) in text.iter_mut().zip(1..=10) {
            *digit = GEOHASH_DIGITS[(number >> (2 * MAX_DEPTH - 5 * place)) as usize % 32];
        }
        text
    }

    /// Along a great circle, by the haversine formula.
    pub fn meters_to(self, other: Self) -> f64 {
        let half_sine = |from: f64, to: f64| ((to.to_radians() - from.to_radians()) / 2.0).sin();
        let across = half_sine(self.longitude, other.longitude);
        if across == 0.0 {
            return self.meters_to_latitude_of(other);
        }
        let along = half_sine(self.latitude, other.latitude);
        let cosines = self.latitude.to_radians().cos() * other.latitude.to_radians().cos();
        2.0 * EARTH_RADIUS_METERS * (along * along + cosines * across * across).sqrt().asin()
    }

    pub(super) fn meters_to_latitude_of(self, other: Self) -> f64 {
        EARTH_RADIUS_METERS * (other.latitude.to_radians() - self.latitude.to_radians()).abs()
    }

    pub(super) fn meters_to_longitude_of(self, other: Self) -> f64 {
        self.meters_to(Self { longitude: other.longitude, ..self })
    }

    pub(super) fn cell(self, depth: u32) -> Cell {
        let column = LONGITUDES.index_of(self.longitude, depth);
        Cell { column, row: LATITUDES.index_of(self.latitude, depth), depth }
    }
}
