//! Expired keys are removed, and an expiry lasts as long as its key.

use crate::client::{Reply, ok};
use crate::harness::*;

#[test]
fn keys_that_nobody_asks_for_are_swept() {
    let (cluster, count) = (Cluster::start(), scaled(2000));
    let mut client = cluster.client(1);
    client.tell("SET lasting v; SET later v EX 1000");
    let replies = client.pipeline(
        (0..count).map(|key| ["PSETEX".into(), format!("key{key}"), "200".into(), "v".into()]),
    );
    assert!(replies.iter().all(|reply| *reply == ok()));
    eventually("they are gone", || (client.run("DBSIZE") == Reply::Integer(2)).then_some(()));
    assert_eq!(
        cluster.clients().map(|mut client| client.info("expired_keys")).iter().sum::<u64>(),
        count as u64
    );
    assert!(client.run("INFO keyspace").text().contains("db0:keys=2,expires=1,avg_ttl="));
}

#[test]
fn expiries_and_databases_survive_failover_and_snapshots() {
    let mut cluster = Cluster::plan().with_data_dirs().launch();
    let each = |command: fn(u64) -> String| {
        (0..64)
            .map(|key| format!("SELECT {}; {}", key % 16, command(key)))
            .collect::<Vec<_>>()
            .join("; ")
    };
    cluster
        .client(1)
        .tell(&each(|key| format!("SET k{} {key} PXAT {}", key / 16, 4_000_000_000_000 + key)));
    cluster.client(1).tell(&each(|key| {
        format!("{} k{}", if key % 3 == 0 { "PERSIST" } else { "INCR" }, key / 16)
    }));
    let look = |cluster: &Cluster, node| {
        cluster
            .client(node)
            .tell(&each(|key| format!("GET k{0}; PEXPIRETIME k{0}; DBSIZE", key / 16)))
    };
    let before = look(&cluster, 1);
    assert!(before.starts_with(r#"+OK; "0"; :-1; :4; +OK; "2"; :4000000000001; :4"#), "{before}");
    cluster.kill(1);
    cluster.await_members(&[2, 3]);
    assert_eq!(look(&cluster, 2), before);
    cluster.restart(1);
    cluster.await_whole();
    cluster.stop(&[1, 2, 3]);
    cluster.start_all();
    assert_eq!(look(&cluster, 3), before);
}
