//! Saving, stopping and starting again, and directories that are not what they should be.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use crate::client::{Client, Reply, bulk, ok};
use crate::harness::*;
use crate::load::*;
use crate::samples;

pub fn files(directory: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    paths.filter_map(|path| Some((path.clone(), fs::read(path).ok()?))).collect()
}

pub fn snapshots(directory: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    paths
        .filter(|path| path.file_name().unwrap().to_string_lossy().starts_with("snapshot-"))
        .collect()
}

fn stop_and_start(copies: u64, order: &[&[usize]]) {
    ["off", "everysec"].into_iter().for_each(|sync| stop_and_start_with(sync, copies, order));
}

fn stop_and_start_with(sync: &'static str, copies: u64, order: &[&[usize]]) {
    let mut cluster = Cluster::plan().with_copies(copies).with_sync(sync).launch();
    prefill(&cluster, scaled(10_000));
    let load = Load::start(&cluster);
    load.await_progress(&[1, 2, 3]);
    order.iter().for_each(|nodes| cluster.stop(nodes));
    let check = load.stop();
    cluster.start_all();
    check(&cluster, 1);
    check_prefilled(&cluster, 3, scaled(10_000));
}

#[test]
fn stopping_all_nodes_together_loses_no_acknowledged_write() {
    stop_and_start(2, &[&[1, 2, 3]]);
}

#[test]
fn stopping_them_one_after_another_loses_none_either() {
    stop_and_start(2, &[&[2], &[1], &[3]]);
}

mod host_only {
    use super::*;

    /// `tests/formats` has the directories of a cluster for each format that has been released.
    #[test]
    fn directories_of_each_format_open_whole() {
        for format in 1..=2 {
            assert_eq!(
                open_format(format).client(1).tell(
                    "DBSIZE; MGET a b c d e f; OBJECT ENCODING f; SELECT 15; GET a; PEXPIRETIME a"
                ),
                r#":6; ["1", "2", "3", "4", "", "67"]; "raw"; +OK; "other"; :4000000000000"#
            );
        }
    }

    /// These have packed values, and values with tiny pages. They must also take further writes. The last
    /// has a log, in which each was written again.
    #[test]
    fn directories_with_every_type_open_whole() {
        (3..=5).for_each(check_every_type);
    }

    fn check_every_type(format: u32) {
        let cluster = open_format(format);
        let (_redis, address) = cluster.start_redis(&[]);
        let (mut ours, mut theirs) = (cluster.client(1), Client::connect(&address).unwrap());
        for (prefix, members) in [("packed:", 10), ("paged:", 30)] {
            samples::fill(&mut theirs, prefix, members);
            assert_eq!(
                samples::contents(&mut ours, prefix),
                samples::contents(&mut theirs, prefix)
            );
            let writes = "HSET @hash a b; LPUSH @list a; SADD @set a; ZADD @zset 9 a; XADD @stream 99-1 a b; APPEND @string a".replace('@', prefix);
            assert_eq!(ours.tell(&writes), theirs.tell(&writes));
            assert_eq!(
                samples::contents(&mut ours, prefix),
                samples::contents(&mut theirs, prefix)
            );
        }
    }

    #[test]
    fn a_directory_with_sets_and_lists_of_integers_opens_whole() {
        let cluster = open_format(4);
        let (mut client, numbers) = (cluster.client(1), samples::integers());
        let elements = numbers.iter().map(String::as_str).chain(["text"]);
        assert_eq!(
            client.run("LRANGE integers:list 0 -1").parts(),
            Vec::from_iter(elements.map(bulk))
        );
        assert_eq!(
            client.run("SMEMBERS integers:set").parts(),
            Vec::from_iter(numbers[..500].iter().map(bulk))
        );
    }

    fn open_format(format: u32) -> Cluster {
        let cluster = Cluster::plan().with_data_dirs();
        for node in 1..=3 {
            fs::create_dir(cluster.data_dir(node)).unwrap();
            for (path, bytes) in files(Path::new(&format!(
                "{}/tests/formats/{format}/node{node}",
                env!("CARGO_MANIFEST_DIR")
            ))) {
                fs::write(cluster.data_dir(node).join(path.file_name().unwrap()), bytes).unwrap();
            }
        }
        cluster.launch()
    }

