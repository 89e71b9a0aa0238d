//! The command table. It drives dispatch, arity checks, locking, metrics, COMMAND and the manual.
//!
//! A handler that runs or describes other commands, such as EXEC, is passed the table by its row. So
//! no handler imports this file.

use std::sync::LazyLock;

use locokv_store::Load::{Presence, Value};

use crate::dispatch::Action::{self, Atomic, Container, Keyless, Read, Waiting, Write};
use crate::dispatch::Keys::{self, Counted, FirstAndCounted, FirstAndStored, Span, Streams};
use crate::dispatch::{
    ADMIN, ALL_KEYS, BLOCKS, FLUSHES, Flags, Group, HEAVY, IN_SCRIPTS, IRREVERSIBLE, NO_AUTH,
    NO_TOUCH, NO_WAIT_IN_MULTI, NOT_DEFERRED, NOT_IN_MULTI, NOT_IN_SCRIPTS, ONLY_CACHES,
    ONLY_TAKES, PADS, PUBLISHES, PUSHES, SECRET, Table, UNQUEUED, WHILE_SUBSCRIBED, row,
};
use crate::handlers::connection::{self, clients};
use crate::handlers::keys::{expiry, generic, keyspace};
use crate::handlers::pubsub::Inspection::{Names, PatternCount, Subscribers};
use crate::handlers::server::{self, config, introspection, saves, slowlog};
use crate::handlers::{
    bitmaps, geo, hashes, hyperloglog, lists, pubsub, scripts, sets, sort, sorted_sets, streams,
    strings, transactions,
};
use crate::messages::Kind::{Channel, Pattern, ShardChannel};

pub static COMMANDS: LazyLock<Table> = LazyLock::new(|| Table::new(GROUPS));

const ONE: Keys = Span(1, 1, 1);
const SECOND: Keys = Span(2, 2, 1);
const TWO: Keys = Span(1, 2, 1);
const ALL: Keys = Span(1, -1, 1);
const PAIRS: Keys = Span(1, -1, 2);
const BEFORE_TIMEOUT: Keys = Span(1, -2, 1);

const SUBSCRIBES: Flags = WHILE_SUBSCRIBED | PUSHES | IRREVERSIBLE;

const HELP: Action = Keyless(|call| introspection::help(call, &COMMANDS));

