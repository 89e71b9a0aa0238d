//! Strings. Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `range` | ranges by their indexes |
//! | `paged` | reading and changing a key's string, with or without pages |
//! | `float` | 80-bit floating-point numbers |
//! | `numbers` | strings as counters |
//! | `lcs` | the longest common subsequence |

mod float;
mod lcs;
mod numbers;
mod paged;
mod range;

pub use float::MAX_NUMBER_BYTES;
pub use lcs::{Lcs, Match};
pub use numbers::{format_integer, increment, increment_float, is_finite_float};
pub use paged::{equals, for_each_part, len, read, replace, replace_cost, write, write_cost};
pub use range::byte_range;
pub(crate) use range::clamp_range;
