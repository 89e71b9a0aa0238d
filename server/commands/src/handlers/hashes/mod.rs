//! Commands on hashes: `read` and `write`. Neither imports the other.

mod read;
mod write;

pub(crate) use read::{
    hexists, hget, hgetall, hkeys, hlen, hmget, hrandfield, hscan, hstrlen, hvals,
};
pub(crate) use write::{hdel, hincrby, hincrbyfloat, hmset, hset, hsetnx};
