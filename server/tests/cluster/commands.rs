//! What commands answer.

use crate::client::{Reply, bulk, ok};
use crate::harness::*;

#[test]
fn a_command_may_name_thousands_of_keys() {
    let cluster = Cluster::start();
    let [mut first, mut second, mut third] = cluster.clients();
    let keys: Vec<_> = (0..scaled(4_000)).map(|key| format!("key{key}")).collect();
    let pairs: Vec<_> = keys.iter().map(|key| format!("{key} {key}")).collect();
    assert_eq!(first.run(&format!("MSET {}", pairs.join(" "))), ok());
    assert_eq!(
        second.run(&format!("MGET {}", keys.join(" "))),
        Reply::Array(keys.iter().map(bulk).collect())
    );
    assert_eq!(third.run(&format!("DEL {}", keys.join(" "))), Reply::Integer(keys.len() as i64));
    assert_eq!(first.run("DBSIZE"), Reply::Integer(0));
}

#[test]
fn the_longest_key_works_and_a_longer_one_is_refused() {
    let cluster = Cluster::start();
    let [mut first, mut second, _] = cluster.clients();
    let (longest, longer) = ("k".repeat(65_536), "k".repeat(65_537));
    assert_eq!(first.set(&longest, b"value"), ok());
    assert_eq!(second.call(&["GET", &longest]), bulk("value"));
    assert_eq!(first.set(&longer, b"value").code(), Some("ERR"));
    assert_eq!(first.call(&["MSET", "a", "1", &longer, "2"]).code(), Some("ERR"));
    assert_eq!(second.run("DBSIZE"), Reply::Integer(1));
}

#[test]
fn info_and_config_tell_the_truth() {
    let cluster = Cluster::start();
    let mut client = cluster.client(2);
    assert_eq!(client.run("INFO keyspace"), bulk("# Keyspace\r\n"));
    client.run("MSET a 1 b 2");
    assert_eq!(
        client.run("INFO KEYSPACE nosuch"),
        bulk("# Keyspace\r\ndb0:keys=2,expires=0,avg_ttl=0\r\n")
    );
    assert_eq!(
        ["node_id", "workers", "nodes", "connected_clients"].map(|field| client.info(field)),
        [2, 2, 3, 1]
    );
    assert_eq!(client.info("process_id"), u64::from(cluster.nodes[1].id()));
    assert_eq!(
        client.run("CONFIG GET MAXMEM?RY"),
        Reply::Array(vec![bulk("maxmemory"), bulk("33554432")])
    );
    assert_eq!(client.run("CONFIG SET save 1").code(), Some("ERR"));
}

#[test]
fn naming_a_long_value_many_times_is_refused() {
    let cluster = Cluster::start();
    let mut client = cluster.client(1);
    client.set("k", &[0; 100_000]);
    let refusal =
        Reply::Error("ERR the values come to more than 1 GiB. Ask for fewer keys at once".into());
    assert_eq!(client.run(&format!("MGET{}", " k".repeat(11_000))), refusal);
}

