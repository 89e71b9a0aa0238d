//! Commands on sets: `members` for single ones, and `algebra` for whole sets. Neither imports the other.

mod algebra;
mod members;

pub(crate) use algebra::{sdiff, sdiffstore, sinter, sintercard, sinterstore, sunion, sunionstore};
pub(crate) use members::{
    sadd, scard, sismember, smembers, smismember, smove, spop, srandmember, srem, sscan,
};
