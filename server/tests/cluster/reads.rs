//! What reads and writes cost, by the counters.

use std::time::Duration;

use crate::client::{Client, Reply, bulk, ok};
use crate::harness::*;

const COUNTERS: [&str; 5] =
    ["fabric_gets", "fabric_puts", "fabric_atomics", "fabric_fences", "locks"];

/// The default on RDMA, on any fabric.
fn unless_contended() -> Cluster {
    Cluster::plan().with_forwarding(["contended"; 3])
}

fn cost(client: &mut Client, counters: &[&str], work: impl FnOnce(&mut Client)) -> Vec<u64> {
    // Lets the worker give back its spare memory first, which costs puts.
    std::thread::sleep(Duration::from_millis(500));
    let before: Vec<_> = counters.iter().map(|counter| client.info(counter)).collect();
    work(client);
    counters.iter().zip(before).map(|(counter, before)| client.info(counter) - before).collect()
}

#[test]
fn a_remote_get_is_one_get_a_miss_is_nothing_and_an_update_is_one_lock() {
    let cluster = unless_contended().with_copies(1).launch();
    let (remote, local, mut client) =
        (cluster.key_on(3, "key"), cluster.key_on(1, "key"), cluster.client(1));
    let mut cost_of = |command: &[&str], reply| {
        cost(&mut client, &COUNTERS, |client| assert_eq!(client.call(command), reply))
    };
    assert_eq!(cost_of(&["GET", &remote], bulk("value")), [1, 0, 0, 0, 0]);
    assert_eq!(cost_of(&["GET", &local], bulk("value")), [0; 5]);
    assert_eq!(cost_of(&["GET", "absent"], Reply::Nil), [0; 5]);
    assert_eq!(cost_of(&["SET", &remote, "other"], ok()), [1, 1, 2, 0, 1]);
    cost_of(&["DEL", &remote], Reply::Integer(1));
    cost_of(&["HSET", &remote, "a", "1", "b", "2"], Reply::Integer(2));
    assert_eq!(cost_of(&["HGET", &remote, "b"], bulk("2")), [1, 0, 0, 0, 0]);
}

#[test]
fn a_second_copy_costs_a_read_nothing_and_an_update_three_puts() {
    let cluster = unless_contended().launch();
    let (key, mut client) = (cluster.key_on(3, "key"), cluster.client(1));
    let counters =
        ["fabric_gets", "fabric_puts", "fabric_atomics", "redo_records", "announcements"];
    assert_eq!(
        cost(&mut client, &counters, |client| drop(client.call(&["GET", &key]))),
        [1, 0, 0, 0, 0]
    );
    assert_eq!(
        cost(&mut client, &counters, |client| drop(client.set(&key, b"other"))),
        [1, 4, 2, 1, 0]
    );
}

#[test]
fn pipelined_writes_to_one_key_share_one_lock() {
    let cluster = unless_contended().launch();
    let incr = |client: &mut Client| {
        assert_eq!(
            client.pipeline([["INCR", "k"]; 100]),
            (1..=100).map(Reply::Integer).collect::<Vec<_>>()
        )
    };
    assert_eq!(cost(&mut cluster.client(1), &["locks"], incr), [1]);
}

#[test]
fn an_idle_node_sleeps() {
    let cluster = Cluster::start();
    for mut client in cluster.clients() {
        client.pipeline((0..100).map(|key| ["INCR".into(), format!("key{key}")]));
    }
    // How often the threads of the data path have been given a core, and for how long. Only pings and the sweep go on.
    let on_data_path = |node: &Process| {
        let is_ours =
            |name: &str| ["worker", "tracker", "loco-"].iter().any(|kind| name.starts_with(kind));
        let threads = node.of_threads("comm").zip(node.of_threads("schedstat"));
        threads.filter(|(name, _)| is_ours(name)).collect::<Vec<_>>()
    };
    let activity = || cluster.nodes.iter().flat_map(on_data_path).collect::<Vec<_>>();
    assert!(activity().len() > 6);
    eventually("none of them runs for a whole second", || {
        let before = activity();
        std::thread::sleep(Duration::from_secs(1));
        (activity() == before).then_some(())
    });
}

mod host_only {
    use super::*;

    #[test]
    fn a_stopped_node_still_serves_its_values() {
        let cluster = Cluster::start();
        let (key, mut client) = (cluster.key_on(3, "key"), cluster.client(1));
        cluster.nodes[2].freeze();
        assert_eq!(client.call(&["GET", &key]), bulk("value"));
        assert_eq!(
            client.call(&["MGET", &key, "absent"]),
            Reply::Array(vec![bulk("value"), Reply::Nil])
        );
        assert_eq!(client.set(&key, b"other"), ok());
        assert_eq!(cluster.client(2).call(&["GET", &key]), bulk("other"));
    }
}

mod guest_only {
    use super::*;

    #[test]
    #[ignore = "needs an RDMA device"]
    fn a_get_takes_one_doorbell_an_update_two_and_a_window_shares_them() {
        let cluster = Cluster::plan().with_copies(1).launch();
        let (key, mut client) = (cluster.key_on(3, "key"), cluster.client(1));
        let counters = ["fabric_work_requests", "fabric_doorbells"];
        assert_eq!(
            cost(&mut client, &counters, |client| drop(client.call(&["GET", &key]))),
            [1, 1]
        );
        assert_eq!(cost(&mut client, &counters, |client| drop(client.set(&key, b"other"))), [4, 2]);
        let window =
            |name: &'static str| (0..128).map(move |key| [name.into(), format!("key{key}")]);
        client.pipeline(window("INCR"));
        let gets = cost(&mut client, &counters, |client| drop(client.pipeline(window("GET"))));
        let updates = cost(&mut client, &counters, |client| drop(client.pipeline(window("INCR"))));
        println!(
            "work requests and doorbells for 128 GETs: {gets:?}, and for 128 INCRs: {updates:?}"
        );
        assert!(gets[0] > 50 && gets[1] == 2 && updates[0] == 4 * 128 && updates[1] <= 16);
    }

    /// The second round trip rings two doorbells: the primary's log, and the backup's log, slot and fence.
    #[test]
    #[ignore = "needs an RDMA device"]
    fn an_update_of_two_copies_takes_three_round_trips() {
        let cluster = Cluster::start();
        let (key, mut client) = (cluster.key_on(3, "key"), cluster.client(1));
        let counters = ["fabric_work_requests", "fabric_doorbells", "fabric_fences"];
        assert_eq!(
            cost(&mut client, &counters, |client| drop(client.set(&key, b"other"))),
            [8, 4, 1]
        );
    }
}
