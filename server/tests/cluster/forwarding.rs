//! Writes that run on their keys' primaries.

use std::thread::scope;

use crate::client::{Client, Reply, bulk, encode, ok};
use crate::harness::*;

fn start() -> Cluster {
    Cluster::with_long_timeout().with_forwarding(FORWARDED).launch()
}

/// Waits until `client`'s writes of `key` are forwarded, which they are not until its link is open.
fn await_forwarding(client: &mut Client, key: &str) {
    eventually("a write is forwarded", || {
        let before = client.info("forwarded_writes");
        assert_eq!(client.set(key, b"value"), ok());
        (client.info("forwarded_writes") > before).then_some(())
    });
}

#[test]
fn by_default_a_cold_key_s_write_is_forwarded_on_tcp_alone() {
    let cluster = Cluster::start();
    let (key, mut client) = (cluster.key_on(3, "key"), cluster.client(1));
    if fabric() == "tcp" {
        await_forwarding(&mut client, &key);
    }
    let counts = |client: &mut Client| ["forwarded_writes", "locks"].map(|name| client.info(name));
    let before = counts(&mut client);
    assert_eq!(client.set(&key, b"other"), ok());
    let after = counts(&mut client);
    assert_eq!(
        [after[0] - before[0], after[1] - before[1]],
        if fabric() == "tcp" { [1, 0] } else { [0, 1] }
    );
}

#[test]
fn a_forwarded_command_keeps_its_database_its_protocol_and_its_order() {
    let cluster = start();
    let (key, mut client) = (cluster.key_on(3, "key"), cluster.client(1));
    await_forwarding(&mut client, &key);
    let before = client.info("forwarded_writes");
    let lines = ["SELECT 5", "SET k a", "GET k", "APPEND k b", "GETDEL k", "GETDEL k", "SET k c"];
    client.send(&lines.map(|line| encode(&line.split(' ').collect::<Vec<_>>())).concat());
    assert_eq!(
        lines.map(|_| client.receive()),
        [ok(), ok(), bulk("a"), Reply::Integer(2), bulk("ab"), Reply::Nil, ok()]
    );
    assert!(client.info("forwarded_writes") > before);
    assert_eq!(cluster.client(2).run("GET k"), Reply::Nil);
    assert_eq!(cluster.client(2).pipeline([["SELECT", "5"], ["GET", "k"]]), [ok(), bulk("c")]);
    client.run("HELLO 3");
    client.send(&encode(&["GETDEL", "absent"]));
    client.stop_sending();
    assert_eq!(client.rest(), "_\r\n");
}

#[test]
fn a_forwarded_command_is_counted_on_its_client_s_node() {
    let cluster = start();
    let (key, mut client) = (cluster.key_on(3, "key"), cluster.client(1));
    await_forwarding(&mut client, &key);
    let counts =
        |node| ["keyspace_hits", "total_error_replies"].map(|name| cluster.client(node).info(name));
    let before = [1, 3].map(counts);
    let replies = client.pipeline([["INCR", &key], ["GET", &key]]);
    assert_eq!((replies[0].code(), &replies[1]), (Some("ERR"), &bulk("value")));
    assert_eq!([1, 3].map(counts), [before[0].map(|count| count + 1), before[1]]);
}

#[test]
fn a_value_that_is_too_long_for_its_primary_to_handle_is_written_one_sided() {
    let cluster = start();
    let (key, mut client) = (cluster.key_on(3, "key"), cluster.client(1));
    await_forwarding(&mut client, &key);
    assert_eq!(client.call(&["SETRANGE", &key, "90000", "x"]), Reply::Integer(90_001));
    assert_eq!(client.call(&["APPEND", &key, "y"]), Reply::Integer(90_002));
    let replies = client.pipeline([&["SETNX", &key, "z"][..], &["GETRANGE", &key, "-2", "-1"]]);
    assert_eq!(replies, [Reply::Integer(0), bulk("xy")]);
    // The replies to one request come to more than a primary gives.
    let value = "v".repeat(10_000);
    let mut commands = vec![vec!["SET", &key, &value]];
    commands.extend(std::iter::repeat_n(vec!["GET", &key], 60));
    assert!(client.pipeline(commands)[1..].iter().all(|reply| *reply == bulk(&value)));
}

