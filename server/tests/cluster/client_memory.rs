//! The memory of all clients together: what passes `limits.client_memory` is refused, and no node exits.

mod host_only {
    use std::process::Command;

    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use crate::client::{Client, Reply, bulk, encode, ok};
    use crate::harness::*;

    const MIB: usize = 1 << 20;

    /// One node with two workers, under a limit of `prlimit`'s if one is given.
    fn lone_node(limit: Option<&str>, settings: &str) -> (Cluster, Process) {
        let cluster = Cluster::plan();
        let config = format!("[node]\nresp = '{}'\nthreads = 2\n{settings}", cluster.address(1));
        let mut server = Command::new("prlimit");
        server.args(limit).args([SERVER, "--config"]).arg(cluster.write(&config));
        let node = Process::spawn(&mut server);
        node.await_log("is serving");
        (cluster, node)
    }

    fn with_16_mib() -> (Cluster, Process) {
        lone_node(None, "memory = '128MiB'\n[limits]\nclient_memory = '16MiB'")
    }

    fn is_refusal(reply: &Reply) -> bool {
        reply.code() == Some("OOM") && reply.text().contains("(limits.client_memory)")
    }

    #[track_caller]
    fn assert_refused(reply: Reply) {
        assert!(is_refusal(&reply), "{:.200}", format!("{reply:?}"));
    }

    fn mset(client: &mut Client, count: usize, value: &[u8]) -> Reply {
        client.send(format!("*{}\r\n$4\r\nMSET\r\n", 1 + 2 * count).as_bytes());
        for key in 0..count {
            client.send(format!("$2\r\nk{key}\r\n${}\r\n", value.len()).as_bytes());
            client.send(value);
            client.send(b"\r\n");
        }
        client.receive()
    }

    /// All that earlier requests had reserved must be back for this to fit.
    fn await_room(cluster: &Cluster) {
        let (mut client, value) = (cluster.client(1), vec![0; 5 * MIB]);
        eventually("the memory is back", || (client.set("room", &value) == ok()).then_some(()));
    }

    #[test]
    fn ten_values_of_60_mib_are_set_at_once_within_3_gb() {
        let (cluster, _node) =
            lone_node(Some("--data=3000000000"), "memory = '1GiB'\n[limits]\ntimeout_ms = 60000");
        let mut client = cluster.client(1);
        assert_eq!(mset(&mut client, 10, &vec![7; 60 * MIB]), ok());
        assert_eq!(client.tell("DBSIZE; STRLEN k9"), ":10; :62914560");
    }

    #[test]
    fn the_defaults_keep_a_node_within_its_limit_whatever_its_clients_ask() {
        let value = vec![7; 20 * MIB];
        for limit in ["--data=500000000", "--as=1500000000"] {
            let (cluster, _node) = lone_node(Some(limit), "");
            let mut client = cluster.client(1);
            assert_eq!(client.set("long", &value), ok());
            assert_refused(client.run(&format!("MGET{}", " long".repeat(45))));
            assert_refused(mset(&mut client, 10, &vec![7; 60 * MIB]));
            let mut crowd: Vec<_> = (0..60).map(|_| cluster.client(1)).collect();
            crowd.iter_mut().for_each(|client| client.send(b"GET long\r\n"));
            assert_eq!(client.tell("SET k v; GET k"), "+OK; \"v\"");
            for reply in crowd.iter_mut().map(Client::receive) {
                assert!(is_refusal(&reply) || reply == bulk(&value));
            }
        }
    }

