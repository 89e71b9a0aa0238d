//! The commands that are drawn from.

/// `a|b` is a choice, a word after `?` may be left out, and `+` joins words that go together. A
/// letter after `$` is drawn by the generator.
#[rustfmt::skip]
pub const WITH_KEYS: &[&str] = &[
    "GET $k", "get $k", "SET $k $v", "SET $k $v", "SET $k $i", "SET $k $f", "Set $k $v ?NX|xx ?GET ?EX+$t|px+$t|EXAT+$a|PXAT+$A|KEEPTTL",
    "SETNX $k $v", "SETEX|PSETEX $k $t $v", "GETSET $k $v", "GETDEL $k", "GETEX $k ?EX+$t|PX+$t|exat+$a|PXAT+$A|PERSIST",
    "APPEND $k $v", "STRLEN $k", "GETRANGE|SUBSTR $k $i $i", "SETRANGE $k $i $v", "MGET $k ?$k ?$k", "MSET|MSETNX $k $v ?$k+$v",
    "INCR|DECR $k", "INCRBY|DECRBY $k $i", "INCRBYFLOAT $k $f", "LCS $k $k ?LEN ?IDX ?MINMATCHLEN+$i ?WITHMATCHLEN",
    "SETBIT $k $o 0|1", "GETBIT $k $o", "BITCOUNT $k ?$i+$i ?BIT|byte", "BITPOS $k 0|1 ?$i ?$i ?bit|BYTE", "BITOP AND|or|XOR|NOT $k $k ?$k ?$k",
    "BITFIELD $k ?OVERFLOW+WRAP|OVERFLOW+sat|OVERFLOW+FAIL ?GET+$e+$O ?SET+$e+$O+$n ?INCRBY+$e+$O+$n", "BITFIELD_RO $k ?GET+$e+$O ?get+$e+$O",
    "DEL|UNLINK|EXISTS|TOUCH $k ?$k", "TYPE $k", "RENAME|RENAMENX $k $k", "COPY $k $k ?REPLACE", "OBJECT ENCODING $k",
    "EXPIRE|PEXPIRE $k $t ?NX|XX|gt|LT ?XX", "EXPIREAT $k $a ?GT|LT", "PEXPIREAT $k $A ?nx", "PERSIST $k", "TTL|PTTL|EXPIRETIME|PEXPIRETIME $k",
];
#[rustfmt::skip]
pub const QUEUEABLE: &[&str] = &["SELECT $d", "MOVE $k $d", "COPY $k $k DB $d ?replace", "PING ?$v", "ECHO $v", "NOSUCH ?$v", "OBJECT NOSUCH $k"];
#[rustfmt::skip]
pub const ALONE: &[&str] = &[
    "KEYS *|k[0-2]|k[^1]|?3|\\k*|k[", "FLUSHDB|FLUSHALL ?ASYNC|sync", "EXEC|DISCARD|UNWATCH", "CLIENT SETNAME $k|$f", "CLIENT GETNAME",
    "AUTH ?default $v", "COMMAND GETKEYS MSET|GET|WATCH|PING|nosuch $k ?$v", "FUNCTION FLUSH ?SYNC", "SCRIPT EXISTS $v", "EVALSHA $v 0",
    "CONFIG GET databases|appendon*|nosuch",
];
#[rustfmt::skip]
pub const ODD: &[&str] = &[
    "", "0", "7", "-1", "007", "+1", " 1", "1.5", "9223372036854775807", "-9223372036854775808", "a\r\nb", "NX", "xx", "GET", "async", "k1", "é",
];
#[rustfmt::skip]
pub const SCRIPTS: &[&str] = &[
    "return {1, 2.9, -3.9, 'x', true, false, nil, 5}", "return {KEYS[1], #ARGV, ARGV[1]}", "return {ok = 'fine'}", "return {err = 'MY own'}",
    "return redis.error_reply('bad')", "return redis.status_reply('good')", "return {double = 0.1}", "return {map = {a = 1}}", "return {set = {a = true}}",
    "return {big_number = '123'}", "return {verbatim_string = {format = 'md', string = 'x'}}", "redis.setresp(3) return {true, false, redis.call('GET', KEYS[1])}",
    "return redis.pcall('INCR', KEYS[1])", "return {pcall(redis.call, 'INCRBY', KEYS[1], ARGV[1])}", "return redis.call('NOSUCH')", "return redis.call('GET')",
    "return redis.call()", "return redis.call('SET', KEYS[1], {})", "redis.call('SET', KEYS[1], 1/3) error('stop')", "return redis.call('MULTI')",
    "return undefined", "x = 1", "return (", "return nil + 1", "error({err = 'CODE text'})", "return redis.sha1hex(ARGV[1])",
    "return {tonumber(ARGV[1]), string.format('%5.2f %q', 1.5, 'a'), math.floor(7 / 2), table.concat({1, 2}, '-')}",
    "return {string.find(ARGV[1], '%d+')}", "return {ARGV[1]:gsub('(.)%1', '<%0%1>')}", "return {string.match(ARGV[1], '^(%-?)(%d*)()')}",
    "local all = {} for word in ARGV[1]:gmatch('[^%s.]*') do all[#all + 1] = word end return all", "return {string.match('f(a(b))c', '(%b())%f[%w]')}",
    "local t = {3, 1, 2} table.insert(t, 2, 9) table.insert(t, 7) table.insert(t, table.remove(t, 1)) table.remove(t, 9) return {table.remove(t), unpack(t, 2)}",
    "local t = {ARGV[1]:byte(1, 20)} table.sort(t) local least = t[1] table.sort(t, function(a, b) return a > b end) return {t, least}",
    "return cjson.encode({'', '\"', '\\0a\\127\\\\\\200\\tb\\31'})",
    "return cjson.encode({1, 'a/\\n', {b = true}, 0.5, cjson.null})", "return cjson.decode('[1, \"\\\\u00e9\", [2.5], {\"a\": null}]')",
    "return {bit.band(255, 15), bit.bxor(1, 3), bit.lshift(1, 31), bit.tohex(-1), bit.arshift(-8, 1), bit.bnot(0), bit.rol(1, 33)}",
];

