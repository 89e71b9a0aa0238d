//! Nodes that are killed or stopped under load, and come back.

use crate::client::{Reply, bulk, ok};
use crate::harness::*;
use crate::load::*;

fn others(node: usize) -> Vec<usize> {
    (1..=3).filter(|&other| other != node).collect()
}

/// It prints how long writes waited. With `LOCO_TEST_KEYS=500000` that is the benchmark of failover.
#[test]
fn killing_each_node_in_turn_loses_no_acknowledged_write() {
    let keys = benchmark_keys().unwrap_or(scaled(50_000));
    let mut cluster = Cluster::plan().with_memory("64MiB").with_data_dirs().launch();
    prefill(&cluster, keys);
    println!("wrote {keys} keys");
    let (load, leader) = (Load::start(&cluster), cluster.leader());
    for victim in [leader].into_iter().chain(others(leader)) {
        load.await_progress(&[1, 2, 3]);
        let was_leader = cluster.client(victim).info("leader") == 1;
        others(victim).into_iter().for_each(|node| drop(load.take_errors(node)));
        cluster.kill(victim);
        eventually("it is removed", || {
            (cluster.client(others(victim)[0]).info("members") == 2).then_some(())
        });
        load.await_progress(&others(victim));
        for (errors, gap) in others(victim).into_iter().map(|node| load.take_errors(node)) {
            println!(
                "killed node {victim} (leader: {was_leader}): writes waited {gap:.2?}, with {} errors",
                errors.len()
            );
        }
        cluster.await_members(&others(victim));
        cluster.restart(victim);
        cluster.await_whole();
        assert!((341..=342).contains(&cluster.client(victim).info("partitions_primary")));
    }
    load.stop()(&cluster, leader);
    check_prefilled(&cluster, leader, keys);
    assert_eq!(
        ["partitions_reloaded", "partitions_emptied"].map(|field| cluster.client(1).info(field)),
        [0, 0]
    );
}

#[test]
fn killing_the_leader_loses_no_acknowledged_write() {
    kill_the_leader(Cluster::start());
}

#[test]
fn a_death_loses_no_write_that_was_forwarded_one_sided_or_either() {
    for forwarding in [FORWARDED, ONE_SIDED, MIXED] {
        kill_the_leader(Cluster::plan().with_forwarding(forwarding).launch());
    }
}

fn kill_the_leader(mut cluster: Cluster) {
    let (load, leader) = (Load::start(&cluster), cluster.leader());
    load.await_progress(&[1, 2, 3]);
    cluster.kill(leader);
    load.await_progress(&others(leader));
    load.stop()(&cluster, others(leader)[0]);
}

#[test]
fn a_node_that_is_back_before_it_is_missed_owns_nothing_of_its_old_self() {
    let mut cluster = Cluster::start();
    let load = Load::start(&cluster);
    for victim in [2, 1] {
        load.await_progress(&[1, 2, 3]);
        cluster.kill(victim);
        cluster.restart(victim);
        cluster.await_whole();
    }
    load.stop()(&cluster, 1);
}

fn restart_each_in_turn(plan: Cluster) {
    let mut cluster = plan.launch();
    prefill(&cluster, scaled(10_000));
    let load = Load::start(&cluster);
    for node in 1..=3 {
        load.await_progress(&[1, 2, 3]);
        cluster.stop(&[node]);
        assert_eq!(cluster.client(others(node)[0]).info("partitions_short"), 0);
        load.await_progress(&others(node));
        cluster.restart(node);
        cluster.await_whole();
        load.await_progress(&[node]);
        load.take_errors(node);
        others(node).into_iter().for_each(|other| assert_eq!(load.take_errors(other).0, [""; 0]));
    }
    load.stop()(&cluster, 1);
    check_prefilled(&cluster, 2, scaled(10_000));
}

#[test]
fn a_rolling_restart_costs_clients_of_the_other_nodes_no_error() {
    restart_each_in_turn(Cluster::plan());
}

#[test]
fn a_rolling_restart_costs_no_error_with_writes_both_forwarded_and_one_sided() {
    restart_each_in_turn(Cluster::plan().with_forwarding(MIXED));
}

mod host_only {
    use super::*;

    #[test]
    fn a_rolling_restart_loses_nothing_with_one_copy_either() {
        restart_each_in_turn(Cluster::plan().with_copies(1));
    }

    #[test]
    fn survivors_with_no_room_for_second_copies_serve_and_make_them_later() {
        let mut cluster = Cluster::plan().with_memory("4MiB").launch();
        let (mut client, value) = (cluster.client(1), [7; 1000]);
        let names = || (0..4500).map(|key| format!("key{key}"));
        assert!(names().all(|key| client.set(&key, &value) == ok()));
        cluster.kill(3);
        cluster.nodes[0].await_log("the members are 1, 2;");
        eventually("copying ends", || (client.info("partitions_copying") == 0).then_some(()));
        assert!(client.info("partitions_short") > 0);
        assert!(names().all(|key| client.call(&["GET", &key]) == bulk(value)));
        assert!(names().step_by(2).all(|key| client.call(&["DEL", &key]) == Reply::Integer(1)));
        cluster.await_members(&[1, 2]);
    }

    #[test]
    fn a_group_whose_founders_have_all_gone_is_founded_again() {
        let mut cluster = Cluster::start();
        cluster.kill(1);
        for node in [2, 3] {
            cluster.kill(node);
            cluster.nodes[node - 1] = cluster.spawn_as(node);
            cluster.nodes[node - 1].await_log("waiting for node 1");
        }
        cluster.restart(1);
        assert_eq!(cluster.client(1).run("SET key value"), ok());
    }

    #[test]
    fn a_cluster_goes_on_when_most_nodes_come_back_with_no_memory_of_it() {
        let mut cluster = Cluster::start();
        assert_eq!(cluster.client(1).run("SET key value"), ok());
        cluster.stop(&[1]);
        cluster.stop(&[2]);
        cluster.nodes[0] = cluster.spawn_as(1);
        cluster.restart(2);
        cluster.await_whole();
        assert_eq!(cluster.client(1).run("GET key"), bulk("value"));
    }
}