#[rustfmt::skip]
const GROUPS: &[Group] = &[
    ("string", &[
        row("append", 3, Write(ONE, |_| Value, strings::append), "key value", "Adds bytes to the end of a value."),
        row("decr", 2, Write(ONE, |_| Value, strings::decr), "key", "Lowers an integer by one."),
        row("decrby", 3, Write(ONE, |_| Value, strings::decrby), "key decrement", "Lowers an integer."),
        row("delifeq", 3, Write(ONE, |_| Value, strings::delifeq), "key value", "Deletes a key if it has this value."),
        row("get", 2, Read(ONE, Value, strings::get), "key", "Gives a value."),
        row("getdel", 2, Write(ONE, |_| Value, strings::getdel), "key", "Gives a value and deletes its key."),
        row("getex", -2, Write(ONE, |_| Value, strings::getex), "key [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | PERSIST]", "Gives a value and changes its expiry."),
        row("getrange", 4, Read(ONE, Value, strings::getrange), "key start end", "Gives part of a value."),
        row("getset", 3, Write(ONE, |_| Value, strings::getset), "key value", "Sets a value and gives the old one."),
        row("incr", 2, Write(ONE, |_| Value, strings::incr), "key", "Raises an integer by one."),
        row("incrby", 3, Write(ONE, |_| Value, strings::incrby), "key increment", "Raises an integer."),
        row("incrbyfloat", 3, Write(ONE, |_| Value, strings::incrbyfloat), "key increment", "Raises a floating-point number."),
        row("lcs", -3, Read(TWO, Value, strings::lcs), "key1 key2 [LEN] [IDX] [MINMATCHLEN length] [WITHMATCHLEN]", "Finds the longest common subsequence of two values.").with(HEAVY),
        row("mget", -2, Read(ALL, Value, strings::mget), "key ...", "Gives several values, as of one moment."),
        row("mset", -3, Write(PAIRS, |_| Presence, strings::mset), "key value [key value ...]", "Sets several keys atomically."),
        row("msetnx", -3, Write(PAIRS, |_| Presence, strings::msetnx), "key value [key value ...]", "Sets several keys if none of them exists."),
        row("psetex", 4, Write(ONE, |_| Presence, strings::psetex), "key milliseconds value", "Sets a value that expires."),
        row("set", -3, Write(ONE, strings::set_loads, strings::set), "key value [NX | XX | IFEQ comparison] [GET] [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | KEEPTTL]", "Sets a value."),
        row("setex", 4, Write(ONE, |_| Presence, strings::setex), "key seconds value", "Sets a value that expires."),
        row("setnx", 3, Write(ONE, |_| Presence, strings::setnx), "key value", "Sets a key if it does not exist."),
        row("setrange", 4, Write(ONE, |_| Value, strings::setrange), "key offset value", "Overwrites part of a value.").with(PADS),
        row("strlen", 2, Read(ONE, Presence, strings::strlen), "key", "Gives the length of a value."),
        row("substr", 4, Read(ONE, Value, strings::getrange), "key start end", "The same as GETRANGE."),
    ]),
    ("bitmap", &[
        row("bitcount", -2, Read(ONE, Value, bitmaps::bitcount), "key [start end [BYTE | BIT]]", "Counts the bits that are set."),
        row("bitfield", -2, Write(ONE, |_| Value, bitmaps::bitfield), "key [GET encoding offset | SET encoding offset value | INCRBY encoding offset increment | OVERFLOW mode ...]", "Reads and changes integers at bit offsets.").with(PADS),
        row("bitfield_ro", -2, Read(ONE, Value, bitmaps::bitfield_ro), "key [GET encoding offset ...]", "Reads integers at bit offsets."),
        row("bitop", -4, Write(Span(2, -1, 1), |_| Value, bitmaps::bitop), "operation destkey key ...", "Stores the AND, OR, XOR or NOT of values."),
        row("bitpos", -3, Read(ONE, Value, bitmaps::bitpos), "key bit [start [end [BYTE | BIT]]]", "Finds the first bit that is set or clear."),
        row("getbit", 3, Read(ONE, Value, bitmaps::getbit), "key offset", "Gives one bit."),
        row("setbit", 4, Write(ONE, |_| Value, bitmaps::setbit), "key offset value", "Sets one bit and gives the old one.").with(PADS),
    ]),
    ("hash", &[
        row("hdel", -3, Write(ONE, |_| Value, hashes::hdel), "key field ...", "Removes fields."),
        row("hexists", 3, Read(ONE, Value, hashes::hexists), "key field", "Tells whether a field exists."),
        row("hget", 3, Read(ONE, Value, hashes::hget), "key field", "Gives a field's value."),
        row("hgetall", 2, Read(ONE, Value, hashes::hgetall), "key", "Gives all fields and their values."),
        row("hincrby", 4, Write(ONE, |_| Value, hashes::hincrby), "key field increment", "Raises a field's integer."),
        row("hincrbyfloat", 4, Write(ONE, |_| Value, hashes::hincrbyfloat), "key field increment", "Raises a field's floating-point number."),
        row("hkeys", 2, Read(ONE, Value, hashes::hkeys), "key", "Gives all fields."),
        row("hlen", 2, Read(ONE, Value, hashes::hlen), "key", "Counts the fields."),
        row("hmget", -3, Read(ONE, Value, hashes::hmget), "key field ...", "Gives the values of several fields."),
        row("hmset", -4, Write(ONE, |_| Value, hashes::hmset), "key field value [field value ...]", "As HSET, but gives OK."),
        row("hrandfield", -2, Read(ONE, Value, hashes::hrandfield), "key [count [WITHVALUES]]", "Gives random fields."),
        row("hscan", -3, Read(ONE, Value, hashes::hscan), "key cursor [MATCH pattern] [COUNT count]", "Lists fields and their values a few at a time."),
        row("hset", -4, Write(ONE, |_| Value, hashes::hset), "key field value [field value ...]", "Sets fields, and counts the new ones."),
        row("hsetnx", 4, Write(ONE, |_| Value, hashes::hsetnx), "key field value", "Sets a field if it does not exist."),
        row("hstrlen", 3, Read(ONE, Value, hashes::hstrlen), "key field", "Gives the length of a field's value."),
        row("hvals", 2, Read(ONE, Value, hashes::hvals), "key", "Gives all values."),
    ]),
    ("list", &[
        row("blmove", 6, Write(TWO, |_| Value, lists::blmove), "source destination left-or-right left-or-right timeout", "As LMOVE, but waits for an element.").with(BLOCKS | NOT_IN_SCRIPTS),
        row("blmpop", -5, Write(Counted(2), |_| Value, lists::blmpop), "timeout numkeys key ... left-or-right [COUNT count]", "As LMPOP, but waits for an element.").with(BLOCKS | ONLY_TAKES),
        row("blpop", -3, Write(BEFORE_TIMEOUT, |_| Value, lists::blpop), "key ... timeout", "Pops the first element of the first list that has one, or waits for one.").with(BLOCKS | NOT_IN_SCRIPTS | ONLY_TAKES),
        row("brpop", -3, Write(BEFORE_TIMEOUT, |_| Value, lists::brpop), "key ... timeout", "As BLPOP, from the end.").with(BLOCKS | NOT_IN_SCRIPTS | ONLY_TAKES),
        row("brpoplpush", 4, Write(TWO, |_| Value, lists::brpoplpush), "source destination timeout", "As RPOPLPUSH, but waits for an element.").with(BLOCKS | NOT_IN_SCRIPTS),
        row("lindex", 3, Read(ONE, Value, lists::lindex), "key index", "Gives the element at an index."),
        row("linsert", 5, Write(ONE, |_| Value, lists::linsert), "key before-or-after pivot element", "Inserts an element BEFORE or AFTER another."),
        row("llen", 2, Read(ONE, Value, lists::llen), "key", "Counts the elements."),
        row("lmove", 5, Write(TWO, |_| Value, lists::lmove), "source destination left-or-right left-or-right", "Moves an element from the LEFT or RIGHT end of one list to an end of another."),
        row("lmpop", -4, Write(Counted(1), |_| Value, lists::lmpop), "numkeys key ... left-or-right [COUNT count]", "Pops from the LEFT or RIGHT of the first list that has elements."),
        row("lpop", -2, Write(ONE, |_| Value, lists::lpop), "key [count]", "Removes and gives the first elements."),
        row("lpos", -3, Read(ONE, Value, lists::lpos), "key element [RANK rank] [COUNT count] [MAXLEN length]", "Finds the indexes of an element."),
        row("lpush", -3, Write(ONE, |_| Value, lists::lpush), "key element ...", "Adds elements at the start."),
        row("lpushx", -3, Write(ONE, |_| Value, lists::lpushx), "key element ...", "As LPUSH, if the list exists."),
        row("lrange", 4, Read(ONE, Value, lists::lrange), "key start stop", "Gives the elements between two indexes."),
        row("lrem", 4, Write(ONE, |_| Value, lists::lrem), "key count element", "Removes the elements that equal one."),
        row("lset", 4, Write(ONE, |_| Value, lists::lset), "key index element", "Replaces the element at an index."),
        row("ltrim", 4, Write(ONE, |_| Value, lists::ltrim), "key start stop", "Keeps only the elements between two indexes."),
        row("rpop", -2, Write(ONE, |_| Value, lists::rpop), "key [count]", "Removes and gives the last elements."),
        row("rpoplpush", 3, Write(TWO, |_| Value, lists::rpoplpush), "source destination", "Moves the last element of one list to the start of another."),
        row("rpush", -3, Write(ONE, |_| Value, lists::rpush), "key element ...", "Adds elements at the end."),
        row("rpushx", -3, Write(ONE, |_| Value, lists::rpushx), "key element ...", "As RPUSH, if the list exists."),
    ]),
    ("set", &[
        row("sadd", -3, Write(ONE, |_| Value, sets::sadd), "key member ...", "Adds members, and counts the new ones."),
        row("scard", 2, Read(ONE, Value, sets::scard), "key", "Counts the members."),
        row("sdiff", -2, Read(ALL, Value, sets::sdiff), "key ...", "Gives the members of the first set that no other has."),
        row("sdiffstore", -3, Write(ALL, |_| Value, sets::sdiffstore), "destination key ...", "Stores what SDIFF gives."),
        row("sinter", -2, Read(ALL, Value, sets::sinter), "key ...", "Gives the members that all sets have."),
        row("sintercard", -3, Read(Counted(1), Value, sets::sintercard), "numkeys key ... [LIMIT limit]", "Counts what SINTER gives."),
        row("sinterstore", -3, Write(ALL, |_| Value, sets::sinterstore), "destination key ...", "Stores what SINTER gives."),
        row("sismember", 3, Read(ONE, Value, sets::sismember), "key member", "Tells whether a set has a member."),
        row("smembers", 2, Read(ONE, Value, sets::smembers), "key", "Gives all members."),
        row("smismember", -3, Read(ONE, Value, sets::smismember), "key member ...", "Tells which of some members a set has."),
        row("smove", 4, Write(TWO, |_| Value, sets::smove), "source destination member", "Moves a member to another set."),
        row("spop", -2, Write(ONE, |_| Value, sets::spop), "key [count]", "Removes and gives random members."),
        row("srandmember", -2, Read(ONE, Value, sets::srandmember), "key [count]", "Gives random members."),
        row("srem", -3, Write(ONE, |_| Value, sets::srem), "key member ...", "Removes members."),
        row("sscan", -3, Read(ONE, Value, sets::sscan), "key cursor [MATCH pattern] [COUNT count]", "Lists members a few at a time."),
        row("sunion", -2, Read(ALL, Value, sets::sunion), "key ...", "Gives the members that any of the sets has."),
        row("sunionstore", -3, Write(ALL, |_| Value, sets::sunionstore), "destination key ...", "Stores what SUNION gives."),
    ]),
    ("sorted-set", &[
        row("bzmpop", -5, Write(Counted(2), |_| Value, sorted_sets::bzmpop), "timeout numkeys key ... min-or-max [COUNT count]", "As ZMPOP, but waits for a member.").with(BLOCKS | ONLY_TAKES),
        row("bzpopmax", -3, Write(BEFORE_TIMEOUT, |_| Value, sorted_sets::bzpopmax), "key ... timeout", "As BZPOPMIN, for the highest score.").with(BLOCKS | NOT_IN_SCRIPTS | ONLY_TAKES),
        row("bzpopmin", -3, Write(BEFORE_TIMEOUT, |_| Value, sorted_sets::bzpopmin), "key ... timeout", "Pops the lowest member of the first sorted set that has one, or waits for one.").with(BLOCKS | NOT_IN_SCRIPTS | ONLY_TAKES),
        row("zadd", -4, Write(ONE, |_| Value, sorted_sets::zadd), "key [NX | XX] [GT | LT] [CH] [INCR] score member [score member ...]", "Adds members or changes their scores."),
        row("zcard", 2, Read(ONE, Value, sorted_sets::zcard), "key", "Counts the members."),
        row("zcount", 4, Read(ONE, Value, sorted_sets::zcount), "key min max", "Counts the members between two scores."),
        row("zdiff", -3, Read(Counted(1), Value, sorted_sets::zdiff), "numkeys key ... [WITHSCORES]", "Gives the members of the first set that no other has."),
        row("zdiffstore", -4, Write(FirstAndCounted, |_| Value, sorted_sets::zdiffstore), "destination numkeys key ...", "Stores what ZDIFF gives."),
        row("zincrby", 4, Write(ONE, |_| Value, sorted_sets::zincrby), "key increment member", "Raises a member's score."),
        row("zinter", -3, Read(Counted(1), Value, sorted_sets::zinter), "numkeys key ... [WEIGHTS weight ...] [AGGREGATE function] [WITHSCORES]", "Gives the members that all sets have. The function is SUM, MIN or MAX."),
        row("zintercard", -3, Read(Counted(1), Value, sorted_sets::zintercard), "numkeys key ... [LIMIT limit]", "Counts what ZINTER gives."),
        row("zinterstore", -4, Write(FirstAndCounted, |_| Value, sorted_sets::zinterstore), "destination numkeys key ... [WEIGHTS weight ...] [AGGREGATE function]", "Stores what ZINTER gives."),
        row("zlexcount", 4, Read(ONE, Value, sorted_sets::zlexcount), "key min max", "Counts the members between two names."),
        row("zmpop", -4, Write(Counted(1), |_| Value, sorted_sets::zmpop), "numkeys key ... min-or-max [COUNT count]", "Pops the MIN or MAX of the first sorted set that has members."),
        row("zmscore", -3, Read(ONE, Value, sorted_sets::zmscore), "key member ...", "Gives the scores of several members."),
        row("zpopmax", -2, Write(ONE, |_| Value, sorted_sets::zpopmax), "key [count]", "Removes and gives the members with the highest scores."),
        row("zpopmin", -2, Write(ONE, |_| Value, sorted_sets::zpopmin), "key [count]", "Removes and gives the members with the lowest scores."),
        row("zrandmember", -2, Read(ONE, Value, sorted_sets::zrandmember), "key [count [WITHSCORES]]", "Gives random members."),
        row("zrange", -4, Read(ONE, Value, sorted_sets::zrange), "key start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count] [WITHSCORES]", "Gives the members between two ranks, scores or names."),
        row("zrangebylex", -4, Read(ONE, Value, sorted_sets::zrangebylex), "key min max [LIMIT offset count]", "Gives the members between two names."),
        row("zrangebyscore", -4, Read(ONE, Value, sorted_sets::zrangebyscore), "key min max [WITHSCORES] [LIMIT offset count]", "Gives the members between two scores."),
        row("zrangestore", -5, Write(TWO, |_| Value, sorted_sets::zrangestore), "destination source start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count]", "Stores what ZRANGE gives."),
        row("zrank", 3, Read(ONE, Value, sorted_sets::zrank), "key member", "Gives a member's rank, from the lowest score."),
        row("zrem", -3, Write(ONE, |_| Value, sorted_sets::zrem), "key member ...", "Removes members."),
        row("zremrangebylex", 4, Write(ONE, |_| Value, sorted_sets::zremrangebylex), "key min max", "Removes the members between two names."),
        row("zremrangebyrank", 4, Write(ONE, |_| Value, sorted_sets::zremrangebyrank), "key start stop", "Removes the members between two ranks."),
        row("zremrangebyscore", 4, Write(ONE, |_| Value, sorted_sets::zremrangebyscore), "key min max", "Removes the members between two scores."),
        row("zrevrange", -4, Read(ONE, Value, sorted_sets::zrevrange), "key start stop [WITHSCORES]", "Gives the members between two ranks, from the highest score."),
        row("zrevrangebylex", -4, Read(ONE, Value, sorted_sets::zrevrangebylex), "key max min [LIMIT offset count]", "As ZRANGEBYLEX, from the last name."),
        row("zrevrangebyscore", -4, Read(ONE, Value, sorted_sets::zrevrangebyscore), "key max min [WITHSCORES] [LIMIT offset count]", "As ZRANGEBYSCORE, from the highest score."),
        row("zrevrank", 3, Read(ONE, Value, sorted_sets::zrevrank), "key member", "Gives a member's rank, from the highest score."),
        row("zscan", -3, Read(ONE, Value, sorted_sets::zscan), "key cursor [MATCH pattern] [COUNT count]", "Lists members and their scores a few at a time."),
        row("zscore", 3, Read(ONE, Value, sorted_sets::zscore), "key member", "Gives a member's score."),
        row("zunion", -3, Read(Counted(1), Value, sorted_sets::zunion), "numkeys key ... [WEIGHTS weight ...] [AGGREGATE function] [WITHSCORES]", "Gives the members that any of the sets has. The function is SUM, MIN or MAX."),
        row("zunionstore", -4, Write(FirstAndCounted, |_| Value, sorted_sets::zunionstore), "destination numkeys key ... [WEIGHTS weight ...] [AGGREGATE function]", "Stores what ZUNION gives."),
    ]),
    ("hyperloglog", &[
        row("pfadd", -2, Write(ONE, |_| Value, hyperloglog::pfadd), "key [element ...]", "Adds elements to a HyperLogLog."),
        row("pfcount", -2, Write(ALL, |_| Value, hyperloglog::pfcount), "key ...", "Estimates how many distinct elements some HyperLogLogs have together.").with(ONLY_CACHES),
        row("pfmerge", -2, Write(ALL, |_| Value, hyperloglog::pfmerge), "destkey [sourcekey ...]", "Adds the elements of other HyperLogLogs to one."),
    ]),
    ("geo", &[
        row("geoadd", -5, Write(ONE, |_| Value, geo::geoadd), "key [NX | XX] [CH] longitude latitude member [longitude latitude member ...]", "Adds members at points on the Earth, or moves them."),
        row("geodist", -4, Read(ONE, Value, geo::geodist), "key member1 member2 [M | KM | FT | MI]", "Gives the distance between two members."),
        row("geohash", -2, Read(ONE, Value, geo::geohash), "key [member ...]", "Gives members' points as geohashes."),
        row("geopos", -2, Read(ONE, Value, geo::geopos), "key [member ...]", "Gives members' longitudes and latitudes."),
        row("georadius", -6, Write(FirstAndStored(6), |_| Value, geo::georadius), "key longitude latitude radius unit [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC] [STORE key | STOREDIST key]", "Gives or stores the members within a distance of a point."),
        row("georadius_ro", -6, Read(ONE, Value, geo::georadius_ro), "key longitude latitude radius unit [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC]", "Gives the members within a distance of a point."),
        row("georadiusbymember", -5, Write(FirstAndStored(5), |_| Value, geo::georadiusbymember), "key member radius unit [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC] [STORE key | STOREDIST key]", "Gives or stores the members within a distance of a member."),
        row("georadiusbymember_ro", -5, Read(ONE, Value, geo::georadiusbymember_ro), "key member radius unit [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC]", "Gives the members within a distance of a member."),
        row("geosearch", -7, Read(ONE, Value, geo::geosearch), "key [FROMMEMBER member | FROMLONLAT longitude latitude] [BYRADIUS radius unit | BYBOX width height unit] [COUNT count [ANY]] [ASC | DESC] [WITHCOORD] [WITHDIST] [WITHHASH]", "Gives the members in a circle or a box. It needs one FROM and one BY option."),
        row("geosearchstore", -8, Write(TWO, |_| Value, geo::geosearchstore), "destination source [FROMMEMBER member | FROMLONLAT longitude latitude] [BYRADIUS radius unit | BYBOX width height unit] [COUNT count [ANY]] [ASC | DESC] [STOREDIST]", "Stores what GEOSEARCH gives."),
    ]),
    ("stream", &[
        row("xack", -4, Write(ONE, |_| Value, streams::xack), "key group id ...", "Acknowledges pending entries.").with(ONLY_TAKES),
        row("xadd", -5, Write(ONE, |_| Value, streams::xadd), "key [NOMKSTREAM] [MAXLEN [~] length | MINID [~] least-id] [LIMIT count] id field value [field value ...]", "Appends an entry. An id of * is chosen from the clock."),
        row("xautoclaim", -6, Write(ONE, |_| Value, streams::xautoclaim), "key group consumer min-idle-time start [COUNT count] [JUSTID]", "Gives a consumer the next pending entries that have been idle.").with(ONLY_TAKES),
        row("xclaim", -6, Write(ONE, |_| Value, streams::xclaim), "key group consumer min-idle-time id ... [IDLE milliseconds] [TIME unix-milliseconds] [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID last-id]", "Gives a consumer some pending entries.").with(ONLY_TAKES),
        row("xdel", -3, Write(ONE, |_| Value, streams::xdel), "key id ...", "Deletes entries.").with(ONLY_TAKES),
        row("xgroup", -2, Container(None), "", "Manages consumer groups."),
        row("xgroup|create", -5, Write(SECOND, |_| Value, streams::create_group), "key group id [MKSTREAM] [ENTRIESREAD count]", "Creates a group that has read up to an id, or to $, the last."),
        row("xgroup|createconsumer", 5, Write(SECOND, |_| Value, streams::create_consumer), "key group consumer", "Creates a consumer."),
        row("xgroup|delconsumer", 5, Write(SECOND, |_| Value, streams::delete_consumer), "key group consumer", "Deletes a consumer, and counts the pending entries that go with it."),
        row("xgroup|destroy", 4, Write(SECOND, |_| Value, streams::destroy_group), "key group", "Deletes a group."),
        row("xgroup|help", 2, HELP, "", "Lists the subcommands."),
        row("xgroup|setid", -5, Write(SECOND, |_| Value, streams::move_group), "key group id [ENTRIESREAD count]", "Sets how far a group has read."),
        row("xinfo", -2, Container(None), "", "Tells about a stream."),
        row("xinfo|consumers", 4, Read(SECOND, Value, streams::describe_consumers), "key group", "Describes a group's consumers."),
        row("xinfo|groups", 3, Read(SECOND, Value, streams::describe_groups), "key", "Describes a stream's groups."),
        row("xinfo|help", 2, HELP, "", "Lists the subcommands."),
        row("xinfo|stream", -3, Read(SECOND, Value, streams::describe_stream), "key [FULL [COUNT count]]", "Describes a stream."),
        row("xlen", 2, Read(ONE, Value, streams::xlen), "key", "Counts the entries."),
        row("xpending", -3, Read(ONE, Value, streams::xpending), "key group [[IDLE min-idle-time] start end count [consumer]]", "Sums up or lists a group's pending entries."),
        row("xrange", -4, Read(ONE, Value, streams::xrange), "key start end [COUNT count]", "Gives the entries between two ids."),
        row("xread", -4, Read(Streams, Value, streams::xread), "[COUNT count] [BLOCK milliseconds] STREAMS key ... id ...", "Gives the entries after an id, for each of some streams.").with(BLOCKS),
        row("xreadgroup", -7, Write(Streams, |_| Value, streams::xreadgroup), "GROUP group consumer [COUNT count] [BLOCK milliseconds] [NOACK] STREAMS key ... id ...", "Gives a consumer new entries for an id of >, or else its pending ones.").with(BLOCKS | ONLY_TAKES),
        row("xrevrange", -4, Read(ONE, Value, streams::xrevrange), "key end start [COUNT count]", "As XRANGE, from the newest."),
        row("xsetid", -3, Write(ONE, |_| Value, streams::xsetid), "key last-id [ENTRIESADDED count] [MAXDELETEDID id]", "Sets a stream's last id and its counters."),
        row("xtrim", -4, Write(ONE, |_| Value, streams::xtrim), "key [MAXLEN [~] length | MINID [~] least-id] [LIMIT count]", "Removes the oldest entries. It needs MAXLEN or MINID.").with(ONLY_TAKES),
    ]),
    ("generic", &[
        row("copy", -3, Write(Keys::Copy, |_| Value, generic::copy), "source destination [DB database] [REPLACE]", "Copies a value and its expiry."),
        row("del", -2, Write(ALL, |_| Presence, generic::del), "key ...", "Deletes keys atomically."),
        row("exists", -2, Read(ALL, Presence, generic::exists), "key ...", "Counts which of some keys exist.").with(NO_TOUCH),
        row("expire", -3, Write(ONE, |_| Value, expiry::expire), "key seconds [NX | XX | GT | LT]", "Sets how long a key lives."),
        row("expireat", -3, Write(ONE, |_| Value, expiry::expireat), "key unix-time-seconds [NX | XX | GT | LT]", "Sets when a key expires."),
        row("expiretime", 2, Read(ONE, Presence, expiry::expiretime), "key", "Gives when a key expires, in seconds.").with(NO_TOUCH),
        row("keys", 2, Waiting(|call| Box::pin(keyspace::keys(call))), "pattern", "Lists the keys that match a pattern.").inside(keyspace::keys_inside).with(ALL_KEYS),
        row("move", 3, Write(Keys::Move, |_| Value, generic::move_key), "key database", "Moves a key to another database."),
        row("object", -2, Container(None), "", "Tells about a key."),
        row("object|encoding", 3, Read(SECOND, Value, generic::encoding), "key", "Gives the encoding that Redis would use.").with(NO_TOUCH),
        row("object|help", 2, HELP, "", "Lists the subcommands."),
        row("object|idletime", 3, Atomic(Keys::At(2), |_| false), "key", "Gives the seconds since a key was used, or fewer.").inside(generic::idle_time).with(NO_TOUCH),
        row("persist", 2, Write(ONE, |_| Value, expiry::persist), "key", "Removes a key's expiry."),
        row("pexpire", -3, Write(ONE, |_| Value, expiry::pexpire), "key milliseconds [NX | XX | GT | LT]", "Sets how long a key lives."),
        row("pexpireat", -3, Write(ONE, |_| Value, expiry::pexpireat), "key unix-time-milliseconds [NX | XX | GT | LT]", "Sets when a key expires."),
        row("pexpiretime", 2, Read(ONE, Presence, expiry::pexpiretime), "key", "Gives when a key expires, in milliseconds.").with(NO_TOUCH),
        row("pttl", 2, Read(ONE, Presence, expiry::pttl), "key", "Gives the milliseconds that a key has left.").with(NO_TOUCH),
        row("randomkey", 1, Waiting(|call| Box::pin(keyspace::randomkey(call))), "", "Gives any key.").inside(keyspace::randomkey_inside).with(ALL_KEYS),
        row("rename", 3, Write(TWO, |_| Value, generic::rename), "key newkey", "Renames a key, with its expiry."),
        row("renamenx", 3, Write(TWO, |_| Value, generic::renamenx), "key newkey", "Renames a key if the new name is free."),
        row("scan", -2, Waiting(|call| Box::pin(keyspace::scan(call))), "cursor [MATCH pattern] [COUNT count] [TYPE type]", "Lists keys a few at a time.").inside(keyspace::scan_inside).with(ALL_KEYS),
        row("sort", -2, Atomic(Keys::Sort, sort::stores), "key [BY pattern] [LIMIT offset count] [GET pattern ...] [ASC | DESC] [ALPHA] [STORE destination]", "Sorts a list, a set or a sorted set, by its elements or by other keys.").inside(sort::sort),
        row("sort_ro", -2, Atomic(Keys::At(1), |_| false), "key [BY pattern] [LIMIT offset count] [GET pattern ...] [ASC | DESC] [ALPHA]", "As SORT, without STORE.").inside(sort::sort_ro),
        row("touch", -2, Read(ALL, Presence, generic::exists), "key ...", "Marks keys as used, and counts those that exist."),
        row("ttl", 2, Read(ONE, Presence, expiry::ttl), "key", "Gives the seconds that a key has left.").with(NO_TOUCH),
        row("type", 2, Read(ONE, Presence, generic::type_of), "key", "Gives a key's type, or none.").with(NO_TOUCH),
        row("unlink", -2, Write(ALL, |_| Presence, generic::del), "key ...", "The same as DEL."),
        row("wait", 3, Waiting(|call| Box::pin(server::wait(call))), "numreplicas timeout", "Gives how many backups have every acknowledged write.").with(NO_WAIT_IN_MULTI),
    ]),
    ("pubsub", &[
        row("psubscribe", -2, Waiting(|call| Box::pin(pubsub::subscribe(call, Pattern))), "pattern ...", "Listens to the channels that match some patterns.").with(SUBSCRIBES),
        row("publish", 3, Waiting(|call| Box::pin(pubsub::publish(call))), "channel message", "Sends a message to the subscribers of all nodes, and counts them.").with(PUBLISHES).inside(pubsub::publish_inside),
        row("pubsub", -2, Container(None), "", "Tells about the subscriptions of all nodes."),
        row("pubsub|channels", -2, Waiting(|call| Box::pin(pubsub::inspect(call, Names(Channel)))), "[pattern]", "Lists the channels that have subscribers.").inside(|call, scope| pubsub::inspect_inside(call, scope, Names(Channel))),
        row("pubsub|help", 2, HELP, "", "Lists the subcommands."),
        row("pubsub|numpat", 2, Waiting(|call| Box::pin(pubsub::inspect(call, PatternCount))), "", "Counts the patterns that have subscribers.").inside(|call, scope| pubsub::inspect_inside(call, scope, PatternCount)),
        row("pubsub|numsub", -2, Waiting(|call| Box::pin(pubsub::inspect(call, Subscribers(Channel)))), "[channel ...]", "Counts each channel's subscribers.").inside(|call, scope| pubsub::inspect_inside(call, scope, Subscribers(Channel))),
        row("pubsub|shardchannels", -2, Waiting(|call| Box::pin(pubsub::inspect(call, Names(ShardChannel)))), "[pattern]", "Lists the shard channels that have subscribers.").inside(|call, scope| pubsub::inspect_inside(call, scope, Names(ShardChannel))),
        row("pubsub|shardnumsub", -2, Waiting(|call| Box::pin(pubsub::inspect(call, Subscribers(ShardChannel)))), "[shardchannel ...]", "Counts each shard channel's subscribers.").inside(|call, scope| pubsub::inspect_inside(call, scope, Subscribers(ShardChannel))),
        row("punsubscribe", -1, Keyless(|call| pubsub::unsubscribe(call, Pattern)), "[pattern ...]", "Stops listening to some patterns, or to all.").with(SUBSCRIBES),
        row("spublish", 3, Waiting(|call| Box::pin(pubsub::publish(call))), "shardchannel message", "As PUBLISH, to a shard channel.").with(PUBLISHES).inside(pubsub::publish_inside),
        row("ssubscribe", -2, Waiting(|call| Box::pin(pubsub::subscribe(call, ShardChannel))), "shardchannel ...", "Listens to shard channels, which no pattern matches.").with(SUBSCRIBES),
        row("subscribe", -2, Waiting(|call| Box::pin(pubsub::subscribe(call, Channel))), "channel ...", "Listens to channels.").with(SUBSCRIBES),
        row("sunsubscribe", -1, Keyless(|call| pubsub::unsubscribe(call, ShardChannel)), "[shardchannel ...]", "Stops listening to some shard channels, or to all.").with(SUBSCRIBES),
        row("unsubscribe", -1, Keyless(|call| pubsub::unsubscribe(call, Channel)), "[channel ...]", "Stops listening to some channels, or to all.").with(SUBSCRIBES),
    ]),
    ("transactions", &[
        row("discard", 1, Keyless(transactions::discard), "", "Drops the queued commands.").with(UNQUEUED),
        row("exec", 1, Waiting(|call| Box::pin(transactions::exec(call, &COMMANDS))), "", "Runs the queued commands atomically.").with(UNQUEUED),
        row("multi", 1, Keyless(transactions::multi), "", "Starts queueing commands.").with(UNQUEUED),
        row("unwatch", 1, Keyless(transactions::unwatch), "", "Forgets the watched keys."),
        row("watch", -2, Waiting(|call| Box::pin(transactions::watch(call))), "key ...", "Makes the next EXEC fail if any of these keys changes.").with(UNQUEUED),
    ]),
    ("scripting", &[
        row("eval", -3, Atomic(Counted(2), |_| true), "script numkeys [key ...] [arg ...]", "Runs a Lua script atomically.").with(NOT_IN_SCRIPTS | HEAVY).inside(|call, scope| scripts::eval(call, scope, &COMMANDS)),
        row("eval_ro", -3, Atomic(Counted(2), |_| false), "script numkeys [key ...] [arg ...]", "Runs a Lua script that only reads.").with(NOT_IN_SCRIPTS | HEAVY).inside(|call, scope| scripts::eval_ro(call, scope, &COMMANDS)),
        row("evalsha", -3, Atomic(Counted(2), |_| true), "sha1 numkeys [key ...] [arg ...]", "Runs a script that is loaded.").with(NOT_IN_SCRIPTS | HEAVY).inside(|call, scope| scripts::evalsha(call, scope, &COMMANDS)),
        row("evalsha_ro", -3, Atomic(Counted(2), |_| false), "sha1 numkeys [key ...] [arg ...]", "Runs a loaded script that only reads.").with(NOT_IN_SCRIPTS | HEAVY).inside(|call, scope| scripts::evalsha_ro(call, scope, &COMMANDS)),
        row("function", -2, Container(None), "", "Manages functions, of which there are none."),
        row("function|flush", -2, Keyless(scripts::function_flush), "[ASYNC | SYNC]", "Leaves no function loaded."),
        row("function|help", 2, HELP, "", "Lists the subcommands."),
        row("script", -2, Container(None), "", "Manages loaded scripts."),
        row("script|exists", -3, Keyless(scripts::exists), "sha1 ...", "Tells which scripts are loaded."),
        row("script|flush", -2, Waiting(|call| Box::pin(scripts::flush(call))), "[ASYNC | SYNC]", "Forgets all scripts, on every node.").with(NO_WAIT_IN_MULTI | IRREVERSIBLE | NOT_DEFERRED),
        row("script|help", 2, HELP, "", "Lists the subcommands."),
        row("script|kill", 2, Keyless(scripts::kill), "", "Stops the scripts that are running on this node's other workers.").with(IRREVERSIBLE),
        row("script|load", 3, Waiting(|call| Box::pin(scripts::load(call))), "script", "Loads a script on every node.").with(NO_WAIT_IN_MULTI),
    ]),
    ("connection", &[
        row("auth", -2, Keyless(connection::auth), "[username] password", "Gives the password.").with(NO_AUTH | SECRET | IRREVERSIBLE),
        row("client", -2, Container(None), "", "Manages this node's connections."),
        row("client|getname", 2, Keyless(clients::getname), "", "Gives this connection's name."),
        row("client|help", 2, HELP, "", "Lists the subcommands."),
        row("client|id", 2, Keyless(clients::id), "", "Gives this connection's number."),
        row("client|info", 2, Keyless(clients::info), "", "Describes this connection."),
        row("client|kill", -3, Keyless(clients::kill), "[ID id] [TYPE type] [USER name] [ADDR address] [LADDR address] [SKIPME yes-or-no]", "Closes connections.").with(IRREVERSIBLE | ADMIN),
        row("client|list", -2, Keyless(clients::list), "[TYPE type | ID id ...]", "Describes connections.").with(ADMIN),
        row("client|no-evict", 3, Keyless(clients::no_evict), "on-or-off", "Keeps this subscriber connected when clients' memory runs low.").with(IRREVERSIBLE | ADMIN),
        row("client|reply", 3, Keyless(clients::set_reply_mode), "on-off-or-skip", "Turns this connection's replies ON or OFF, or leaves out the next with SKIP.").with(NOT_IN_MULTI),
        row("client|setinfo", 4, Keyless(clients::setinfo), "attribute value", "Notes this connection's LIB-NAME or LIB-VER.").with(IRREVERSIBLE),
        row("client|setname", 3, Keyless(clients::setname), "name", "Names this connection.").with(IRREVERSIBLE),
        row("client|unblock", -3, Waiting(|call| Box::pin(clients::unblock(call))), "client-id [TIMEOUT | ERROR]", "Ends the wait of a blocked client of this node.").with(IRREVERSIBLE | ADMIN),
        row("echo", 2, Keyless(connection::echo), "message", "Gives its argument back.").with(IN_SCRIPTS),
        row("hello", -1, Keyless(connection::hello), "[protover [AUTH username password] [SETNAME name]]", "Chooses RESP2 or RESP3.").with(NO_AUTH | SECRET | IRREVERSIBLE | NOT_DEFERRED),
        row("ping", -1, Keyless(connection::ping), "[message]", "Gives PONG.").with(IN_SCRIPTS | WHILE_SUBSCRIBED),
        row("quit", -1, Keyless(connection::quit), "", "Closes the connection.").with(NO_AUTH | UNQUEUED | WHILE_SUBSCRIBED),
        row("readonly", 1, Keyless(connection::any_node_serves), "", "Allows reads on any node, as they always are."),
        row("readwrite", 1, Keyless(connection::any_node_serves), "", "Allows writes on any node, as they always are."),
        row("reset", 1, Keyless(connection::reset), "", "Makes the connection as it was when new.").with(NO_AUTH | UNQUEUED | WHILE_SUBSCRIBED),
        row("select", 2, Keyless(connection::select), "index", "Chooses one of the sixteen databases.").with(IN_SCRIPTS),
    ]),
    ("server", &[
        row("bgsave", -1, Keyless(saves::bgsave), "[SCHEDULE]", "Starts saving the cluster.").with(IRREVERSIBLE | ADMIN),
        row("command", -1, Container(Some(|call| introspection::info(call, &COMMANDS))), "", "Describes the commands."),
        row("command|count", 2, Keyless(|call| introspection::count(call, &COMMANDS)), "", "Counts the commands.").with(IN_SCRIPTS),
        row("command|docs", -2, Keyless(|call| introspection::docs(call, &COMMANDS)), "[command-name ...]", "Gives commands' summaries and arguments.").with(IN_SCRIPTS),
        row("command|getkeys", -4, Keyless(|call| introspection::getkeys(call, &COMMANDS)), "command [arg ...]", "Picks the keys out of a command.").with(IN_SCRIPTS),
        row("command|help", 2, HELP, "", "Lists the subcommands."),
        row("command|info", -2, Keyless(|call| introspection::info(call, &COMMANDS)), "[command-name ...]", "Gives commands' arities, flags and keys.").with(IN_SCRIPTS),
        row("command|list", -2, Keyless(|call| introspection::list(call, &COMMANDS)), "[FILTERBY module-aclcat-or-pattern filter]", "Names the commands.").with(IN_SCRIPTS),
        row("config", -2, Container(None), "", "Shows and changes settings."),
        row("config|get", -3, Keyless(config::get), "pattern ...", "Gives settings, under Redis's names.").with(ADMIN),
        row("config|help", 2, HELP, "", "Lists the subcommands."),
        row("config|resetstat", 2, Keyless(config::resetstat), "", "Has this node's INFO count from now.").with(IRREVERSIBLE | ADMIN),
        row("config|set", -4, Waiting(|call| Box::pin(config::set(call))), "parameter value [parameter value ...]", "Changes settings on all nodes.").with(IRREVERSIBLE | ADMIN),
        row("dbsize", 1, Waiting(|call| Box::pin(keyspace::dbsize(call))), "", "Counts the keys of the database.").inside(keyspace::dbsize_inside).with(ALL_KEYS),
        row("flushall", -1, Waiting(|call| Box::pin(keyspace::flushall(call))), "[ASYNC | SYNC]", "Deletes all keys atomically.").inside(keyspace::flush_inside).with(ALL_KEYS | FLUSHES),
        row("flushdb", -1, Waiting(|call| Box::pin(keyspace::flushdb(call))), "[ASYNC | SYNC]", "Deletes the database's keys atomically.").inside(keyspace::flush_inside).with(ALL_KEYS | FLUSHES),
        row("info", -1, Keyless(server::info), "[section ...]", "Describes this node.").with(IN_SCRIPTS),
        row("lastsave", 1, Keyless(saves::lastsave), "", "Gives the moment that the last save holds.").with(IN_SCRIPTS),
        row("memory", -2, Container(None), "", "Tells about memory."),
        row("memory|help", 2, HELP, "", "Lists the subcommands."),
        row("memory|usage", -3, Read(SECOND, Presence, generic::memory_usage), "key [SAMPLES count]", "Gives the bytes that one copy of a key takes.").with(NO_TOUCH),
        row("monitor", 1, Waiting(|call| Box::pin(pubsub::monitor(call))), "", "Shows the commands that all nodes run.").with(IRREVERSIBLE | ADMIN),
        row("role", 1, Keyless(server::role), "", "Gives master, as every node is."),
        row("save", 1, Waiting(|call| Box::pin(saves::save(call))), "", "Saves the cluster, and waits for that.").with(NOT_IN_MULTI | ADMIN),
        row("shutdown", -1, Waiting(|call| Box::pin(server::shutdown(call))), "[NOSAVE | SAVE] [NOW] [FORCE]", "Stops this node.").with(NOT_IN_MULTI | ADMIN),
        row("slowlog", -2, Container(None), "", "Shows this node's slow commands."),
        row("slowlog|get", -2, Keyless(slowlog::get), "[count]", "Gives the latest slow commands.").with(IN_SCRIPTS | ADMIN),
        row("slowlog|help", 2, HELP, "", "Lists the subcommands."),
        row("slowlog|len", 2, Keyless(slowlog::len), "", "Counts the slow commands that are kept.").with(IN_SCRIPTS | ADMIN),
        row("slowlog|reset", 2, Keyless(slowlog::reset), "", "Forgets the slow commands.").with(IRREVERSIBLE | ADMIN),
        row("time", 1, Keyless(server::time), "", "Gives this node's clock.").with(IN_SCRIPTS),
    ]),
];