/// `$H`, `$L`, `$S`, `$Z`, `$G`, `$P` and `$X` are keys that mostly hold a hash, a list, a set, a sorted set,
/// points, a HyperLogLog and a stream, and `$K` is any of those. A part after `*` is repeated, often so many
/// times that the value gets pages or outgrows Redis's compact encoding.
#[rustfmt::skip]
pub const ON_COLLECTIONS: &[&str] = &[
    "HSET|HMSET $H *$m+$w", "HSET $H $m $n|$f|$w", "HSETNX $H $m $w", "HGET|HEXISTS|HSTRLEN $H $m", "HMGET|HDEL $H *$m", "HGETALL|HKEYS|HVALS|HLEN $H",
    "HINCRBY $H $m $i|$n", "HINCRBYFLOAT $H $m $f", "HRANDFIELD $H ?$i ?WITHVALUES", "HSCAN $H 0 COUNT 99999 ?MATCH+m1*",
    "LPUSH|RPUSH|LPUSH|RPUSH|LPUSHX|RPUSHX $L *$w|$m", "LPOP|RPOP $L ?$I", "LLEN $L", "LINDEX $L $I", "LRANGE $L $I $I", "LRANGE $L 0 -1", "LTRIM $L $c $I|-2",
    "LSET $L $I $w", "LINSERT $L BEFORE|after $m $w", "LREM $L $i $m|$w", "LPOS $L $m ?RANK+$i ?COUNT+$c ?MAXLEN+$I", "LMOVE $L $L LEFT|right left|RIGHT",
    // No other type is renamed to these two.
    "RPUSH list *$m|$I", "SADD set *$m|$I", "DEL list|set",
    "SORT|SORT_RO list ?BY+nosort ?LIMIT+$i+$i ?GET+# ?GET+k* ?DESC ALPHA", "SORT list|set ?BY+k*|BY+h*->m1 ?LIMIT+$c+$i ?GET+h*->m2 ?ASC|desc ?STORE+$L",
    "BLPOP|BRPOP $L ?$L 0.001", "BLMOVE $L $L LEFT|right LEFT 0.001", "BLMPOP 0.001 1+$L|2+$L+$L LEFT|RIGHT ?COUNT+$I", "BZPOPMIN|BZPOPMAX $Z ?$Z 0.001",
    "RPOPLPUSH $L $L", "LMPOP 1+$L|2+$L+$L LEFT|RIGHT ?COUNT+$I",
    "SADD|SADD|SREM $S *$m", "SADD|SREM $S *$I|$n", "SCARD|SMEMBERS $S", "SISMEMBER $S $m|$I", "SMISMEMBER $S *$m", "SMOVE $S $S $m|$I", "SRANDMEMBER $S ?$I",
    "SUNION|SINTER|SDIFF $S ?$S ?$S", "SUNIONSTORE|SINTERSTORE|SDIFFSTORE $S $S ?$S ?$S", "SINTERCARD 1+$S|2+$S+$S ?LIMIT+$c", "SSCAN $S 0 COUNT 99999 ?MATCH+*1",
    "ZADD $Z *$s+$m", "ZADD $Z ?NX|xx ?GT|lt ?CH ?INCR $s|$f $m ?$s+$m", "ZINCRBY $Z $s $m", "ZREM|ZMSCORE $Z *$m", "ZSCORE|ZRANK|ZREVRANK $Z $m", "ZCARD $Z",
    "ZRANGE $Z $I $I ?REV ?WITHSCORES", "ZREVRANGE $Z $I $I ?withscores", "ZRANGE $Z $b $b BYSCORE ?REV ?LIMIT+$i+$i ?WITHSCORES", "ZRANGE $Z 0 -1 WITHSCORES",
    "ZRANGEBYSCORE|ZREVRANGEBYSCORE $Z $b $b ?WITHSCORES ?LIMIT+$c+$i", "ZCOUNT|ZCOUNT|ZREMRANGEBYSCORE $Z $b $b", "ZREMRANGEBYRANK $Z $I $I",
    "ZRANGESTORE $Z $Z $I+$I|$b+$b+BYSCORE ?REV ?LIMIT+$c+$i", "ZPOPMIN|ZPOPMAX $Z ?$i", "ZMPOP 1+$Z|2+$Z+$Z MIN|max ?COUNT+$i", "ZRANDMEMBER $Z ?$I ?WITHSCORES",
    "ZUNION|ZINTER 2 $Z $Z|$S ?WEIGHTS+$s+$s ?AGGREGATE+MIN|AGGREGATE+max|AGGREGATE+SUM ?WITHSCORES", "ZDIFF 1+$Z|2+$Z+$S|3+$Z+$Z+$Z ?WITHSCORES",
    "ZUNIONSTORE|ZINTERSTORE $Z 2 $Z|$S $Z ?WEIGHTS+$i+$s ?AGGREGATE+MAX", "ZDIFFSTORE $Z 2 $Z $Z|$S", "ZINTERCARD 2 $Z $Z|$S ?LIMIT+$c", "ZSCAN $Z 0 COUNT 99999 ?MATCH+m?",
    "GEOADD $G ?NX|xx ?CH *$x+$y+$m", "GEOPOS|GEOHASH $G ?$m ?$m", "GEODIST $G $m $m ?$u",
    "GEORADIUS|GEORADIUS_RO $G $x $y $r $u ?WITHDIST ?WITHHASH ?withcoord ?COUNT+$c|COUNT+$c+ANY ?ASC|desc",
    "GEORADIUSBYMEMBER|GEORADIUSBYMEMBER_RO $G $m $r $u ?WITHDIST ?WITHCOORD ?COUNT+$c ?ANY ?ASC|DESC",
    "GEORADIUS $G $x $y $r $u ?COUNT+$c STORE+$Z|STOREDIST+$Z ?DESC|WITHDIST", "GEORADIUSBYMEMBER $G $m $r $u STORE+$Z|storedist+$Z ?COUNT+$c",
    "GEOSEARCH $G FROMMEMBER+$m|FROMLONLAT+$x+$y BYRADIUS+$r+$u|BYBOX+$r+$r+$u ?ASC|DESC ?COUNT+$c|COUNT+$c+ANY ?WITHDIST ?WITHHASH ?WITHCOORD",
    "GEOSEARCH $G ?FROMMEMBER+$m ?FROMLONLAT+$x+$y ?BYRADIUS+$r+$u ?BYBOX+$r+$r+$u ?ANY ?STOREDIST",
    "GEOSEARCHSTORE $Z $G FROMMEMBER+$m|FROMLONLAT+$x+$y BYRADIUS+$r+$u|BYBOX+$r+$r+$u ?DESC ?COUNT+$c ?STOREDIST|STOREDIST|WITHHASH",
    "XADD $X $N a $w", "XADD $X $N *$m+$w", "XADD $X ?NOMKSTREAM ?MAXLEN+$I|MINID+$D|maxlen+=+99|MAXLEN+~+99999+LIMIT+$i $N|$N|$D a|b $w", "XLEN $X",
    "XRANGE|XREVRANGE $X $R $R ?COUNT+$i", "XDEL $X *$D", "XTRIM $X MAXLEN+$I|MINID+$D|MAXLEN+~+99999 ?LIMIT+$i", "XSETID $X $N|$D ?ENTRIESADDED+$I ?MAXDELETEDID+$D",
    "XREAD ?COUNT+$i STREAMS $X+$D|$X+$|x0+x1+$D+0", "XREADGROUP GROUP $g $C ?COUNT+$i ?NOACK STREAMS $X+>|$X+>|$X+$D|$X+0|x0+x1+>+>|x0+x1+>+0",
    "XACK $X $g *$D", "XPENDING $X $g", "XPENDING $X $g ?IDLE+0|IDLE+100000000 $R $R $i ?$C",
    "XCLAIM $X $g $C 0|0|100000000 *$D ?TIME+500000000000|IDLE+500000000 ?RETRYCOUNT+$i ?FORCE ?JUSTID ?LASTID+$D",
    "XAUTOCLAIM $X $g $C 0|0|100000000 $R ?COUNT+$i ?JUSTID", "XGROUP CREATE $X $g $D|$|0 ?MKSTREAM ?ENTRIESREAD+$i", "XGROUP CREATE $X $g 0 MKSTREAM",
    "XGROUP SETID $X $g $R|$|0 ?ENTRIESREAD+$i", "XGROUP CREATECONSUMER|DELCONSUMER $X $g $C", "XGROUP DESTROY $X $g",
    "XINFO STREAM $X ?FULL|FULL+COUNT+$i", "XINFO GROUPS $X", "XINFO CONSUMERS $X $g",
    "PFADD $P *$n", "PFADD|GET $P", "PFCOUNT|PFMERGE $P ?$P ?$P",
    "TYPE|TTL|PERSIST|STRLEN|INCR|GET|BITCOUNT $K", "OBJECT ENCODING $K", "EXPIRE $K $t", "MGET|EXISTS|LCS $K $K", "DEL $K", "RENAME|RENAMENX|COPY $K $k", "COPY $k $K REPLACE",
    "SET $K $v ?GET|NX|KEEPTTL", "GETEX|GETDEL $K", "APPEND|GETSET $K $v", "SETBIT $K $o 1", "GETRANGE $K $i $i", "BITOP OR $k $K", "BITFIELD $K GET u8 0",
    "SET $k $W", "APPEND $k $W", "SETRANGE $k $p $w", "GETRANGE|BITCOUNT $k $p $p", "SETBIT $k $p 0|1", "BITPOS $k 0|1 $p", "BITFIELD $k INCRBY i63 $p $n",
];

/// Ranges of names mean something only if all scores are the same, so these have a key to themselves.
#[rustfmt::skip]
pub const ON_NAMES: &[&str] = &[
    "ZADD names *0+$m", "ZRANGEBYLEX|ZREVRANGEBYLEX names $l $l ?LIMIT+$i+$i", "ZLEXCOUNT|ZLEXCOUNT|ZREMRANGEBYLEX names $l $l",
    "ZRANGE names $l $l BYLEX ?REV ?LIMIT+$c+$i ?WITHSCORES", "ZRANGESTORE $Z names $l $l BYLEX ?REV",
];
