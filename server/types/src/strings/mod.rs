//! Strings. Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `range`, `edit` | reading and changing part of a string |
//! | `float` | 80-bit floating-point numbers |
//! | `numbers` | strings as counters |
//! | `lcs` | the longest common subsequence |
//! | `encoding` | the names that OBJECT ENCODING gives |

mod edit;
mod encoding;
mod float;
mod lcs;
mod numbers;
mod range;

pub use edit::{append, grown_capacity, pad, set_range};
pub use encoding::encoding_name;
pub use lcs::{Lcs, Match};
pub use numbers::{format_integer, increment, increment_float};
pub(crate) use range::clamp_range;
pub use range::get_range;
