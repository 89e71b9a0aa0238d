//! The write-ahead log: what comes back after all nodes were killed, and disks that are damaged, slow or full.
//!
//! A killed process loses all that its log has not written, as in a power cut. `scripts/power-cut` cuts the power itself.

use std::fs;
use std::path::{Path, PathBuf};

use crate::client::{Client, Reply, bulk, ok};
use crate::harness::*;
use crate::load::*;
use crate::samples;
use crate::snapshots::{files, snapshots};

fn segments(directory: &Path) -> Vec<PathBuf> {
    let is_segment =
        |path: &PathBuf| path.file_name().unwrap().to_string_lossy().starts_with("wal-");
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let mut paths: Vec<_> = paths.filter(is_segment).collect();
    paths.sort();
    paths
}

/// None outlives another for long enough to notice.
fn kill_all(cluster: &mut Cluster) {
    cluster.nodes.iter().for_each(Process::freeze);
    cluster.all().into_iter().for_each(|node| cluster.kill(node));
}

#[test]
fn with_always_no_acknowledged_write_is_lost_when_all_nodes_die_and_a_disk_with_them() {
    let mut cluster = Cluster::plan().with_sync("always").launch();
    for lost_disk in [None, Some(2)] {
        let load = Load::start(&cluster);
        load.await_progress(&[1, 2, 3]);
        assert_eq!(cluster.client(3).run("MSET a 1 b 1 c 1 d 1"), ok());
        kill_all(&mut cluster);
        let check = load.stop();
        lost_disk.iter().for_each(|&node| fs::remove_dir_all(cluster.data_dir(node)).unwrap());
        cluster.start_all();
        check(&cluster, 2);
        assert_eq!(cluster.client(1).tell("EXISTS a b c d; FLUSHALL"), ":4; +OK");
        assert!(!cluster.nodes.iter().any(|node| node.log().contains("are lost")));
    }
}

mod host_only {
    use super::*;

    #[test]
    fn every_type_comes_back_from_the_log_and_from_a_save_with_the_log_after_it() {
        for (sync, copies) in [("everysec", 2), ("always", 2), ("everysec", 1)] {
            let mut cluster = Cluster::plan().with_copies(copies).with_sync(sync).launch();
            let (_redis, address) = cluster.start_redis(&[]);
            let mut theirs = Client::connect(&address).unwrap();
            let kinds = [("packed:", 10), ("paged:", 3000)];
            for client in [&mut cluster.client(1), &mut theirs] {
                assert_eq!(client.tell("SET flushed 1; FLUSHALL; SELECT 3; MSET x 1 y 2; FLUSHDB; SET y 3; SELECT 0"), ["+OK"; 7].join("; "));
                kinds.iter().for_each(|&(prefix, members)| samples::fill(client, prefix, members));
            }
            for round in 1..=3 {
                cluster.await_durable();
                kill_all(&mut cluster);
                cluster.start_all();
                let mut ours = cluster.client(round);
                let counts = "DBSIZE; SELECT 3; MGET x y; DBSIZE; SELECT 0";
                assert_eq!(ours.tell(counts), theirs.tell(counts), "{sync}, round {round}");
                for (prefix, _) in kinds {
                    assert!(
                        samples::contents(&mut ours, prefix)
                            == samples::contents(&mut theirs, prefix),
                        "{sync}, round {round}"
                    );
                }
                if round == 2 {
                    assert_eq!(ours.run("SAVE"), ok());
                }
                for (prefix, _) in kinds {
                    let writes = format!("HSET @hash a {round}; LPOP @list; SADD @set {round}x; ZPOPMIN @zset; XADD @stream 99999-{round} a b; APPEND @string a; RENAME @list @other; RENAME @other @list").replace('@', prefix);
                    assert_eq!(ours.tell(&writes), theirs.tell(&writes));
                }
            }
        }
    }

    #[test]
    fn two_of_three_nodes_come_back_with_every_write() {
        let mut cluster = Cluster::plan().with_sync("always").launch();
        prefill(&cluster, 2000);
        kill_all(&mut cluster);
        cluster.nodes = (1..=2).map(|node| cluster.spawn_as(node)).collect();
        cluster.await_ready();
        check_prefilled(&cluster, 2, 2000);
    }

