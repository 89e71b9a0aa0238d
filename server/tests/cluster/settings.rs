//! CONFIG, and other commands that clients and tools send as a matter of course.

use crate::client::{Reply, ok};
use crate::harness::*;

#[test]
fn config_set_changes_all_settings_or_none_on_every_node() {
    let cluster = Cluster::start();
    let [mut first, mut second, _] = cluster.clients();
    for (refused, reason) in [
        ("slowlog-max-len 2 maxmemory 1", "can't set immutable config"),
        (
            "slowlog-max-len 2 maxmemory-policy any",
            "must be one of the following: noeviction, allkeys-lru",
        ),
        ("slowlog-max-len 2 nosuch 1", "Unknown option"),
        ("lua-time-limit 2 busy-reply-threshold 3", "duplicate parameter"),
        ("client-output-buffer-limit normal", "only a hard limit for subscribers"),
    ] {
        assert!(first.run(&format!("CONFIG SET {refused}")).text().contains(reason), "{refused}");
    }
    assert_eq!(second.tell("CONFIG GET slowlog-max-len"), r#"["slowlog-max-len", "128"]"#);
    assert_eq!(
        first.run(
            "CONFIG SET slowlog-max-len 2 slowlog-log-slower-than 0 lua-time-limit 20 appendonly no"
        ),
        ok()
    );
    assert_eq!(second.tell("PING; PING; PING; SLOWLOG LEN"), "+PONG; +PONG; +PONG; :2");
    let script =
        "local till = redis.call('TIME')[1] + 1.5 while redis.call('TIME')[1] + 0 < till do end";
    assert!(second.call(&["EVAL", script, "0"]).text().contains("longer than limits.script_ms"));
    assert_eq!(
        first.call(&["CONFIG", "SET", "client-output-buffer-limit", "pubsub 1mb 0 0"]),
        ok()
    );
    let unchanged = ["client-output-buffer-limit", "normal 0 0 0", "proto-max-bulk-len", "64MB"];
    assert_eq!(first.call(&[&["CONFIG", "SET"], &unchanged[..]].concat()), ok());
    assert!(second.tell("CONFIG GET client-output*").ends_with("pubsub 1048576 0 0\"]"));
}

#[test]
fn resetstat_has_info_count_from_zero_and_leaves_the_metrics() {
    let cluster = Cluster::start();
    let mut client = cluster.client(1);
    client.tell("GET a; GET b; NOSUCH; CONFIG RESETSTAT; GET c");
    assert_eq!((client.info("keyspace_misses"), client.info("total_error_replies")), (1, 0));
    assert!(client.run("INFO commandstats").text().contains("cmdstat_get:calls=1,"));
    assert!(cluster.http(1, "/metrics").contains("locokv_keyspace_misses_total 3"));
}

#[test]
fn client_reply_leaves_replies_out_but_not_messages() {
    let cluster = Cluster::start();
    let mut client = cluster.client(1);
    client.start("CLIENT REPLY SKIP; INCR n; INCR n; CLIENT REPLY OFF; INCR n; NOSUCH; BLPOP k 0.01; CLIENT REPLY ON; GET n");
    assert_eq!(client.hear(3), r#":2; +OK; "3""#);
    client.start("CLIENT REPLY OFF; SUBSCRIBE c");
    assert_eq!(client.hear(1), r#"["subscribe", "c", :1]"#);
}

#[test]
fn tools_get_their_answers_and_an_absent_command_says_so() {
    let cluster = Cluster::start();
    let mut client = cluster.client(1);
    let replies = client.tell("ROLE; COMMAND LIST FILTERBY PATTERN bzp*; COMMAND LIST FILTERBY ACLCAT hyperloglog; CLIENT NO-EVICT on");
    assert_eq!(
        replies,
        r#"["master", :0, []]; ["bzpopmax", "bzpopmin"]; ["pfadd", "pfcount", "pfmerge"]; +OK"#
    );
    assert!(client.run("CLIENT INFO").text().contains("flags=e"));
    assert_eq!(
        client.tell("DUMP k"),
        "-ERR unknown command 'DUMP': LocoKV does not have this Redis command"
    );
}

#[test]
fn idle_time_rises_until_any_node_uses_the_key() {
    let cluster = Cluster::start();
    let [mut first, mut second, mut third] = cluster.clients();
    assert_eq!(first.tell("OBJECT IDLETIME k; SET k v"), "nil; +OK");
    let mut idle_time =
        || second.pipeline([["TTL", "k"].as_slice(), &["OBJECT", "IDLETIME", "k"]])[1].integer();
    let idle = eventually("it has been idle", || Some(idle_time()).filter(|&idle| idle >= 3));
    third.run("GET k");
    assert!(idle_time() < idle);
}

#[test]
fn the_volatile_policies_evict_only_keys_that_expire() {
    for policy in ["volatile-lru", "volatile-ttl"] {
        let cluster = Cluster::with_long_timeout().with_memory("1MiB").launch();
        let (mut client, value) = (cluster.client(1), "v".repeat(1000));
        assert_eq!(cluster.client(2).run(&format!("CONFIG SET maxmemory-policy {policy}")), ok());
        let mut fill = |prefix: &str, count: usize, options: &dyn Fn(usize) -> String| {
            (0..count)
                .map(|key| client.run(&format!("SET {prefix}{key} {value}{}", options(key))))
                .find(|reply| *reply != ok())
        };
        assert_eq!(fill("lasting", 300, &|_| String::new()), None);
        // The older a key, the later it expires.
        assert_eq!(fill("cached", 2400, &|key| format!(" EX {}", 100_000 - key)), None);
        let count = |prefix: &str, keys: std::ops::Range<usize>| {
            let replies = cluster
                .client(3)
                .pipeline(keys.map(|key| ["EXISTS".into(), format!("{prefix}{key}")]));
            replies.iter().map(Reply::integer).sum::<i64>()
        };
        let (old, new) = (count("cached", 0..400), count("cached", 1700..2100));
        assert!(
            if policy == "volatile-lru" { 2 * old < new } else { old > 2 * new },
            "{policy}: {old} and {new}"
        );
        assert_eq!(fill("more", 3000, &|_| String::new()).unwrap().code(), Some("OOM"));
        assert_eq!(count("lasting", 0..300), 300);
    }
}

mod not_in_guest {
    use super::*;

    #[test]
    fn a_node_that_restarts_gets_the_changed_settings() {
        let mut cluster = Cluster::start();
        assert_eq!(cluster.client(3).run("CONFIG SET maxmemory-policy volatile-ttl"), ok());
        cluster.kill(3);
        cluster.restart(3);
        cluster.await_whole();
        let is_changed = || cluster.client(3).info_text("maxmemory_policy") == "volatile-ttl";
        eventually("it has the policy", || is_changed().then_some(()));
    }
}
