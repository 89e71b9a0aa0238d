//! Restarts and failures with little room to spare.

use std::time::Duration;

use rustix::process::Signal;

use crate::client::{Client, Reply, ok};
use crate::harness::*;
use crate::memory::{count_holding, delete, fill, used};

const VALUE: [u8; 1000] = [7; 1000];
const MIB: u64 = 1 << 20;

fn set_all(client: &mut Client, prefix: &str, count: usize, value: &[u8]) -> Vec<String> {
    let keys: Vec<_> = (0..count).map(|key| format!("{prefix}{key}")).collect();
    for keys in keys.chunks(100_000usize.div_ceil(value.len())) {
        let replies = client.pipeline(keys.iter().map(|key| [b"SET", key.as_bytes(), value]));
        assert_eq!(replies.into_iter().find(|reply| *reply != ok()), None);
    }
    keys
}

fn assert_holds(cluster: &Cluster, keys: &[String]) {
    assert_eq!(count_holding(&mut cluster.client(1), keys, &VALUE), keys.len());
}

fn plan(memory: &'static str) -> Cluster {
    Cluster::with_long_timeout().with_memory(memory).with_data_dirs()
}

#[test]
fn what_filled_the_cluster_fits_after_a_restart() {
    let mut cluster = plan(if fabric() == "verbs" { "1MiB" } else { "8MiB" }).launch();
    let keys = fill(&mut cluster.client(1), "key", &VALUE);
    cluster.stop(&[1, 2, 3]);
    cluster.start_all();
    assert_holds(&cluster, &keys);
}

mod host_only {
    use super::*;

    /// Such a snapshot is what a release with no reserve has left.
    #[test]
    fn a_snapshot_that_fills_an_arena_to_the_last_byte_is_loaded() {
        let mut cluster = plan("2MiB").with_size(1).with_copies(1).launch();
        let keys = fill(&mut cluster.client(1), "key", &VALUE);
        let used = eventually("no spare is out", || {
            Some(cluster.client(1).info("arena_used_bytes"))
                .filter(|used| used % keys.len() as u64 == 0)
        });
        cluster.stop(&[1]);
        cluster.memory = format!("{used}B").leak();
        cluster.start_all();
        assert_holds(&cluster, &keys);
    }

    #[test]
    fn a_full_cache_comes_back_whole_and_evicts_only_if_it_has_less_memory() {
        let mut cluster = plan("4MiB").with_settings("eviction = 'allkeys-lru'").launch();
        let keys = set_all(&mut cluster.client(1), "key", 8000, &VALUE);
        let count = |cluster: &Cluster| count_holding(&mut cluster.client(1), &keys, &VALUE);
        let before = count(&cluster);
        cluster.stop(&[1, 2, 3]);
        cluster.start_all();
        assert!(before < keys.len() && count(&cluster) == before);
        cluster.stop(&[1, 2, 3]);
        cluster.memory = "1MiB";
        cluster.start_all();
        assert!((before / 6..before / 3).contains(&count(&cluster)));
    }

    #[test]
    fn what_does_not_fit_waits_in_its_snapshot_until_there_is_room() {
        let mut cluster = plan("4MiB").with_copies(1).launch();
        let mut keys = set_all(&mut cluster.client(1), "key", 8000, &VALUE);
        cluster.stop(&[1, 2, 3]);
        cluster.memory = "2MiB";
        cluster.spawn_all();
        cluster.await_ready();
        cluster.nodes[0].await_log("Restart the nodes with more `memory`");
        let mut client = cluster.client(1);
        let is_loaded = |key: &mut String| match client.call(&["EXISTS", key]) {
            Reply::Error(error) => {
                (assert!(error.contains("no node has room for"), "{error}"), false).1
            }
            reply => (assert_eq!(reply, Reply::Integer(1)), true).1,
        };
        let loaded: Vec<_> = keys.extract_if(.., is_loaded).collect();
        assert!(loaded.len() > 5500 && client.info("partitions_no_room") > 0);
        assert!(cluster.http(1, "/readyz").contains("no node has room for"));
        let (_, status, _) =
            outcome_of(aimed(program("locokv-cli"), &cluster, 1).arg("status"), b"");
        assert!(
            status.contains("is DOWN") && status.contains("partitions stay in a snapshot"),
            "{status}"
        );

        // A stop keeps the older files, and deletes make the room.
        cluster.stop(&[1, 2, 3]);
        cluster.spawn_all();
        cluster.await_ready();
        delete(&mut cluster.client(1), loaded[..3000].iter());
        cluster.await_whole();
        assert_holds(&cluster, &[&keys, &loaded[3000..]].concat());
        assert_eq!(cluster.client(1).info("partitions_rolled_back"), 0);
    }