#[test]
fn reads_behind_a_write_that_needs_no_look_up_are_bounded_by_their_value_s_size() {
    let cluster = start();
    let (key, mut client) = (cluster.key_on(3, "key"), cluster.client(1));
    await_forwarding(&mut client, &key);
    let value = "v".repeat(100_000);
    assert_eq!(client.set(&key, value.as_bytes()), ok());
    let before = client.info("forwarded_writes");
    let mut commands = vec![vec!["SETNX", &key, "x"]];
    commands.extend(std::iter::repeat_n(vec!["GET", &key], 20));
    assert!(client.pipeline(commands)[1..].iter().all(|reply| *reply == bulk(&value)));
    // The node has seen that the value is too long to forward.
    assert_eq!(client.info("forwarded_writes"), before);
}

/// Runs so many INCRs of one key on each of 12 connections. Gives the work requests, the doorbells and
/// the commits that all nodes have needed for each.
fn cost_of_a_hot_key(cluster: &Cluster, count: usize) -> [f64; 3] {
    let totals = || {
        ["fabric_work_requests", "fabric_doorbells", "changes"]
            .map(|name| cluster.clients().iter_mut().map(|client| client.info(name)).sum::<u64>())
    };
    let before = totals();
    let mut numbers: Vec<_> = scope(|scope| {
        let clients = (0..12).map(|number| cluster.client(1 + number % 3));
        let run = |mut client: Client| {
            move || (0..count).map(|_| client.run("INCR hot").integer()).collect::<Vec<_>>()
        };
        let threads: Vec<_> = clients.map(|client| scope.spawn(run(client))).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    numbers.sort_unstable();
    assert!(numbers.into_iter().eq(1..=12 * count as i64));
    let after = totals();
    std::array::from_fn(|place| (after[place] - before[place]) as f64 / (12 * count) as f64)
}

#[test]
fn a_hot_key_s_writes_from_all_nodes_share_commits() {
    assert!(cost_of_a_hot_key(&start(), scaled(1000))[2] < 1.0);
}

mod host_only {
    use super::*;

    #[test]
    fn a_write_goes_around_a_primary_that_has_stopped_and_runs_once() {
        let cluster = start();
        let (key, mut client) = (cluster.key_on(3, "key"), cluster.client(1));
        await_forwarding(&mut client, &key);
        assert_eq!(client.set(&key, b"10000"), ok());
        let stalls = client.info("forwarding_stalls");
        cluster.nodes[2].freeze();
        assert_eq!(client.call(&["INCR", &key]), Reply::Integer(10_001));
        assert_eq!(client.call(&["INCR", &key]), Reply::Integer(10_002));
        assert_eq!(client.info("forwarding_stalls"), stalls + 1);
        cluster.nodes[2].signal(rustix::process::Signal::CONT);
        await_forwarding(&mut client, &cluster.key_on(3, "other"));
        assert_eq!(client.call(&["GET", &key]), bulk("10002"));
    }
}

mod guest_only {
    use super::*;

    /// It prints the figures of docs/benchmarks.md.
    #[test]
    #[ignore = "needs an RDMA device"]
    fn a_contended_key_is_forwarded_and_then_takes_fewer_round_trips() {
        let [one_sided, by_default] =
            [Cluster::with_long_timeout().with_forwarding(ONE_SIDED), Cluster::with_long_timeout()]
                .map(|cluster| cost_of_a_hot_key(&cluster.launch(), 50));
        println!(
            "work requests, doorbells and commits for each INCR: {one_sided:.2?} one-sided, {by_default:.2?} by default"
        );
        assert!(by_default[1] < one_sided[1] && by_default[2] < 1.0);
    }
}
