//! Strings as arrays of bits. Bit 0 is the highest of the first byte.
//!
//! Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|

//! | `search` | counting and finding bits in a range |
//! | `combine` | AND, OR, XOR and NOT |
//! | `field` | single bits, and integers of any width at any bit offset |

mod combine;
mod field;
mod search;

pub use combine::{Operator, combine};
pub use field::{Field, Overflow, Update};
pub use search::{Unit, count_ones, position};
