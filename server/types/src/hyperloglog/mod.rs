//! HyperLogLogs: strings that estimate how many distinct elements were added to them. The same
//! commands leave the same bytes as in Redis, so a value can be moved between the two with GET and
//! SET.
//!
//! A client can SET any bytes, so every function checks what it reads. Like Redis, it reads no more
//! than it needs: a count that is cached hides damage further on.
//!
//! Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `error` | why a string cannot be used |
//! | `register` | the register that an element falls in |
//! | `dense`, `sparse` | the two encodings of the registers |
//! | `header` | the encoding's tag and the cached count |
//! | `estimate` | from registers to a count |
//! | `value` | adding to one value, and counting it |
//! | `union` | several values as one |

mod dense;
mod error;
mod estimate;
mod header;
mod register;
mod sparse;
#[cfg(test)]
mod tests;
mod union;
mod value;

pub use error::Error;
pub use header::cached_count;
pub use union::Union;
pub use value::{MAX_BYTES, add, count, count_and_cache, new, validate, would_change};
