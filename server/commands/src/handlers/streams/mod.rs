//! Commands on streams. Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `parse` | ids, and the options that trim |
//! | `replies` | entries in replies, and refusals |
//! | `entries` | XADD, XRANGE, XDEL and the like |
//! | `groups` | XGROUP |
//! | `read` | XREAD and XREADGROUP |
//! | `pending` | XACK and XPENDING |
//! | `claim` | XCLAIM and XAUTOCLAIM |
//! | `info` | XINFO |

mod claim;
mod entries;
mod groups;
mod info;
mod parse;
mod pending;
mod read;
mod replies;

pub(crate) use claim::{xautoclaim, xclaim};
pub(crate) use entries::{xadd, xdel, xlen, xrange, xrevrange, xsetid, xtrim};
pub(crate) use groups::{
    create_consumer, create_group, delete_consumer, destroy_group, move_group,
};
pub(crate) use info::{describe_consumers, describe_groups, describe_stream};
pub(crate) use pending::{xack, xpending};
pub(super) use read::{BlockingRead, blocking_read, check_read_in_script, has_group, last_id};
pub(crate) use read::{xread, xreadgroup};
