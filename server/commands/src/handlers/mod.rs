//! What each command does, in a folder or a file for each group of the command table.
//!
//! A handler for a data type parses its arguments, calls `locokv-types` and writes the reply. Each
//! module may import only those listed before it.
//!
//! | module | commands |
//! |---|---|
//! | `collections` | none: what the commands of several collection types share |
//! | `keys` | those on keys of any type, such as DEL, EXPIRE and SCAN |
//! | `strings` | GET, SET, INCR and the like |
//! | `bitmaps` | SETBIT, BITCOUNT, BITFIELD and the like |
//! | `hashes`, `lists`, `sets`, `sorted_sets` | those types' |
//! | `hyperloglog` | PFADD, PFCOUNT and PFMERGE |
//! | `geo` | GEOADD, GEOSEARCH and the like |
//! | `streams` | XADD, XREAD, consumer groups and the like |
//! | `sort` | SORT |
//! | `blocking` | none: the waiting of BLPOP, XREAD and the like |
//! | `pubsub` | SUBSCRIBE, PUBLISH, MONITOR and the like |
//! | `transactions` | MULTI, EXEC and WATCH |
//! | `scripts` | EVAL and SCRIPT |
//! | `connection` | AUTH, HELLO, CLIENT and the like |
//! | `server` | INFO, CONFIG, COMMAND, SAVE and the like |

pub(crate) mod bitmaps;
pub(crate) mod blocking;
mod collections;
pub(crate) mod connection;
pub(crate) mod geo;
pub(crate) mod hashes;
pub(crate) mod hyperloglog;
pub(crate) mod keys;
pub(crate) mod lists;
pub(crate) mod pubsub;
pub(crate) mod scripts;
pub(crate) mod server;
pub(crate) mod sets;
pub(crate) mod sort;
pub(crate) mod sorted_sets;
pub(crate) mod streams;
pub(crate) mod strings;
pub(crate) mod transactions;