    #[test]
    fn with_one_copy_a_dead_node_returns_from_its_log() {
        let mut cluster = Cluster::plan().with_copies(1).with_sync("always").launch();
        let key = cluster.key_on(3, "key");
        assert_eq!(cluster.client(1).set(&key, b"later"), ok());
        cluster.kill(3);
        cluster.nodes[0].await_log("node 3 was removed");
        cluster.restart(3);
        cluster.await_whole();
        assert_eq!(cluster.client(1).call(&["GET", &key]), bulk("later"));
    }

    #[test]
    fn saves_keep_the_log_short() {
        let mut cluster = Cluster::plan().with_memory("8MiB").with_data_dirs().launch();
        let mut client = cluster.client(1);
        for round in 0..100 {
            assert!((0..100).all(|key| client.set(&format!("key{key}"), &[round; 10_000]) == ok()));
        }
        let bytes = |node| -> u64 {
            let sizes = segments(&cluster.data_dir(node)).into_iter().flat_map(fs::metadata);
            sizes.map(|metadata| metadata.len()).sum()
        };
        eventually("the logs are short", || {
            (1..=3).all(|node| bytes(node) < 12 << 20).then_some(())
        });
        assert!(client.info("rdb_saves") > 0);
        cluster.await_durable();
        kill_all(&mut cluster);
        cluster.start_all();
        let mut client = cluster.client(2);
        assert!((0..100).all(|key| client.run(&format!("GET key{key}")) == bulk([99; 10_000])));
    }

    #[test]
    fn a_damaged_log_is_refused_by_name_and_left_as_it_is() {
        let mut cluster = Cluster::plan().with_sync("always").launch();
        prefill(&cluster, 1000);
        (0..5).for_each(|_| assert_eq!(cluster.client(1).run("MSET a 1 b 1 c 1 d 1"), ok()));
        kill_all(&mut cluster);
        let (directory, path) = (cluster.data_dir(3), segments(&cluster.data_dir(3)).remove(0));
        let original = fs::read(&path).unwrap();
        let mut flipped = original.clone();
        flipped[original.windows(9).position(|bytes| bytes == b"prefilled").unwrap()] ^= 1;
        for bytes in [flipped, fs::read(&segments(&cluster.data_dir(1))[0]).unwrap()] {
            fs::write(&path, bytes).unwrap();
            let (before, message) = (files(&directory), cluster.spawn_as(3).failure());
            assert!(message.contains(&format!("cannot use {}: ", path.display())), "{message}");
            assert!(files(&directory) == before);
        }
        fs::write(&path, original).unwrap();
        cluster.start_all();
        check_prefilled(&cluster, 3, 1000);
    }

    #[test]
    fn directories_that_are_copied_under_load_restore_as_one_state() {
        let mut cluster = Cluster::plan().with_sync("always").launch();
        let (mut client, keys) = (cluster.client(1), (0..40).map(|key| format!("key{key}")));
        let mut backup = Vec::new();
        for node in 1..=3 {
            for round in 0..5 {
                let pairs: String =
                    keys.clone().map(|key| format!(" {key} {node}{round}")).collect();
                assert_eq!(client.run(&format!("MSET{pairs}")), ok());
            }
            backup.extend(files(&cluster.data_dir(node)));
        }
        kill_all(&mut cluster);
        backup.iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
        cluster.start_all();
        let names: Vec<_> = keys.collect();
        assert_eq!(number_in(cluster.client(2).run(&format!("MGET {}", names.join(" ")))), 14);
    }

