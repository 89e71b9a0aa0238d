//! Nodes that are alive and out of touch, on TCP between network namespaces.

mod namespaces_only {
    use std::process::Command;
    use std::thread::sleep;
    use std::time::Duration;

    use rustix::process::Signal;

    use crate::client::{bulk, ok};
    use crate::harness::*;
    use crate::load::{Load, check_prefilled, prefill};

    const KEYS: usize = 2000;

    /// The nodes' packet filters. The namespaces outlive a test, so its rules go when this is dropped.
    struct Firewall;

    impl Firewall {
        /// Drops what `node` gets from `peers`, or sends to them. Its clients still reach it.
        fn cut(&self, node: usize, peers: &[usize], hooks: &[&str]) {
            for hook in hooks {
                let field = if *hook == "input" { "saddr" } else { "daddr" };
                let rule = format!("ip {field} {} drop", addresses(peers));
                let chain = format!("type filter hook {hook} priority 0; {rule};");
                nft(node, &format!("table ip cut {{ chain {hook} {{ {chain} }}; }}"));
            }
        }

        /// Resets the connections between `node` and `peers`, and refuses new ones as a closed port does.
        fn reject(&self, node: usize, peers: &[usize]) {
            let peers = addresses(peers);
            let rule = format!("ip daddr {peers} meta l4proto tcp reject with tcp reset");
            let chain = format!("type filter hook output priority 0; {rule};");
            nft(node, &format!("table ip reject_peers {{ chain output {{ {chain} }}; }}"));
        }

        fn heal(&self) {
            (1..=5).for_each(|node| nft(node, "flush ruleset"));
        }
    }

    impl Drop for Firewall {
        fn drop(&mut self) {
            self.heal();
        }
    }

    fn addresses(nodes: &[usize]) -> String {
        let addresses: Vec<_> = nodes.iter().map(|node| format!("192.0.2.{node}")).collect();
        format!("{{ {} }}", addresses.join(", "))
    }

    fn nft(node: usize, rules: &str) {
        let status = Command::new("ip")
            .args(["netns", "exec", &format!("node{node}"), "nft", rules])
            .status();
        assert!(status.unwrap().success());
    }

    /// A key that lives on `victim`, and one that does not.
    fn keys_for(cluster: &Cluster, victim: usize) -> [String; 2] {
        [victim, victim % 3 + 1].map(|node| cluster.key_on(node, &format!("deposed{victim}-")))
    }

    /// `victim` is sent a read and a write of each of `keys`, both before the others
    /// go on without it and after. None may get an old value, and no write may land afterwards.
    fn check_removed_node(
        cluster: &Cluster,
        load: &Load,
        (victim, keys): (usize, [String; 2]),
        silence: impl Fn(),
        let_run: impl Fn(),
        heal: impl Fn(),
    ) {
        let survivors: Vec<_> = (1..=3).filter(|&node| node != victim).collect();
        let mut early = keys.each_ref().map(|_| cluster.client(victim));
        let mut late = keys.each_ref().map(|_| cluster.client(victim));
        early.iter_mut().chain(&mut late).for_each(|client| drop(client.run("PING")));
        load.await_progress(&[1, 2, 3]);
        silence();
        for (client, key) in early.iter_mut().zip(&keys) {
            client.send(format!("SET {key} early\r\n").as_bytes());
        }
        cluster.await_members(&survivors);
        load.await_progress(&survivors);
        let mut survivor = cluster.client(survivors[0]);
        for (client, key) in late.iter_mut().zip(&keys) {
            assert_eq!(survivor.set(key, b"newer"), ok());
            client.send(format!("GET {key}\r\n").as_bytes());
        }
        let_run();
        let read = late.each_mut().map(|client| client.receive());
        // A paused node reads the requests only once it runs again, and may then serve both, in either order.
        let written = early.each_mut().map(|client| client.receive());
        for (read, written) in read.iter().zip(&written) {
            let is_current = *read == bulk("newer") || (*read == bulk("early") && *written == ok());
            let is_refused = matches!(read.code(), Some("CLUSTERDOWN" | "TRYAGAIN"));
            assert!(is_current || is_refused, "{read:?} beside {written:?}");
        }
        heal();
        cluster.await_whole();
        load.await_progress(&[victim]);
        for (key, written) in keys.iter().zip(written) {
            let expected = if written == ok() { "early" } else { "newer" };
            assert_eq!(
                cluster.client(victim).call(&["GET", key]),
                bulk(expected),
                "after {written:?}"
            );
        }
    }

    #[test]
    #[ignore = "needs network namespaces"]
    fn a_node_that_is_paused_past_its_lease_answers_nothing_stale_and_rejoins() {
        let cluster = Cluster::start();
        let leader = cluster.leader();
        let (node, victim) = (&cluster.nodes[leader - 1], (leader, keys_for(&cluster, leader)));
        let load = Load::start(&cluster);
        check_removed_node(
            &cluster,
            &load,
            victim,
            || node.freeze(),
            || node.signal(Signal::CONT),
            || {},
        );
        load.stop()(&cluster, leader);
    }

    #[test]
    #[ignore = "needs network namespaces"]
    fn a_node_that_is_cut_off_either_way_answers_nothing_stale_and_rejoins() {
        let (cluster, firewall) = (Cluster::start(), Firewall);
        let keys = [1, 2, 3].map(|victim| keys_for(&cluster, victim));
        let load = Load::start(&cluster);
        for (victim, hooks) in [(1, &["input", "output"][..]), (2, &["input"]), (3, &["output"])] {
            let others: Vec<_> = (1..=3).filter(|&node| node != victim).collect();
            let is_minority = || {
                let refusal = cluster.client(victim).run("GET absent");
                assert_eq!(refusal.code(), Some("CLUSTERDOWN"));
                assert!(cluster.http(victim, "/readyz").starts_with("HTTP/1.1 503"));
            };
            check_removed_node(
                &cluster,
                &load,
                (victim, keys[victim - 1].clone()),
                || firewall.cut(victim, &others, hooks),
                is_minority,
                || firewall.heal(),
            );
        }
        load.stop()(&cluster, 1);
    }

