//! Commands on lists: `ends` pushes and pops, and `within` has the rest. Neither imports the other.

mod ends;
mod within;

pub(crate) use ends::{lmove, lmpop, lpop, lpush, lpushx, rpop, rpoplpush, rpush, rpushx};
pub(crate) use within::{lindex, linsert, llen, lpos, lrange, lrem, lset, ltrim};