    #[test]
    fn with_one_copy_stopping_loses_nothing() {
        stop_and_start(1, &[&[1, 2, 3]]);
        stop_and_start(1, &[&[3], &[1], &[2]]);
    }

    #[test]
    fn a_node_whose_only_copies_fit_nowhere_else_is_saved_before_it_stops() {
        let mut cluster =
            Cluster::plan().with_copies(1).with_memory("2MiB").with_data_dirs().launch();
        let (mut client, value) = (cluster.client(1), [7; 1000]);
        let names = || (0..4800).map(|key| format!("key{key}"));
        assert!(names().all(|key| client.set(&key, &value) == ok()));
        cluster.stop(&[3]);
        assert!(client.info("partitions_down") > 0);
        cluster.restart(3);
        cluster.await_whole();
        assert!(names().all(|key| client.call(&["GET", &key]) == bulk(value)));
    }

    #[test]
    fn after_a_clean_stop_two_nodes_serve_every_key_even_with_no_room_for_second_copies() {
        let mut cluster = Cluster::plan().with_memory("4MiB").with_data_dirs().launch();
        let (mut client, value) = (cluster.client(1), [7; 1000]);
        let names = || (0..4500).map(|key| format!("key{key}"));
        assert!(names().all(|key| client.set(&key, &value) == ok()));
        cluster.stop(&[1, 2, 3]);
        cluster.nodes = (1..=2).map(|node| cluster.spawn_as(node)).collect();
        cluster.await_ready();
        let mut client = cluster.client(2);
        assert!(names().all(|key| client.call(&["GET", &key]) == bulk(value)));
    }

    #[test]
    fn a_directory_that_no_majority_vouches_for_is_used_only_on_request() {
        let mut cluster = Cluster::plan().with_data_dirs().launch();
        assert_eq!(cluster.client(1).run("SET key old"), ok());
        assert_eq!(cluster.client(1).run("SAVE"), ok());
        cluster.kill(3);
        cluster.await_members(&[1, 2]);
        cluster.restart(3);
        cluster.stop(&[3]);
        assert_eq!(
            cluster.client(1).pipeline([&["SET", "key", "new"][..], &["SAVE"], &["SAVE"]]),
            [ok(), ok(), ok()]
        );
        cluster.stop(&[1, 2]);
        let aside = cluster.data_dir(9);
        fs::rename(cluster.data_dir(1), &aside).unwrap();
        fs::remove_dir_all(cluster.data_dir(2)).unwrap();

        cluster.nodes = (1..=3).map(|node| cluster.spawn_as(node)).collect();
        let consent = cluster.data_dir(3).join("start-over");
        cluster.nodes[2].await_log(&format!("create the file {}", consent.display()));
        assert!(cluster.http(3, "/readyz").starts_with("HTTP/1.1 503"));
        fs::write(&consent, "").unwrap();
        cluster.await_whole();
        assert_ne!(cluster.client(1).run("GET key"), bulk("new"));

        // The newer directory is not given up for the older one.
        cluster.kill(1);
        let config = cluster
            .config(1)
            .replace(cluster.data_dir(1).to_str().unwrap(), aside.to_str().unwrap());
        let before = snapshots(&aside);
        assert!(
            cluster.spawn(&config).failure().contains("is newer than")
                && snapshots(&aside) == before
        );
    }

    #[test]
    fn starting_over_warns_of_lost_writes_even_after_a_clean_stop() {
        let mut cluster = Cluster::plan().with_data_dirs().launch();
        assert_eq!(cluster.client(1).run("SAVE"), ok());
        cluster.stop(&[1, 2, 3]);
        (1..=2).for_each(|node| fs::remove_dir_all(cluster.data_dir(node)).unwrap());
        fs::write(cluster.data_dir(3).join("start-over"), "").unwrap();
        cluster.start_all();
        cluster.nodes[2].await_log("Later writes to them, if any, are lost");
        assert!(!cluster.nodes.iter().any(|node| node.log().contains("has all their writes")));
    }

    #[test]
    fn a_stop_that_cannot_save_is_a_failure() {
        let mut cluster = Cluster::plan().with_sync("off").launch();
        (1..=2).for_each(|node| cluster.kill(node));
        cluster.nodes[2].signal(rustix::process::Signal::TERM);
        assert!(
            !cluster.nodes[2].exit().success() && cluster.nodes[2].log().contains("and no save")
        );
    }