    /// It can still send, so whatever it proposes reaches the others, and the next leader commits it.
    #[test]
    #[ignore = "needs network namespaces"]
    fn a_leader_that_stops_hearing_one_peer_after_the_other_removes_neither() {
        const LEASE: Duration = Duration::from_secs(3);
        let (cluster, firewall) = (Cluster::plan().with_lease(LEASE).launch(), Firewall);
        let (load, leader) = (Load::start(&cluster), cluster.leader());
        let others: Vec<_> = (1..=3).filter(|&node| node != leader).collect();
        load.await_progress(&[1, 2, 3]);
        firewall.cut(leader, &others[..1], &["input"]);
        sleep(LEASE / 3);
        firewall.cut(leader, &others[1..], &["input"]);
        for &node in &others {
            let process = &cluster.nodes[node - 1];
            process.await_log(&format!("node {leader} was removed"));
            assert_eq!(process.log().matches("was removed").count(), 1);
        }
        cluster.await_members(&others);
        load.await_progress(&others);
        load.stop()(&cluster, others[0]);
    }

    /// Five nodes with some keys, their leader and its followers.
    fn five_nodes() -> (Cluster, usize, Vec<usize>) {
        let cluster = Cluster::plan().with_size(5).launch();
        prefill(&cluster, KEYS);
        let leader = cluster.leader();
        (cluster, leader, (1..=5).filter(|&node| node != leader).collect())
    }

    /// After `fault`, the four nodes other than `faulty` must go on with every key.
    fn only_one_is_removed(cluster: &Cluster, faulty: usize, fault: impl Fn(&Firewall)) {
        let (others, firewall): (Vec<_>, _) =
            ((1..=5).filter(|&node| node != faulty).collect(), Firewall);
        fault(&firewall);
        cluster.await_members(&others);
        check_prefilled(cluster, others[3], KEYS);
        firewall.heal();
        cluster.await_whole();
        check_prefilled(cluster, faulty, KEYS);
    }

    #[test]
    #[ignore = "needs network namespaces"]
    fn a_follower_that_reaches_only_the_leader_is_removed() {
        let (cluster, _, followers) = five_nodes();
        only_one_is_removed(&cluster, followers[0], |firewall| {
            firewall.cut(followers[0], &followers[1..], &["input"])
        });
    }

    #[test]
    #[ignore = "needs network namespaces"]
    fn a_leader_that_loses_two_of_four_peers_is_removed_in_their_place() {
        let (cluster, leader, followers) = five_nodes();
        only_one_is_removed(&cluster, leader, |firewall| {
            firewall.cut(leader, &followers[2..], &["input"])
        });
    }

    #[test]
    #[ignore = "needs network namespaces"]
    fn a_leader_that_is_refused_by_a_firewall_does_not_take_its_peers_for_dead() {
        let (cluster, leader, followers) = five_nodes();
        only_one_is_removed(&cluster, leader, |firewall| firewall.reject(leader, &followers[2..]));
    }

    #[test]
    #[ignore = "needs network namespaces"]
    fn a_removed_node_does_not_succeed_the_leader_and_displace_a_member() {
        let ((mut cluster, leader, followers), firewall) = (five_nodes(), Firewall);
        let (removed, members) = (followers[0], &followers[1..]);
        members[1..].iter().for_each(|&member| firewall.cut(member, &[removed], &["input"]));
        cluster.await_members(&[members, &[leader]].concat());
        // Now it lacks one link only, and would win on its id.
        nft(members[1], "flush ruleset");
        let mut client = cluster.client(members[1]);
        eventually("the link is back", || {
            client.info_text(&format!("node{removed}")).contains("joining").then_some(())
        });
        cluster.kill(leader);
        cluster.await_members(members);
        check_prefilled(&cluster, members[2], KEYS);
    }

    #[test]
    #[ignore = "needs network namespaces"]
    fn of_two_nodes_that_cannot_hear_each_other_one_stays_out() {
        let (cluster, firewall) = (Cluster::start(), Firewall);
        let load = Load::start(&cluster);
        load.await_progress(&[1, 2, 3]);
        firewall.cut(1, &[2], &["input"]);
        let mut third = cluster.client(3);
        eventually("one is removed", || {
            (third.info("members") == 2 && third.info("partitions_short") == 0).then_some(())
        });
        let epoch = third.info("epoch");
        sleep(Duration::from_secs(2));
        load.await_progress(&[3]);
        assert_eq!(third.info("epoch"), epoch);
        firewall.heal();
        cluster.await_whole();
        load.stop()(&cluster, 2);
    }

    #[test]
    #[ignore = "needs network namespaces"]
    fn a_removed_node_with_the_only_copy_hands_it_over_before_it_stops() {
        let mut cluster = Cluster::plan().with_copies(1).launch();
        let key = cluster.key_on(3, "key");
        cluster.nodes[2].freeze();
        cluster.nodes[0].await_log("node 3 was removed");
        [Signal::TERM, Signal::CONT].into_iter().for_each(|signal| cluster.nodes[2].signal(signal));
        assert!(cluster.nodes[2].exit().success());
        assert_eq!(cluster.client(1).call(&["GET", &key]), bulk("value"));
    }
}
