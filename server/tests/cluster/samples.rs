//! A value of each type, and reading them back. `tests/formats` holds these, so they must not change.

use crate::client::{Client, Reply};

/// Writes keys that start with `prefix`, each with about so many members.
pub fn fill(client: &mut Client, prefix: &str, members: usize) {
    let long = "long".repeat(if members < 100 { 20 } else { 3000 });
    let mut lines = vec![format!("XGROUP CREATE {prefix}stream group 0 MKSTREAM")];
    for number in 1..=members {
        let value = if number % 1000 == 7 { long.clone() } else { format!("value{number}") };
        lines.extend([
            format!("HSET {prefix}hash field{number} {value} {number}00 {number}000"),
            format!("RPUSH {prefix}list {value} {number}00"),
            format!("SADD {prefix}set member{number} -{number}00"),
            format!("ZADD {prefix}zset {}.25 member{number}", number * 7 % 31),
            format!("XADD {prefix}stream {number}-1 field{} {value}", number % 3 / 2),
            format!("APPEND {prefix}string {value}"),
        ]);
    }
    lines.extend([
        format!("XREADGROUP GROUP group reader COUNT {} STREAMS {prefix}stream >", members / 2),
        format!("XACK {prefix}stream group 1-1"),
        format!("XDEL {prefix}stream 2-1"),
        format!("PEXPIREAT {prefix}zset 4000000000000"),
    ]);
    for lines in lines.chunks(1000) {
        let replies = client.pipeline(lines.iter().map(|line| line.split(' ').collect::<Vec<_>>()));
        assert_eq!(replies.iter().find(|reply| reply.code().is_some()), None);
    }
}

/// All that those keys hold, in an order that does not depend on the server.
pub fn contents(client: &mut Client, prefix: &str) -> Vec<Reply> {
    let queries = [
        "HGETALL hash",
        "SMEMBERS set",
        "HGET hash field7",
        "SISMEMBER set -300",
        "LRANGE list 0 -1",
        "LINDEX list -3",
        "ZRANGE zset 0 -1 WITHSCORES",
        "ZRANK zset member3",
        "PEXPIRETIME zset",
        "XRANGE stream - +",
        "XPENDING stream group",
        "GET string",
    ];
    let mut replies: Vec<_> = queries
        .iter()
        .map(|query| client.run(&query.replacen(' ', &format!(" {prefix}"), 1)))
        .collect();
    for (reply, together) in replies.iter_mut().zip([2, 1]) {
        let parts = reply.clone().parts();
        let mut chunks: Vec<_> = parts.chunks(together).collect();
        chunks.sort();
        *reply = Reply::Array(chunks.concat());
    }
    assert_eq!(replies.iter().find(|reply| reply.code().is_some()), None);
    replies
}

/// They rise, and are enough for a list to have pages.
pub fn integers() -> Vec<String> {
    (-400..1200i64).map(|number| number.pow(3).to_string()).collect()
}