    #[test]
    fn a_value_over_a_lowered_limit_is_loaded() {
        let mut cluster = plan("4MiB").with_size(1).with_copies(1).launch();
        assert_eq!(cluster.client(1).set("key", &[7; 200_000]), ok());
        cluster.stop(&[1]);
        let cluster = cluster.with_settings("[limits]\nvalue = '64KiB'").launch();
        assert_eq!(cluster.client(1).run("STRLEN key"), Reply::Integer(200_000));
    }

    #[test]
    fn a_partition_is_loaded_from_one_node_s_file_into_another_s_arena() {
        assert!((4700..5300).contains(&later_keys_after_a_move("off")));
        assert_eq!(later_keys_after_a_move("everysec"), 7500);
    }

    fn later_keys_after_a_move(sync: &'static str) -> usize {
        let mut cluster = plan("8MiB").with_copies(1).with_sync(sync).launch();
        let mut client = cluster.client(1);
        let saved = set_all(&mut client, "old", 12_000, &VALUE);
        cluster.stop(&[3]);
        assert_eq!(client.run("SAVE"), ok());
        cluster.restart(3);
        cluster.await_settled(&[1, 2, 3]);
        let later = set_all(&mut client, "new", 7500, &VALUE);
        cluster.await_durable();
        cluster.kill(3);
        cluster.restart(3);
        cluster.await_whole();
        assert_holds(&cluster, &saved);
        cluster.assert_none_has_exited();
        count_holding(&mut client, &later, &VALUE)
    }

    #[test]
    fn two_nodes_that_die_and_return_apart_get_everything_back() {
        let mut cluster = plan("8MiB").launch();
        let keys = set_all(&mut cluster.client(3), "key", 8300, &VALUE);
        assert_eq!(cluster.client(3).run("SAVE"), ok());
        (1..=2).for_each(|node| cluster.nodes[node - 1].freeze());
        (1..=2).for_each(|node| cluster.kill(node));
        cluster.restart(1);
        eventually("node 1 has taken what it can", || {
            (used_by(&cluster, 1) > 5 * MIB).then_some(())
        });
        std::thread::sleep(Duration::from_secs(1));
        cluster.restart(2);
        cluster.await_whole();
        assert_holds(&cluster, &keys);
        cluster.assert_none_has_exited();
    }

    fn used_by(cluster: &Cluster, node: usize) -> u64 {
        cluster.client(node).info("arena_used_bytes")
    }

    #[test]
    fn five_nodes_that_stop_and_start_one_by_one_lose_nothing() {
        let mut cluster = plan("4MiB").with_size(5).launch();
        let keys = set_all(&mut cluster.client(1), "key", 7900, &VALUE);
        [5, 4, 3, 2, 1].into_iter().for_each(|node| cluster.stop(&[node]));
        [3, 4, 5].into_iter().for_each(|node| cluster.nodes[node - 1] = cluster.spawn_as(node));
        cluster.nodes[2].await_log("is serving");
        [2, 1].into_iter().for_each(|node| cluster.restart(node));
        cluster.await_whole();
        assert_holds(&cluster, &keys);
        cluster.assert_none_has_exited();
        assert!(cluster.nodes.iter().all(|node| !node.log().contains("are lost")));
    }

    #[test]
    fn survivors_keep_a_tenth_free_whatever_the_sizes_of_the_partitions() {
        let mut cluster = plan("32MiB").launch();
        let (mut client, value) = (cluster.client(1), vec![7; 500_000]);
        let keys = set_all(&mut client, "key", 66, &value);
        let before = used(&cluster);
        cluster.kill(3);
        cluster.await_settled(&[1, 2]);
        for node in 1..=2 {
            let used = used_by(&cluster, node);
            assert!(used > 32 * MIB * 85 / 100 && used <= before[node - 1].max(32 * MIB * 9 / 10));
        }
        assert_eq!(client.set("new", &value), ok());
        assert_eq!(count_holding(&mut client, &keys, &value), keys.len());
    }

    #[test]
    fn a_node_of_a_full_cluster_gets_all_its_copies_back() {
        let mut cluster = plan("4MiB").launch();
        let keys = fill(&mut cluster.client(1), "key", &VALUE);
        for signal in [Signal::KILL, Signal::TERM] {
            cluster.nodes[1].signal(signal);
            cluster.nodes[1].exit();
            cluster.restart(2);
            cluster.await_whole();
        }
        assert_holds(&cluster, &keys);
    }
}
