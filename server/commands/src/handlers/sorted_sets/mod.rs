//! Commands on sorted sets. Each module may import only those listed before it.
//!
//! | module | commands |
//! |---|---|
//! | `results` | none: replying with members and their scores, and storing them |
//! | `bounds` | none: the ends of a range |
//! | `members` | those on members by name, such as ZADD, ZSCORE and ZRANK |
//! | `ranges` | those on ranges of ranks, scores or names, and the pops |
//! | `algebra` | ZUNION, ZINTER, ZDIFF and their variants |

mod algebra;
mod bounds;
mod members;
mod ranges;
mod results;

pub(crate) use algebra::{zdiff, zdiffstore, zinter, zintercard, zinterstore, zunion, zunionstore};
pub(crate) use members::{
    AddOptions, add, zadd, zcard, zincrby, zmscore, zrandmember, zrank, zrem, zrevrank, zscan,
    zscore,
};
pub(crate) use ranges::{
    bzmpop, bzpopmax, bzpopmin, zcount, zlexcount, zmpop, zpopmax, zpopmin, zrange, zrangebylex,
    zrangebyscore, zrangestore, zremrangebylex, zremrangebyrank, zremrangebyscore, zrevrange,
    zrevrangebylex, zrevrangebyscore,
};
pub(crate) use results::store;