    #[test]
    fn a_save_under_load_is_one_cut_and_is_what_comes_back_after_a_power_cut() {
        let mut cluster = Cluster::plan().with_sync("off").launch();
        let (load, mut client) = (Load::start(&cluster), cluster.client(2));
        load.await_progress(&[1, 2, 3]);
        assert_eq!(
            client.pipeline([&["MSET", "kept", "1", "deleted", "1"][..], &["SAVE"]]),
            [ok(), ok()]
        );
        // Node 3 sleeps through the second save, with the file of the first.
        cluster.kill(3);
        cluster.await_members(&[1, 2]);
        assert_eq!(client.run("DEL deleted"), Reply::Integer(1));
        assert_eq!(client.run("BGSAVE"), Reply::Status("Background saving started".into()));
        eventually("the save ends", || (client.info("rdb_saves") == 2).then_some(()));
        assert_eq!(
            client.run("LASTSAVE"),
            Reply::Integer(client.info("last_save_timestamp_seconds") as i64)
        );
        assert_eq!(client.run("MSET kept 2 unsaved 1"), ok());
        (1..=2).for_each(|node| {
            assert_eq!(
                load.take_errors(node)
                    .0
                    .iter()
                    .filter(|error| !error.starts_with("INDOUBT"))
                    .count(),
                0
            )
        });
        drop(load);
        (1..=2).for_each(|node| cluster.kill(node));
        assert_eq!(snapshots(&cluster.data_dir(3)).len(), 1);

        cluster.start_all();
        let mut client = cluster.client(3);
        assert_eq!(
            client.run("MGET kept deleted unsaved"),
            Reply::Array(vec![bulk("1"), Reply::Nil, Reply::Nil])
        );
        assert!((0..6).all(|id| number_in(
            client.run(&format!("MGET group:{id}:0 group:{id}:1 group:{id}:2 group:{id}:5"))
        ) > 0));
        eventually("the old file is gone", || {
            snapshots(&cluster.data_dir(3)).is_empty().then_some(())
        });
    }

    #[test]
    fn a_kill_during_a_save_keeps_the_one_before() {
        let mut cluster = Cluster::plan().with_sync("off").launch();
        let mut client = cluster.client(1);
        assert!((0..200).all(|key| client.set(&format!("large{key}"), &[7; 100_000]) == ok()));
        let is_writing = |cluster: &Cluster| {
            snapshots(&cluster.data_dir(2)).iter().any(|path| path.extension().is_some())
        };
        // Until node 2 is caught with its file half written.
        let saved = (0..).find(|round: &u32| {
            let number = client.info("rdb_saves");
            assert_eq!(
                client.pipeline([
                    &["SET", "key", &round.to_string()][..],
                    &["SAVE"],
                    &["SET", "key", "unsaved"]
                ]),
                [ok(), ok(), ok()]
            );
            eventually("a save starts", || client.run("BGSAVE").code().is_none().then_some(()));
            while !is_writing(&cluster) && client.info("rdb_saves") < number + 2 {}
            cluster.nodes[1].freeze();
            is_writing(&cluster)
                || (cluster.nodes[1].signal(rustix::process::Signal::CONT), false).1
        });
        [2, 1, 3].into_iter().for_each(|node| cluster.kill(node));
        cluster.start_all();
        assert_eq!(cluster.client(2).run("GET key"), bulk(saved.unwrap().to_string()));
        assert_eq!(cluster.client(2).run("DBSIZE"), Reply::Integer(201));
        assert!(!is_writing(&cluster));
    }

