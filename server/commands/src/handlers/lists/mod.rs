//! Commands on lists: `ends` pushes and pops, and `within` has the rest. Neither imports the other.

mod ends;
mod within;

pub(crate) use ends::{
    blmove, blmpop, blpop, brpop, brpoplpush, lmove, lmpop, lpop, lpush, lpushx, rpop, rpoplpush,
    rpush, rpushx,
};
pub(crate) use within::{lindex, linsert, llen, lpos, lrange, lrem, lset, ltrim};
