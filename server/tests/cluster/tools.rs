//! The programs that people point at a cluster.

use std::process::Command;

use rand::Rng;

use crate::client::{Reply, bulk};
use crate::harness::*;

fn round_trip(cluster: &Cluster, len: usize) {
    let mut value = vec![0; len];
    seeded().fill(&mut value[..]);
    let key = format!("key{len}");
    assert_eq!(
        output_of(aimed("redis-cli", cluster, 1).args(["-x", "SET", &key]), &value),
        b"OK\n"
    );
    value.push(b'\n');
    for node in [2, 3] {
        assert_eq!(
            output_of(aimed("redis-cli", cluster, node).args(["EXISTS", &key]), b""),
            b"1\n"
        );
        assert!(
            output_of(aimed("redis-cli", cluster, node).args(["GET", &key]), b"") == value,
            "{len} bytes through node {node}"
        );
    }
}

#[test]
fn what_redis_cli_writes_through_one_node_reads_back_through_the_others() {
    let cluster = Cluster::with_long_timeout().launch();
    [0, 1, 4099, 1 << 20].into_iter().for_each(|len| round_trip(&cluster, len));
}

#[test]
fn redis_benchmark_finishes_with_no_error() {
    let cluster = Cluster::with_long_timeout().launch();
    let requests = scaled(32_000).to_string();
    for spread in [&[][..], &["-r", "1000"]] {
        let arguments = ["-t", "ping,set,get,incr,mset", "-P", "16", "-n", &requests, "--csv"];
        let report = String::from_utf8(output_of(
            aimed("redis-benchmark", &cluster, 1).args(arguments).args(spread),
            b"",
        ))
        .unwrap();
        assert_eq!(report.lines().count(), 7, "{report}");
    }
    assert_eq!(cluster.client(3).run("GET counter:__rand_int__"), bulk(requests));
    let metrics = cluster.http(1, "/metrics");
    assert!(
        metrics
            .lines()
            .filter(|line| line.starts_with("locokv_command_errors"))
            .all(|line| line.ends_with(" 0"))
    );
}

#[test]
fn the_load_generator_finds_nothing_wrong_and_touches_only_its_own_keys() {
    let cluster = Cluster::start();
    cluster.client(1).run("SET mine kept");
    let (nodes, keys) = ([1, 2, 3].map(|node| cluster.address(node)).join(","), scaled(50_000));
    let mut ycsb = Command::new(program("locokv-ycsb"));
    ycsb.args([
        "--workload",
        "mixed",
        "--seconds",
        "2",
        "--json",
        "--nodes",
        &nodes,
        "--keys",
        &keys.to_string(),
    ]);
    let report: serde_json::Value = serde_json::from_slice(&output_of(&mut ycsb, b"")).unwrap();
    assert!(report["reads"].as_u64() > Some(0) && report["writes"].as_u64() > Some(0), "{report}");
    assert_eq!(cluster.client(2).run("DBSIZE"), Reply::Integer(keys as i64 + 1));
    let earlier_keys = format!("--no-prefill --keys {keys}");
    for workload in [format!("d {earlier_keys}"), format!("f {earlier_keys}"), "incr".into()] {
        let options = format!("--workload {workload} --seconds 1 --nodes {nodes}");
        output_of(Command::new(program("locokv-ycsb")).args(options.split(' ')), b"");
    }
    assert!(cluster.client(2).run("DBSIZE").integer() > keys as i64 + 1);
    assert!(cluster.client(2).run("INCR ycsb:counter").integer() > 1);
    assert_eq!(cluster.client(2).run("GET mine"), bulk("kept"));
}

mod host_only {
    use super::*;

    #[test]
    fn a_value_of_64_mib_reads_back_and_a_longer_one_is_refused() {
        let cluster = Cluster::plan().with_memory("80MiB").launch();
        round_trip(&cluster, 64 << 20);
        let mut client = cluster.client(1);
        client.send(b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$67108865\r\n");
        assert_eq!(
            client.rest(),
            "-ERR Protocol error: invalid bulk length: a value has more than 67108864 bytes (limits.value)\r\n"
        );
    }
}