    #[test]
    fn a_crowd_with_values_of_all_sizes_ends_no_node_whose_arena_counts_against_its_limit() {
        let (mut random, filler) = (seeded(), "v".repeat(60 * MIB));
        for limit in ["--data=600000000", "--data=1200000000"] {
            let peer = format!("{{ id = 1, addr = '{}:17101' }}", Cluster::plan().host);
            let (cluster, _node) = lone_node(
                Some(limit),
                &format!("id = 1\n[cluster]\nfabric = 'tcp'\nsecret = 's'\npeers = [{peer}]"),
            );
            let request = |client: &mut Client, random: &mut SmallRng| {
                let [key, other] = [(); 2].map(|()| random.random_range(0..4).to_string());
                let len = random.random_range(0..60 * MIB) >> random.random_range(0..6);
                let (value, number) = (&filler[..len], len.to_string());
                client.call(&match random.random_range(0..5) {
                    0 => vec!["MSET", &key, value, &other, "v"],
                    1 => vec!["MGET", &key, &other, &key],
                    2 => vec!["SETRANGE", &key, &number, "v"],
                    3 => vec!["COPY", &key, "copy", "REPLACE"],
                    _ => vec!["EVAL", "return string.rep('v', ARGV[1] / 4)", "0", &number],
                });
            };
            std::thread::scope(|scope| {
                for _ in 0..12 {
                    let (mut client, mut random) =
                        (cluster.client(1), SmallRng::from_rng(&mut random));
                    scope.spawn(move || (0..8).for_each(|_| request(&mut client, &mut random)));
                }
            });
            assert_eq!(cluster.client(1).run("FLUSHALL"), ok());
        }
    }

    #[test]
    fn a_request_that_cannot_be_received_is_refused_in_its_place() {
        let (cluster, _node) = with_16_mib();
        let (mut client, long) = (cluster.client(1), "v".repeat(20 * MIB));
        let replies =
            client.pipeline([&["SET", "k", "1"][..], &["SET", "k", &long], &["INCR", "k"]]);
        assert!(is_refusal(&replies[1]) && replies[2] == Reply::Integer(2), "{replies:?}");
        assert_refused(client.run(&format!("DEL{}", " k".repeat(500_000))));
        for invalid in [
            format!("MULTI; INCR k; SET k {long}; EXEC"),
            format!("WATCH{}; MULTI; INCR k; EXEC", " k".repeat(500_000)),
        ] {
            let told = client.tell(&invalid);
            assert!(told.contains("client_memory") && told.contains("EXECABORT"), "{told}");
        }
        assert_eq!(client.run("GET k"), bulk("2"));
        await_room(&cluster);
    }

    #[test]
    fn a_short_request_that_needs_much_is_refused_and_changes_nothing() {
        let (cluster, _node) = with_16_mib();
        let (mut client, value) = (cluster.client(1), vec![b'v'; 3 * MIB]);
        let names = ["a", "b", "c", "d", "e", "f"];
        names.iter().for_each(|name| assert_eq!(client.set(name, &value), ok()));
        client.tell("SET x 1; SETRANGE left 2500 l; SETRANGE right 2500 r");
        let script = |body: &str| format!("EVAL redis.call('incr','x');{body} 3 x a new");
        for request in [
            "MGET a a a a a a".into(),
            "SETRANGE x 20000000 v".into(),
            "SETBIT x 160000000 1".into(),
            "BITFIELD x SET u8 160000000 1".into(),
            "LCS left right".into(),
            script("string.rep('v',2e7)"),
            script("redis.pcall('setrange','new',2e7,'v')"),
        ] {
            assert_refused(client.run(&request));
        }
        for commands in [
            "COPY a new; COPY a n2; COPY a n3; COPY a n4; COPY a n5; COPY a n6",
            "GET a; GET a; GET a; GET a; GET a; GET a",
            "BITOP OR a a b; BITOP OR b b c; BITOP OR c c d; BITOP OR d d e; BITOP OR e e f",
        ] {
            client.tell(&format!("MULTI; INCR x; {commands}"));
            assert_refused(client.run("EXEC"));
        }
        assert_eq!(client.tell("GET x; DBSIZE; STRLEN a"), "\"1\"; :9; :3145728");
        assert_eq!(client.tell("APPEND a v; COPY a new"), ":3145729; :1");
        await_room(&cluster);
    }

