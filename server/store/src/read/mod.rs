//! Reading slots.
//!
//! | file | holds |
//! |---|---|
//! | `reader` | getting a key's slots and validating them, which writers do too |
//! | `lock_free` | the read protocol, and why it is linearizable |
//! | `prefetched` | its fast paths, for the keys of a pipeline |

mod lock_free;
mod prefetched;
mod reader;

pub(crate) use lock_free::{LockFree, read_one, read_set};
pub(crate) use prefetched::{prefetch, read_at_once, read_each};
pub(crate) use reader::{Fetch, Reader};