    #[test]
    fn with_one_copy_a_dead_node_returns_from_its_snapshot() {
        let mut cluster = Cluster::plan().with_copies(1).with_sync("off").launch();
        let (lost, kept, mut client) =
            (cluster.key_on(3, "key"), cluster.key_on(2, "key"), cluster.client(1));
        assert_eq!(
            client.pipeline([&["SAVE"][..], &["MSET", &lost, "later", &kept, "later"]]),
            [ok(), ok()]
        );
        cluster.kill(3);
        cluster.nodes[0].await_log("node 3 was removed");
        assert_eq!(
            client.run("SAVE"),
            Reply::Error("CLUSTERDOWN cannot save: node 3 is unreachable".into())
        );
        cluster.restart(3);
        cluster.await_whole();
        assert_eq!(
            client.call(&["MGET", &lost, &kept]),
            Reply::Array(vec![bulk("value"), bulk("later")])
        );
        assert_eq!(client.info("partitions_reloaded"), 341);
        cluster.nodes[0].await_log("Later writes to them, if any, are lost");
    }

    #[test]
    fn a_directory_that_is_damaged_or_foreign_is_refused_by_name_and_an_empty_one_serves() {
        let [mut cluster, mut other] = [(); 2].map(|()| Cluster::plan().with_data_dirs().launch());
        prefill(&cluster, 1000);
        [&mut cluster, &mut other].into_iter().for_each(|cluster| cluster.stop(&[1, 2, 3]));
        let directory = cluster.data_dir(3);
        let (snapshot, membership) =
            (snapshots(&directory).remove(0), directory.join("membership"));
        let foreign = snapshots(&other.data_dir(3)).remove(0);
        let flipped = |path: &Path| {
            fs::read(path)
                .unwrap()
                .iter()
                .enumerate()
                .map(|(at, byte)| byte ^ u8::from(at == 700))
                .collect()
        };
        for (path, bytes, problem) in [
            (&snapshot, Some(fs::read(&snapshot).unwrap()[..700].to_vec()), "it is truncated"),
            (&snapshot, Some(flipped(&snapshot)), "corrupt"),
            (&snapshot, None, "No such file"),
            (&snapshot, Some(fs::read(&foreign).unwrap()), "another cluster"),
            (
                &directory.join(foreign.file_name().unwrap()),
                Some(fs::read(&foreign).unwrap()),
                "another cluster",
            ),
            (
                &snapshot,
                Some(fs::read(&snapshots(&cluster.data_dir(1))[0]).unwrap()),
                "written by node 1",
            ),
            (&membership, Some(flipped(&membership)), "truncated or corrupt"),
            (
                &membership,
                Some(fs::read(cluster.data_dir(1).join("membership")).unwrap()),
                "belongs to node 1",
            ),
        ] {
            let put = |bytes: Option<Vec<u8>>| {
                bytes.map_or_else(|| fs::remove_file(path), |bytes| fs::write(path, bytes)).unwrap()
            };
            let original = fs::read(path).ok();
            put(bytes);
            let (before, message) = (files(&directory), cluster.spawn_as(3).failure());
            assert!(
                message.contains(&format!("cannot use {}: ", path.display()))
                    && message.contains(problem),
                "{message}"
            );
            assert!(files(&directory) == before);
            put(original);
        }

        // A whole directory of another cluster with the same name and secret.
        cluster.nodes = (1..=2).map(|node| cluster.spawn_as(node)).collect();
        let config = cluster
            .config(3)
            .replace(directory.to_str().unwrap(), other.data_dir(3).to_str().unwrap());
        let (before, message) = (files(&other.data_dir(3)), cluster.spawn(&config).failure());
        assert!(
            message.contains(other.data_dir(3).to_str().unwrap())
                && message.contains("different clusters"),
            "{message}"
        );
        assert!(files(&other.data_dir(3)) == before);

        fs::remove_dir_all(&directory).unwrap();
        cluster.nodes.push(cluster.spawn_as(3));
        cluster.await_ready();
        cluster.await_whole();
        check_prefilled(&cluster, 3, 1000);
        // It has a vote again.
        cluster.kill(1);
        cluster.await_members(&[2, 3]);
    }

    #[test]
    fn a_lone_node_saves_on_schedule_and_loads_into_another_arena() {
        let cluster = Cluster::plan();
        let config = |memory: &str| {
            let (address, directory) = (cluster.address(1), cluster.data_dir(1));
            format!(
                "[node]\nresp = {address:?}\nmemory = {memory:?}\ndata_dir = {directory:?}\n[snapshots]\nevery_seconds = 1"
            )
        };
        let (node, mut client) = (cluster.spawn(&config("8MiB")), cluster.client(1));
        node.await_log("is serving");
        assert_eq!(client.run("CONFIG GET save"), Reply::Array(vec![bulk("save"), bulk("1 1")]));
        assert_eq!(client.set("key", &[7; 2 << 20]), ok());
        eventually("it is saved", || {
            (client.info("rdb_changes_since_last_save") == 0).then_some(())
        });
        drop(node);
        let cramped = cluster.spawn(&config("1MiB"));
        cramped.await_log("no node has room for them");
        drop(cramped);
        cluster.spawn(&config("3MiB")).await_log("loaded 1 keys");
    }