    #[test]
    fn while_one_client_holds_it_all_long_replies_are_refused_and_small_commands_run() {
        let (cluster, _node) = with_16_mib();
        let (mut client, mut hog) = (cluster.client(1), cluster.client(1));
        client.set("k", &[b'v'; 100_000]);
        hog.run("MULTI");
        // Each is small enough to be received when it can no longer be queued.
        let mut queued = (0..3000).map(|_| hog.call(&["ECHO".into(), "v".repeat(8000)]));
        assert_refused(queued.find(|reply| reply.code().is_some()).unwrap());
        for request in ["GETDEL k", "GETSET k v", "SET k v GET", "GETEX k EX 1000"] {
            assert_refused(client.run(request));
        }
        assert_eq!(client.tell("STRLEN k; TTL k; INCR n; DEL n"), ":100000; :-1; :1; :1");
        let (value, keys) = ("v".repeat(2000), || (0..200).map(|key| format!("small{key}")));
        let sets = client.pipeline(keys().map(|key| ["SET".into(), key, value.clone()]));
        let gets = client.pipeline(keys().map(|key| ["GET".into(), key]));
        assert!(sets == vec![ok(); 200] && gets == vec![bulk(value); 200]);
        assert_eq!(cluster.client(1).run("CLIENT KILL ID 2"), Reply::Integer(1));
        await_room(&cluster);
    }

    #[test]
    fn a_pipeline_of_long_replies_waits_for_its_reader_and_is_not_refused() {
        let (cluster, _node) = with_16_mib();
        let (mut client, value) = (cluster.client(1), vec![b'v'; 2 * MIB]);
        client.set("k", &value);
        client.send(&b"GET k\r\n".repeat(100));
        assert!((0..100).all(|_| client.receive() == bulk(&value)));
    }

    #[test]
    fn a_client_that_fills_the_memory_and_never_reads_is_told_so_and_closed() {
        let (cluster, _node) = with_16_mib();
        let mut deaf = cluster.client(1);
        deaf.send(&encode(&["ECHO", &"v".repeat(10_000)]).repeat(6000));
        assert!(deaf.rest().lines().last().unwrap().contains("(limits.client_memory)"));
        await_room(&cluster);
    }

    #[test]
    fn idle_clients_keep_little_and_one_too_many_is_told_why() {
        let (cluster, _node) = with_16_mib();
        let value = "v".repeat(200_000);
        let echo = |_| {
            let mut client = cluster.client(1);
            assert!(client.call(&["ECHO", &value]) == bulk(&value));
            client
        };
        let mut crowd: Vec<_> = (0..100).map(echo).collect();
        let refusal = (0..700).find_map(|_| {
            Some(crowd.push_mut(cluster.client(1)).run("PING"))
                .filter(|reply| reply.code().is_some())
        });
        assert_refused(refusal.unwrap());
        drop(crowd);
        eventually("there is room", || (cluster.client(1).run("SET k v") == ok()).then_some(()));
    }

    #[test]
    fn values_that_grow_under_their_readers_are_read_whole() {
        let cluster = Cluster::plan().with_settings("[limits]\ntimeout_ms = 60000").launch();
        let [mut writer, mut reader, mut transactor] = cluster.clients();
        let is_whole = |values: &[Reply]| values[0] == values[1] && values[0].code().is_none();
        std::thread::scope(|scope| {
            let writing = scope.spawn(move || {
                for len in [1, 300_000].repeat(100) {
                    assert_eq!(mset(&mut writer, 2, &vec![b'v'; len]), ok());
                }
            });
            while !writing.is_finished() {
                assert!(is_whole(&reader.run("MGET k0 k1").parts()));
                assert_eq!(reader.run("GETEX k0").code(), None);
                transactor.tell("MULTI; GETEX k0; GETEX k1");
                assert!(is_whole(&transactor.run("EXEC").parts()));
            }
        });
    }

    #[test]
    fn writers_on_a_cluster_are_refused_whole_or_succeed_whole() {
        let cluster = Cluster::plan()
            .with_settings("[limits]\nclient_memory = '16MiB'\ntimeout_ms = 60000")
            .launch();
        std::thread::scope(|scope| {
            for writer in 0..8 {
                let mut client = cluster.client(2);
                scope.spawn(move || {
                    for _ in 0..10 {
                        let reply = mset(&mut client, 2, &vec![writer; MIB]);
                        assert!(reply == ok() || is_refusal(&reply), "{reply:?}");
                    }
                });
            }
        });
        let values = cluster.client(1).run("MGET k0 k1").parts();
        assert!(values[0] == values[1] && values[0] != Reply::Nil);
    }
}
