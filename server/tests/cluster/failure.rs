//! Peers that die or stall.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::client::{Client, Reply, bulk, ok};
use crate::harness::*;

/// The promise is part of the interface, so this bound is no measure of speed.
fn within_three_seconds(client: &mut Client, line: &str) -> Reply {
    let started = Instant::now();
    let reply = client.run(line);
    assert!(started.elapsed() < Duration::from_secs(3), "{line:.60} took {:?}", started.elapsed());
    reply
}

#[test]
fn with_one_copy_a_dead_nodes_keys_are_refused_until_it_returns_empty() {
    let mut cluster = Cluster::plan().with_copies(1).launch();
    let (lost, kept, mut client) =
        (cluster.key_on(3, "key"), cluster.key_on(2, "key"), cluster.client(1));
    cluster.kill(3);
    cluster.nodes[0].await_log("node 3 was removed");
    for line in [
        format!("GET {lost}"),
        format!("SET {lost} x"),
        format!("MSET {kept} x {lost} x"),
        "FLUSHALL".into(),
        "DBSIZE".into(),
    ] {
        let refusal = Reply::Error("CLUSTERDOWN node 3 is unreachable".into());
        eventually("the next epoch serves", || {
            (within_three_seconds(&mut client, &line) == refusal).then_some(())
        });
    }
    assert_eq!(client.call(&["GET", &kept]), bulk("value"));
    assert_eq!(client.call(&["DEL", &kept]), Reply::Integer(1));
    assert_eq!(client.set(&kept, b"other"), ok());
    assert!(cluster.http(1, "/readyz").starts_with("HTTP/1.1 503"));
    assert_eq!(client.info("partitions_down"), 341);

    cluster.restart(3);
    cluster.await_whole();
    cluster.nodes[0].await_log("341 partitions were in no node's memory and on no disk");
    assert_eq!(client.info("partitions_emptied"), 341);
    assert_eq!(
        cluster.client(3).call(&["MGET", &lost, &kept]),
        Reply::Array(vec![Reply::Nil, bulk("other")])
    );
}

#[test]
fn a_minority_answers_clusterdown_and_serves_again_when_it_is_none() {
    let mut cluster = Cluster::plan().with_data_dirs().launch();
    let mut client = cluster.client(1);
    assert_eq!(client.run("SET key value"), ok());
    cluster.kill(3);
    cluster.await_members(&[1, 2]);
    cluster.kill(2);
    eventually("the lease is over", || (client.info("lease_valid") == 0).then_some(()));
    for line in ["GET key", "GET absent", "SET key other", "DBSIZE", "FLUSHALL", "SAVE"] {
        assert_eq!(within_three_seconds(&mut client, line).code(), Some("CLUSTERDOWN"), "{line}");
    }
    assert_eq!(client.run("PING"), Reply::Status("PONG".into()));
    assert!(cluster.http(1, "/readyz").starts_with("HTTP/1.1 503"));
    cluster.restart(2);
    cluster.await_members(&[1, 2]);
    assert_eq!(cluster.client(2).run("GET key"), bulk("value"));
}

/// On shared memory a stopped process stays a member.
mod host_only {
    use super::*;

    #[test]
    fn writes_that_time_out_on_a_stalled_peer_change_nothing_and_wedge_nothing() {
        let cluster = Cluster::start();
        let (key, other) = (cluster.key_on(3, "key"), cluster.key_on(2, "key"));
        let new = cluster.key_on(3, "new");
        assert_eq!(cluster.client(1).call(&["DEL", &new]), Reply::Integer(1));
        cluster.nodes[2].freeze();
        // Too long for the memory that a writer has at hand, so it must ask the stalled node.
        let long = "x".repeat(100_000);
        let lines = [
            format!("SET {new} {long}"),
            format!("MSET {other} x {new} {long}"),
            format!("SET {key} {long}"),
        ];
        std::thread::scope(|scope| {
            for (line, mut client) in lines.iter().zip([1, 2, 1].map(|node| cluster.client(node))) {
                scope.spawn(move || {
                    assert_eq!(within_three_seconds(&mut client, line).code(), Some("TRYAGAIN"))
                });
            }
        });
        let unchanged = Reply::Array(vec![Reply::Nil, bulk("value"), bulk("value")]);
        let mut client = cluster.client(1);
        assert_eq!(within_three_seconds(&mut client, "FLUSHALL").code(), Some("TRYAGAIN"));
        assert_eq!(client.call(&["GET", &key]), bulk("value"));

        cluster.nodes[2].signal(Signal::CONT);
        assert_eq!(client.call(&["SET", &new, "x", "XX"]), Reply::Nil);
        for mut client in cluster.clients() {
            assert_eq!(client.call(&["MGET", &new, &key, &other]), unchanged);
        }
        assert_eq!(client.call(&["MSET", &new, "y", &key, "y", &other, "y"]), ok());
    }