    #[test]
    fn the_log_is_turned_on_and_off_by_a_restart() {
        let mut cluster = Cluster::plan().with_sync("off").launch();
        let settings = "CONFIG GET appendonly; CONFIG GET appendfsync";
        assert_eq!(
            cluster.client(1).tell(settings),
            r#"["appendonly", "no"]; ["appendfsync", "everysec"]"#
        );
        assert_eq!(cluster.client(1).run("SET before 1"), ok());
        assert!(segments(&cluster.data_dir(1)).is_empty());
        cluster = cluster.with_sync("always");
        for node in 1..=3 {
            cluster.stop(&[node]);
            cluster.restart(node);
            cluster.await_whole();
            if node < 3 {
                cluster.nodes[0].await_log("is always, but another's is off");
                let refusal = cluster.client(1).tell("CONFIG SET appendfsync always");
                assert!(refusal.contains("Change `wal.sync` in every node's file"), "{refusal}");
            }
        }
        let mut client = cluster.client(1);
        assert_eq!(client.tell(settings), r#"["appendonly", "yes"]; ["appendfsync", "always"]"#);
        assert_eq!(client.info_text("wal_sync"), "always");
        eventually("a save covers the old writes", || {
            (client.info("partitions_unlogged") == 0).then_some(())
        });
        assert_eq!(client.run("SET after 1"), ok());
        kill_all(&mut cluster);
        cluster = cluster.with_sync("off").launch();
        assert_eq!(cluster.client(2).tell("EXISTS before after; SAVE"), ":2; +OK");
        assert!(!snapshots(&cluster.data_dir(2)).is_empty());
    }

    /// Each sync takes longer than an election may.
    #[test]
    fn slow_disks_elect_a_leader_and_replace_it() {
        let mut cluster = Cluster::plan().with_fault("slow-disk").with_data_dirs().launch();
        eventually("a write succeeds", || {
            (cluster.client(1).run("SET key 1") == ok()).then_some(())
        });
        let leader = cluster.leader();
        cluster.kill(leader);
        let others: Vec<_> = (1..=3).filter(|&node| node != leader).collect();
        cluster.await_members(&others);
        let mut client = cluster.client(others[0]);
        eventually("a write succeeds", || (client.run("SET other 1") == ok()).then_some(()));
        assert_eq!(client.run("GET key"), bulk("1"));
    }
}

mod namespaces_only {
    use super::*;

    #[test]
    #[ignore = "needs a mount namespace"]
    fn a_disk_for_two_and_a_half_snapshots_never_stays_full() {
        let mut cluster = Cluster::plan().with_size(1).with_copies(1).with_data_dirs();
        let _disk = SmallDisk::mount(cluster.data_dir(1), 25 << 20);
        cluster.start_all();
        let mut client = cluster.client(1);
        for (round, key) in (0..8).flat_map(|round| (0..1000).map(move |key| (round, key))) {
            eventually("the write is taken", || {
                (client.set(&format!("key{key}"), &[round; 10_000]) == ok()).then_some(())
            });
        }
        cluster.stop(&[1]);
        cluster.start_all();
        let mut client = cluster.client(1);
        assert!((0..1000).all(|key| client.run(&format!("GET key{key}")) == bulk([7; 10_000])));
    }

    #[test]
    #[ignore = "needs a mount namespace"]
    fn a_full_disk_refuses_writes_serves_reads_and_resumes_by_itself() {
        for sync in ["everysec", "always"] {
            let mut cluster = Cluster::plan().with_sync(sync);
            let ballast = cluster.data_dir(2).join("ballast");
            let _disk = SmallDisk::mount(cluster.data_dir(2), 32 << 20);
            cluster.start_all();
            let mut client = cluster.client(1);
            assert_eq!(client.run("SET early 1"), ok());
            cluster.await_durable();
            assert!(fs::write(&ballast, vec![0; 32 << 20]).is_err());
            let mut replies = (0..3000).map(|key| client.set(&format!("key{key}"), &[7; 10_000]));
            let count = replies.position(|reply| reply != ok()).expect("the disk fills up");
            let refusal = eventually("writes are refused", || {
                Some(client.run("SET refused 1")).filter(|reply| reply.code() == Some("MISCONF"))
            });
            assert!(
                matches!(&refusal, Reply::Error(text) if text.contains("node 2")),
                "{refusal:?}"
            );
            for node in 1..=3 {
                assert_eq!(cluster.client(node).run("GET early"), bulk("1"));
            }
            cluster.nodes[1].await_log("No space left");
            eventually("all know of it", || {
                (client.info_text("wal_failing_ids") == "2").then_some(())
            });
            assert!(cluster.client(2).info("wal_errors") > 0);
            assert!(cluster.http(1, "/metrics").contains("locokv_wal_failing_nodes 1"));

            fs::remove_file(&ballast).unwrap();
            eventually("writes resume", || (client.run("SET late 1") == ok()).then_some(()));
            cluster.await_durable();
            kill_all(&mut cluster);
            fs::remove_dir_all(cluster.data_dir(1)).unwrap();
            cluster.start_all();
            let mut client = cluster.client(3);
            assert_eq!(client.tell("EXISTS early late"), ":2");
            assert!(
                (0..count).all(|key| client.run(&format!("GET key{key}")) == bulk([7; 10_000]))
            );
        }
    }
}
