//! Saves that are cut short or find no disk, and what is told of lost writes.

use std::fs;

use rustix::process::Signal;

use crate::client::{bulk, ok};
use crate::harness::*;
use crate::snapshots::{files, snapshots};

mod host_only {
    use super::*;

    #[test]
    fn a_leader_that_stalls_during_a_save_does_not_hold_the_others_writes() {
        let cluster =
            Cluster::plan().with_settings("[limits]\ntimeout_ms = 10000").with_data_dirs().launch();
        let leader = cluster.leader();
        let (follower, process) = (leader % 3 + 1, &cluster.nodes[leader - 1]);
        let mut client = cluster.client(follower);
        assert!((0..200).all(|key| client.set(&format!("large{key}"), &[7; 100_000]) == ok()));
        assert_eq!(client.run("SET key old"), ok());
        let is_writing =
            || snapshots(&cluster.data_dir(follower)).iter().any(|path| path.extension().is_some());
        eventually("the leader is caught in a save", || {
            let number = client.info("rdb_saves");
            client.run("BGSAVE");
            while !is_writing() && client.info("rdb_saves") == number {}
            process.freeze();
            is_writing().then_some(()).or_else(|| (process.signal(Signal::CONT), None).1)
        });
        assert_eq!(client.run("SET key new"), ok());
        eventually("the unfinished file is gone", || (!is_writing()).then_some(()));
        process.signal(Signal::CONT);
        eventually("a save completes", || (client.run("SAVE") == ok()).then_some(()));
    }

    #[test]
    fn a_save_waits_for_the_successor_of_a_leader_that_has_stopped() {
        let mut cluster = Cluster::plan().with_data_dirs().launch();
        let leader = cluster.leader();
        cluster.stop(&[leader]);
        assert_eq!(cluster.client(leader % 3 + 1).run("SAVE"), ok());
    }

    #[test]
    fn a_stop_loses_nothing_if_one_of_two_copies_can_be_saved() {
        let mut cluster = Cluster::plan().with_data_dirs().launch();
        let (failing, aside) = (cluster.leader() % 3 + 1, cluster.data_dir(9));
        let keys = [1, 2, 3].map(|node| cluster.key_on(node, "key"));
        fs::rename(cluster.data_dir(failing), &aside).unwrap();
        cluster.stop(&[1, 2, 3]);
        fs::rename(&aside, cluster.data_dir(failing)).unwrap();
        cluster.start_all();
        assert!(keys.iter().all(|key| cluster.client(1).call(&["GET", key]) == bulk("value")));
    }

    #[test]
    fn only_a_fall_back_to_an_older_save_is_told_as_a_loss() {
        let mut cluster =
            Cluster::plan().with_copies(1).with_memory("2MiB").with_sync("off").launch();
        let mut client = cluster.client(1);
        // Too many to hand over, so that the nodes come back from different saves.
        assert!((0..4800).all(|key| client.set(&format!("key{key}"), &[7; 1000]) == ok()));
        (1..=3).for_each(|node| cluster.stop(&[node]));
        (2..=3).for_each(|node| cluster.nodes[node - 1] = cluster.spawn_as(node));
        cluster.nodes[1].await_log("is serving");
        cluster.restart(1);
        cluster.await_whole();
        let figures = |cluster: &Cluster| {
            ["partitions_rolled_back", "last_loss_timestamp_seconds"]
                .map(|field| cluster.client(1).info(field))
        };
        assert_eq!(figures(&cluster), [0, 0]);
        assert!(cluster.nodes.iter().all(|node| !node.log().contains("are lost")));

        cluster.nodes.iter().for_each(Process::freeze);
        (1..=3).for_each(|node| cluster.kill(node));
        cluster.start_all();
        cluster.nodes[0].await_log("Later writes to them, if any, are lost");
        let [rolled_back, at] = figures(&cluster);
        assert!(rolled_back == 1024 && at >= cluster.client(1).info("last_save_timestamp_seconds"));
    }

    #[test]
    fn a_directory_that_is_put_back_from_a_copy_is_refused_by_name() {
        let mut cluster = Cluster::plan().with_data_dirs().launch();
        cluster.kill(3);
        let copy = files(&cluster.data_dir(3));
        cluster.restart(3);
        cluster.await_settled(&[1, 2, 3]);
        cluster.kill(3);
        copy.iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
        let mut restored = cluster.spawn_as(3);
        assert!(!restored.exit().success() && restored.log().contains("it is an older copy"));

        fs::remove_dir_all(cluster.data_dir(3)).unwrap();
        cluster.restart(3);
        cluster.await_whole();
    }
}

mod namespaces_only {
    use super::*;

    fn set_all(cluster: &Cluster, byte: u8) {
        let mut client = cluster.client(1);
        assert!((0..3000).all(|key| client.set(&format!("key{key}"), &[byte; 1000]) == ok()));
    }

    #[test]
    #[ignore = "needs a mount namespace"]
    fn the_files_of_a_save_that_was_never_recorded_do_not_fill_the_disk() {
        let mut cluster = Cluster::plan().with_sync("off");
        let _disks = [1, 2, 3].map(|node| SmallDisk::mount(cluster.data_dir(node), 5_200_000));
        cluster.start_all();
        let save_and_cut = |cluster: &mut Cluster| {
            assert_eq!(cluster.client(1).run("SAVE"), ok());
            let is_pruned = |node| snapshots(&cluster.data_dir(node)).len() == 1;
            eventually("the old files are gone", || (1..=3).all(is_pruned).then_some(()));
            cluster.nodes.iter().for_each(Process::freeze);
            (1..=3).for_each(|node| cluster.kill(node));
        };
        set_all(&cluster, 1);
        save_and_cut(&mut cluster);
        let before: Vec<_> = (1..=3).flat_map(|node| files(&cluster.data_dir(node))).collect();
        cluster.start_all();
        save_and_cut(&mut cluster);
        // As if the power had gone after the files had got their names.
        before.iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());

        cluster.start_all();
        assert_eq!(snapshots(&cluster.data_dir(2)).len(), 2);
        set_all(&cluster, 2);
        assert_eq!(cluster.client(1).tell("SAVE; SAVE; SAVE"), "+OK; +OK; +OK");
        set_all(&cluster, 3);
        cluster.stop(&[1, 2, 3]);
        cluster.start_all();
        assert_eq!(cluster.client(2).run("GET key2999"), bulk([3; 1000]));
    }

    #[test]
    #[ignore = "needs a mount namespace"]
    fn a_stop_waits_for_the_disk_to_be_freed() {
        let mut cluster = Cluster::plan().with_size(1).with_copies(1).with_sync("off");
        let _disk = SmallDisk::mount(cluster.data_dir(1), 4 << 20);
        cluster.start_all();
        set_all(&cluster, 1);
        let ballast = cluster.data_dir(1).join("ballast");
        fs::write(&ballast, vec![0; 2 << 20]).unwrap();
        cluster.nodes[0].signal(Signal::TERM);
        cluster.nodes[0].await_log("Free some disk space");
        fs::remove_file(ballast).unwrap();
        assert!(cluster.nodes[0].exit().success());
        cluster.start_all();
        assert_eq!(cluster.client(1).run("GET key2999"), bulk([1; 1000]));
    }
}