#[cfg(test)]
mod tests {
    use super::*;

    /// `LOCO_UPDATE_DOCS=1` rewrites the list instead.
    #[test]
    fn the_manual_lists_the_table() {
        const HEADING: &str = "## All commands\n";
        let mut list = String::new();
        for (group, rows) in GROUPS {
            list += &format!("\n| {group} | |\n|---|---|\n");
            let shown = rows.iter().filter(|row| {
                !(row.name.ends_with("|help")
                    || row.arity == -2 && matches!(row.action, Container(_)))
            });
            shown.for_each(|row| {
                list += &format!(
                    "| `{}` | {} |\n",
                    introspection::usage(row).replace('|', "\\|"),
                    row.summary
                )
            });
        }
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/commands.md");
        let manual = std::fs::read_to_string(path).unwrap();
        let (prose, listed) = manual.split_once(HEADING).unwrap();
        if std::env::var_os("LOCO_UPDATE_DOCS").is_some() {
            return std::fs::write(path, [prose, HEADING, &list].concat()).unwrap();
        }
        assert!(listed == list, "run this test with LOCO_UPDATE_DOCS=1");
    }

    #[test]
    fn every_command_is_found_in_any_case() {
        for command in COMMANDS.commands() {
            for name in [command.name.to_owned(), command.name.to_uppercase()] {
                assert_eq!(COMMANDS.named(name.as_bytes()).unwrap().name, command.name);
            }
        }
        assert!(COMMANDS.named(b"get\0").is_none() && COMMANDS.named(&[b'g'; 99]).is_none());
    }
}