    #[test]
    fn inserts_and_deletes_need_no_stalled_peer_until_its_index_log_is_full() {
        let cluster = Cluster::plan().with_copies(1).launch();
        let (key, mut client) = (cluster.key_on(1, "key"), cluster.client(1));
        let (delete, insert) = (format!("DEL {key}"), format!("SET {key} new"));
        let others = client.run("DBSIZE").integer() - 1;
        cluster.nodes[2].freeze();
        let mut rounds = 0;
        let refusal = loop {
            assert_eq!(client.run(&delete), Reply::Integer(1));
            match client.run(&insert) {
                reply if reply == ok() => rounds += 1,
                refusal => break refusal,
            }
            assert!(rounds < 100_000, "the log has no bound");
        };
        assert_eq!(refusal.code(), Some("TRYAGAIN"));
        assert!(rounds > 1000, "only {rounds} inserts went through");
        cluster.nodes[2].signal(Signal::CONT);
        for mut client in cluster.clients() {
            assert_eq!(client.call(&["SET", &key, "x", "XX"]), Reply::Nil);
            assert_eq!(client.run("DBSIZE"), Reply::Integer(others));
        }
    }

    #[test]
    fn a_flush_that_times_out_behind_a_full_ring_opens_the_gates_again() {
        // The third node gets no partition, so the delete needs nothing of it but its tracker, whose
        // ring the record fills.
        let mut cluster = Cluster::plan().with_copies(1).with_memory("2GiB");
        let config =
            |node| cluster.config(node).replace(if node == 3 { "2GiB" } else { "1MiB" }, "1MiB");
        cluster.nodes = (1..=3).map(|node| cluster.spawn(&config(node))).collect();
        cluster.await_ready();
        let (key, mut client) = (cluster.key_on(2, "key"), cluster.client(1));
        let many = |each: fn(u32) -> String| (0..20_000).map(each).collect::<Vec<_>>().join(" ");
        assert_eq!(client.run(&format!("MSET {}", many(|key| format!("k{key} v")))), ok());
        cluster.nodes[2].freeze();
        assert_eq!(
            client.run(&format!("DEL {}", many(|key| format!("k{key}")))).code(),
            Some("TRYAGAIN")
        );
        assert_eq!(within_three_seconds(&mut client, "FLUSHALL").code(), Some("TRYAGAIN"));
        // The delete still holds its locks, and one key in fourteen shares one of them.
        let absent = (0..20)
            .map(|key| format!("SET absent{key} v XX"))
            .find(|line| client.run(line) == Reply::Nil);
        assert!(absent.is_some());
        assert_eq!(client.call(&["GET", &key]), bulk("value"));
    }

    #[test]
    fn an_eviction_counts_towards_the_time_of_the_write_that_needs_it() {
        let plan = Cluster::plan().with_copies(1).with_memory("1MiB");
        let cluster = plan.with_settings("eviction = 'allkeys-lru'").launch();
        let (key, mut client) = (cluster.key_on(1, "key"), cluster.client(1));
        assert!((0..400).all(|key| client.set(&format!("filler{key}"), &[7; 10_000]) == ok()));
        cluster.nodes[2].freeze();
        let line = format!("SET {key} {}", "x".repeat(200_000));
        assert_eq!(within_three_seconds(&mut client, &line).code(), Some("TRYAGAIN"));
    }

    #[test]
    fn a_pipeline_gets_each_timeout_as_it_happens() {
        let cluster = Cluster::start();
        let key = cluster.key_on(3, "key");
        cluster.nodes[2].freeze();
        let (mut client, started) = (cluster.client(1), Instant::now());
        // Short commands, so that they arrive together, whose value needs the stalled node's memory.
        client.send(format!("SETRANGE {key} 100000 x\r\nPING\r\n").repeat(100).as_bytes());
        assert_eq!(client.receive().code(), Some("TRYAGAIN"));
        assert!(started.elapsed() < Duration::from_secs(3));
    }
}
