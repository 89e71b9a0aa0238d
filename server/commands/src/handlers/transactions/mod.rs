//! MULTI, DISCARD and WATCH in `prepare`, and EXEC in `exec`. Neither imports the other.

mod exec;
mod prepare;

pub(crate) use exec::exec;
pub(crate) use prepare::{discard, multi, unwatch, watch};