    #[test]
    fn a_failed_save_shows_until_another_leader_has_made_one() {
        let cluster = Cluster::plan().with_data_dirs().launch();
        let leader = cluster.leader();
        let (other, aside) = (leader % 3 + 1, cluster.data_dir(9));
        let mut client = cluster.client(other);
        fs::rename(cluster.data_dir(other), &aside).unwrap();
        assert_eq!(client.run("SAVE").code(), Some("ERR"));
        fs::rename(&aside, cluster.data_dir(other)).unwrap();
        eventually("it shows", || (client.info("last_save_failed") == 1).then_some(()));
        cluster.nodes[leader - 1].freeze();
        let leads = |node: usize| node != leader && cluster.client(node).info("leader") == 1;
        eventually("another leads", || (1..=3).any(leads).then_some(()));
        cluster.nodes[leader - 1].signal(rustix::process::Signal::CONT);
        cluster.await_whole();
        eventually("a save completes", || (client.run("SAVE") == ok()).then_some(()));
        eventually("it no longer shows", || (client.info("last_save_failed") == 0).then_some(()));
    }

    #[test]
    fn a_start_removes_its_own_drafts_and_unused_consent_and_nothing_else() {
        let mut cluster = Cluster::plan().with_data_dirs();
        let files =
            ["snapshot-000009-7ef5db57377229cb.partial", "start-over", "backup.tar.partial"]
                .map(|name| cluster.data_dir(1).join(name));
        fs::create_dir(cluster.data_dir(1)).unwrap();
        files.iter().for_each(|path| fs::write(path, "").unwrap());
        cluster.start_all();
        eventually("the consent is gone", || (!files[1].exists()).then_some(()));
        assert_eq!(files.map(|path| path.exists()), [false, false, true]);
    }

    #[test]
    fn a_save_needs_a_directory_on_every_node() {
        let cluster = Cluster::start();
        let refusal =
            Reply::Error("ERR cannot save: node 1 has no `data_dir`. Give every node one".into());
        assert_eq!(cluster.client(2).pipeline([["SAVE"], ["BGSAVE"]]), [refusal.clone(), refusal]);
    }
}

mod namespaces_only {
    use super::*;

    #[test]
    #[ignore = "needs a mount namespace"]
    fn a_full_disk_fails_a_save_and_keeps_the_one_before() {
        let mut cluster = Cluster::plan().with_sync("off");
        let directory = cluster.data_dir(2);
        let _disk = SmallDisk::mount(directory.clone(), 1 << 20);
        cluster.start_all();
        let mut client = cluster.client(1);
        assert_eq!(client.pipeline([&["SET", "key", "saved"][..], &["SAVE"]]), [ok(), ok()]);
        assert!((0..30).all(|key| client.set(&format!("large{key}"), &[7; 200_000]) == ok()));
        let Reply::Error(error) = client.run("SAVE") else { panic!("the save succeeded") };
        assert!(error.contains("node 2 cannot write its snapshot: No space left"), "{error}");
        eventually("all know of it", || (client.info("last_save_failed") == 1).then_some(()));

        // With no room even for its membership state, the node serves and follows the others.
        assert!(std::fs::write(directory.join("ballast"), vec![0; 1 << 20]).is_err());
        cluster.kill(3);
        cluster.restart(3);
        cluster.await_whole();
        assert_eq!(cluster.client(2).run("SET key unsaved"), ok());
        (1..=3).for_each(|node| cluster.kill(node));
        std::fs::remove_file(directory.join("ballast")).unwrap();
        cluster.start_all();
        assert_eq!(
            cluster.client(2).run("MGET key large0"),
            Reply::Array(vec![bulk("saved"), Reply::Nil])
        );
    }
}