#[test]
fn what_other_servers_once_got_wrong_is_right() {
    let cluster = Cluster::start();
    let mut client = cluster.client(1);
    assert_eq!(client.tell("SET k a; SET k b GET"), r#"+OK; "a""#);
    assert_eq!(client.tell("SETRANGE missing 1 ; EXISTS missing"), ":0; :0");
    assert_eq!(client.run("SET k 5 PX 1"), ok());
    std::thread::sleep(std::time::Duration::from_millis(3));
    assert_eq!(client.tell("INCRBY k 0; TTL k"), ":0; :-1");
    assert_eq!(
        client.tell("MULTI; SET a v EX 60; RENAME a b; TTL b; EXEC; DEL k"),
        "+OK; +QUEUED; +QUEUED; +QUEUED; [+OK, +OK, :60]; :1"
    );
    let expires_at = client.run("PEXPIRETIME b");
    assert_eq!([client.run("RENAME b a"), client.run("PEXPIRETIME a")], [ok(), expires_at]);
    assert!(
        client
            .tell("MULTI; NOSUCH; SET k 1; EXEC; EXISTS k")
            .ends_with("+QUEUED; -EXECABORT Transaction discarded because of previous errors.; :0")
    );
    assert!(client.tell("HELLO 3; GET k").ends_with(
        r#""proto", :3, "id", :2, "mode", "standalone", "role", "master", "modules", []]; _"#
    ));
    client.send(b"SET a 1\nSET b 2\n\r\n\nPING\n");
    assert_eq!([(); 3].map(|()| client.receive()), [ok(), ok(), Reply::Status("PONG".into())]);
}

#[test]
fn valkeys_conditional_writes_work() {
    let cluster = Cluster::start();
    let mut client = cluster.client(1);
    assert_eq!(
        client.tell("SET k b IFEQ a; SET k a; SET k b IFEQ x; SET k b IFEQ a GET"),
        r#"nil; +OK; nil; "a""#
    );
    assert_eq!(
        client.tell("SET k c IFEQ b NX; DELIFEQ k a; DELIFEQ k b; DELIFEQ k b"),
        "-ERR syntax error; :0; :1; :0"
    );
}

#[test]
fn a_field_that_is_set_far_below_its_range_saturates_downwards() {
    assert_eq!(
        Cluster::start()
            .client(1)
            .tell(&format!("BITFIELD k OVERFLOW SAT SET i8 0 {} GET i8 0", i64::MIN)),
        "[:0, :-128]"
    );
}

#[test]
fn absent_commands_get_a_clear_error() {
    let cluster = Cluster::start();
    assert_eq!(
        cluster.client(1).tell("fcall f 0"),
        "-ERR unknown command 'fcall': LocoKV has no functions. Use EVAL"
    );
}

#[test]
fn a_scan_finds_every_lasting_key_while_values_move_and_the_index_grows() {
    let (cluster, count) = (Cluster::start(), scaled(3000));
    let ([mut writer, second, third], mut seen) =
        (cluster.clients(), std::collections::BTreeSet::new());
    let mut scanners = [second, third];
    let lasting = |key: usize| format!("lasting:{}", key % count);
    writer.pipeline((0..count).map(|key| ["SET".into(), lasting(key), "v".into()]));
    let is_done = std::sync::atomic::AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for round in
                (0..400).take_while(|_| !is_done.load(std::sync::atomic::Ordering::Relaxed))
            {
                let keys = round * 100..(round + 1) * 100;
                writer.pipeline(
                    keys.clone().map(|key| ["APPEND".into(), lasting(key), "v".repeat(40)]),
                );
                writer.pipeline(keys.map(|key| ["SET".into(), format!("new:{key}"), "v".into()]));
            }
        });
        let mut cursor = "0".to_owned();
        for step in 0.. {
            // A cursor is good on any node.
            let reply = scanners[step % 2].run(&format!("SCAN {cursor} MATCH lasting:* COUNT 30"));
            let [next, keys] = reply.parts().try_into().unwrap();
            seen.extend(keys.parts());
            cursor = next.text();
            if cursor == "0" {
                break;
            }
        }
        is_done.store(true, std::sync::atomic::Ordering::Relaxed);
    });
    assert!(seen == (0..count).map(|key| bulk(lasting(key))).collect());
    assert_eq!(scanners[0].run("KEYS lasting:*").parts().len(), count);
}

#[test]
fn databases_are_counted_drawn_from_and_flushed_apart() {
    let cluster = Cluster::start();
    let [mut first, mut second, _] = cluster.clients();
    first.tell("MSET a 0 b 0; SELECT 15; SET a 15");
    assert_eq!(
        second.tell("DBSIZE; SELECT 15; DBSIZE; RANDOMKEY; SELECT 1; RANDOMKEY"),
        r#":2; +OK; :1; "a"; +OK; nil"#
    );
    assert_eq!(
        second.tell("SELECT 0; FLUSHDB; DBSIZE; SELECT 15; GET a; MEMORY USAGE b"),
        r#"+OK; +OK; :0; +OK; "15"; nil"#
    );
    assert!((30..100).contains(&second.run("MEMORY USAGE a").integer()));
}

#[test]
fn statistics_clients_and_the_slow_log_follow_what_happened() {
    let cluster = Cluster::plan().with_settings("[limits]\nslowlog_us = 0").launch();
    let (mut client, mut other) = (cluster.client(1), cluster.client(1));
    let id =
        other.pipeline([&["CLIENT", "SETNAME", "other"][..], &["SELECT", "3"], &["CLIENT", "ID"]])
            [2]
        .integer();
    client.tell("SLOWLOG RESET; SET a x; GET a; MGET b c; INCR a; AUTH default hunter2");
    let log = client.tell("SLOWLOG GET 2");
    assert!(
        log.contains(r#"["AUTH", "(redacted)", "(redacted)"]"#) && log.contains(r#"["INCR", "a"]"#),
        "{log}"
    );
    assert_eq!(
        ["keyspace_hits", "keyspace_misses", "total_error_replies"].map(|field| client.info(field)),
        [1, 2, 1]
    );
    assert!(client.run("INFO commandstats").text().contains("cmdstat_mget:calls=1,"));
    let line = client.run(&format!("CLIENT LIST ID {id}")).text();
    assert!(
        ["name=other", "db=3", "cmd=client|id"]
            .iter()
            .all(|field| line.split(' ').any(|found| found == *field)),
        "{line}"
    );
    assert_eq!(
        client.tell(&format!("CLIENT KILL ID {id}; WAIT 1 0; READONLY; FUNCTION FLUSH")),
        ":1; :1; +OK; +OK"
    );
    assert_eq!(other.rest(), "");
    assert!(cluster.http(1, "/metrics").contains("locokv_commands_total{command=\"client\"} 4\n"));
}

#[test]
fn shutdown_hands_a_nodes_keys_over() {
    let mut cluster = Cluster::plan().with_copies(1).launch();
    let (key, mut client) = (cluster.key_on(2, "key"), cluster.client(2));
    assert_eq!(client.try_run("SHUTDOWN"), None);
    assert!(cluster.nodes[1].exit().success());
    assert_eq!(cluster.client(1).call(&["GET", &key]), bulk("value"));
}
