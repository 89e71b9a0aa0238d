//! Points on the Earth as scores of a sorted set, and searches for those in a circle or a box.
//!
//! Replies have the same digits as Redis's. That rests on the order of the floating-point
//! operations here, and on the C library's `sin`, `cos` and `asin`.
//!
//! Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `grid` | the map as cells, and their numbers |
//! | `point` | coordinates, scores and distances |
//! | `unit` | units of length |
//! | `text` | coordinates and distances as replies give them |
//! | `shape` | what a search covers, and which scores it must scan |

mod grid;
mod point;
mod shape;
#[cfg(test)]
mod tests;
mod text;
mod unit;

pub use grid::{MAX_LATITUDE, MAX_LONGITUDE};
pub use point::{OutOfRange, Point};
pub use shape::Shape;
pub use text::{format_coordinate, format_distance};
pub use unit::Unit;
