//! Collections and long strings, where they meet the cluster: memory, failures and long replies.

use std::process::Command;
use std::thread::scope;

use crate::client::{Client, Reply, bulk, encode, ok};
use crate::harness::*;
use crate::samples::{contents, fill};

/// Adds members `first..end` of about 100 bytes to a hash, a hundred a command. Gives each reply.
fn add_fields(client: &mut Client, key: &str, numbers: std::ops::Range<usize>) -> Vec<Reply> {
    let (numbers, value) = (Vec::from_iter(numbers), "v".repeat(90));
    let command = |numbers: &[usize]| {
        let pairs = numbers.iter().flat_map(|number| [format!("f{number}"), value.clone()]);
        ["HSET".into(), key.into()].into_iter().chain(pairs).collect::<Vec<String>>()
    };
    client.pipeline(numbers.chunks(100).map(command))
}

fn await_no_pages(cluster: &Cluster, nodes: &[usize]) {
    for mut client in nodes.iter().map(|&node| cluster.client(node)) {
        eventually("all pages are freed", || {
            (client.info("pages") == 0 && client.info("arena_used_bytes") < 4096).then_some(())
        });
    }
}

#[test]
fn every_type_survives_a_death_a_restart_of_all_and_being_renamed() {
    let mut cluster = Cluster::plan().with_data_dirs().launch();
    let mut client = cluster.client(1);
    [("small:", 10), ("large:", scaled(4000).max(1000))]
        .into_iter()
        .for_each(|(prefix, members)| fill(&mut client, prefix, members));
    let all = |client: &mut Client, large| [contents(client, "small:"), contents(client, large)];
    let (before, pages) = (all(&mut client, "large:"), client.info("pages"));
    assert!(
        pages > 100 && client.tell("DBSIZE") == ":12" && client.run("KEYS *").parts().len() == 12
    );

    cluster.kill(1);
    cluster.await_members(&[2, 3]);
    assert!(all(&mut cluster.client(2), "large:") == before);
    cluster.restart(1);
    cluster.await_whole();
    cluster.stop(&[1, 2, 3]);
    cluster.start_all();
    let mut client = cluster.client(3);
    assert!(all(&mut client, "large:") == before && client.info("pages") == pages);

    for name in ["hash", "list", "set", "zset", "stream", "string"] {
        assert_eq!(client.run(&format!("RENAME large:{name} moved:{name}")), ok());
        let of_type =
            client.run(&format!("SCAN 0 COUNT 1000 MATCH moved:* TYPE {name}")).parts().remove(1);
        assert_eq!(of_type.parts(), [bulk(format!("moved:{name}"))]);
    }
    assert!(all(&mut cluster.client(1), "moved:") == before);
    eventually("the old pages are freed", || (client.info("pages") == pages).then_some(()));
}

#[test]
fn pages_are_freed_however_their_value_goes() {
    let cluster = Cluster::start();
    let mut client = cluster.client(1);
    for removal in [
        "DEL k",
        "PEXPIRE k 1",
        "SET k v; DEL k",
        "SINTERSTORE k absent",
        "FLUSHDB",
        "EVAL redis.call('del',KEYS[1]) 1 k",
    ] {
        add_fields(&mut client, "k", 0..scaled(5000));
        assert!(
            client.info("pages") > 20
                && client.run("MEMORY USAGE k").integer() as usize > scaled(5000) * 95
        );
        client.tell(removal);
        await_no_pages(&cluster, &[1, 2, 3]);
    }
}

/// Each round moves an element between two long lists, and counts it in a large hash, from every node.
#[test]
fn transactions_and_scripts_on_paged_values_are_atomic_from_any_node() {
    let cluster = Cluster::with_long_timeout().with_fault("tiny-pages").launch();
    let (mut client, rounds) = (cluster.client(1), scaled(200));
    client.pipeline(
        (0..300)
            .map(|number| ["RPUSH".into(), format!("list{}", number % 2), format!("e{number}")]),
    );
    add_fields(&mut client, "counts", 0..50);
    let script = "redis.call('lmove',KEYS[1],KEYS[2],'left','right')return(redis.call('hincrby',KEYS[3],ARGV[1],1))";
    scope(|scope| {
        for node in [1, 2, 3, 1, 2, 3] {
            let mut client = cluster.client(node);
            scope.spawn(move || {
                for round in 0..rounds {
                    let (from, to, field) = (round % 2, 1 - round % 2, round % 20);
                    client
                        .run(&format!("EVAL {script} 3 list{from} list{to} counts n{field}"))
                        .integer();
                    let both = ["MULTI", "LRANGE list0 0 -1", "LRANGE list1 0 -1", "EXEC"]
                        .map(|line| Vec::from_iter(line.split(' ')));
                    let lists = client.pipeline(both).remove(3).parts();
                    let elements: std::collections::BTreeSet<_> =
                        lists.into_iter().flat_map(Reply::parts).collect();
                    assert_eq!(elements.len(), 300);
                }
            });
        }
    });
    let count = |field| client.run(&format!("HINCRBY counts n{field} 0")).integer();
    assert_eq!((0..20).map(count).sum::<i64>(), 6 * rounds as i64);
}

#[test]
fn a_pipeline_of_long_replies_is_served_in_order_within_the_clients_memory() {
    let cluster =
        Cluster::plan().with_settings("[limits]\nvalue = '4MiB'\nclient_memory = '48MiB'").launch();
    let (value, count) = (vec![b'x'; 3 << 20], scaled(60));
    assert!(["a", "b"].iter().all(|key| cluster.client(1).set(key, &value) == ok()));
    for mut client in cluster.clients() {
        client.run("DEL n");
        let round = [
            encode(&["GET", "a"]),
            encode(&["INCR", "n"]),
            encode(&["APPEND", "b", ""]),
            encode(&["GET", "b"]),
        ]
        .concat();
        client.send(&round.repeat(count));
        for number in 1..=count as i64 {
            let expected =
                [bulk(&value), Reply::Integer(number), Reply::Integer(3 << 20), bulk(&value)];
            assert!([(); 4].map(|()| client.receive()) == expected, "in round {number}");
        }
    }
}

/// The first attempt of such a pipeline fails in the middle of a command, with its value half changed.
#[test]
fn a_pipeline_goes_on_after_it_has_had_to_wait_for_pages() {
    let cluster = Cluster::with_long_timeout().with_forwarding(ONE_SIDED).launch();
    for mut client in cluster.clients() {
        client.run("DEL k");
        let push = |first| {
            ["RPUSH".into(), "k".into()]
                .into_iter()
                .chain((first..first + 100).map(|number| format!("e{number:0200}")))
        };
        client.pipeline((0..3000).step_by(100).map(|first| Vec::<String>::from_iter(push(first))));
        let replies = client.tell(&format!(
            "{}LTRIM k 500 -1; LTRIM k 500 -1; LPOP k; LLEN k",
            "LREM k 0 absent; ".repeat(10)
        ));
        assert_eq!(replies, format!("{}+OK; +OK; \"e{:0200}\"; :1999", ":0; ".repeat(10), 1000));
    }
}

#[test]
fn a_large_stored_union_keeps_the_sign_of_every_zero() {
    let cluster = Cluster::start();
    let mut client = cluster.client(1);
    client.pipeline((0..200).map(|number| ["SADD".into(), "s".into(), format!("m{number:03}")]));
    client.run(&format!("SADD long a {}", "z".repeat(65)));
    assert_eq!(client.tell("ZUNIONSTORE z 1 long WEIGHTS -0; ZSCORE z a"), r#":2; "-0""#);
    assert_eq!(
        client.tell("ZUNIONSTORE z 1 s WEIGHTS -0; ZMSCORE z m000 m199"),
        r#":200; ["-0", "-0"]"#
    );
    assert_eq!(
        client.tell("ZRANGESTORE y z 1 -1 BYSCORE REV; ZMSCORE y m071 m072; ZRANGESTORE y z 0 -1; ZSCORE y m000"),
        r#":200; ["-0", "0"]; :200; "-0""#
    );
}

#[test]
fn a_long_string_comes_back_whole_wherever_it_starts_and_ends_in_a_word() {
    let cluster = Cluster::start();
    let mut client = cluster.client(1);
    for (key_len, extra) in
        (1..=8).chain([9000]).flat_map(|len| (0..8).map(move |extra| (len, extra)))
    {
        let key = vec![b'a' + extra as u8; key_len];
        let value = Vec::from_iter((0..9000 - key_len + extra).map(|place| (place % 251) as u8));
        let expiry: &[&[u8]] = if extra % 3 == 0 { &[b"EX", b"1000"] } else { &[] };
        assert_eq!(client.call(&[&[b"SET", &key[..], &value[..]], expiry].concat()), ok());
        assert!(client.call(&[b"GET", &key[..]]) == bulk(value));
    }
    assert_eq!(client.info("keyspace_hits"), 72);
    let key = cluster.key_on(1, "hash");
    assert_eq!(
        client.tell(&format!("DEL {key}; HSET {key} {} v", "f".repeat(9000))).rsplit(' ').next(),
        Some(":1")
    );
    assert_eq!(client.run(&format!("GET {key}")).code(), Some("WRONGTYPE"));
}

mod host_only {
    use super::*;

    #[test]
    fn sets_and_lists_of_integers_answer_as_in_redis_while_they_widen_grow_and_take_text() {
        let cluster = Cluster::start();
        let (_redis, address) = cluster.start_redis(&[]);
        let (mut ours, mut theirs) = (cluster.client(1), Client::connect(&address).unwrap());
        for bits in [0, 8, 23, 54] {
            let mut lines = vec!["DEL set list".to_owned()];
            for count in 0..515i64 {
                let number = (count << (bits * count / 512)) * (1 - count % 2 * 2);
                lines.extend([
                    format!("SADD set {number} {number}"),
                    format!("LPUSH list {number} {number}"),
                ]);
                lines.extend((count < 512).then(|| "SMEMBERS set".into()));
                lines.extend([
                    format!("SMISMEMBER set {number} 0{number} 2"),
                    "OBJECT ENCODING set".into(),
                ]);
            }
            let last = "RPUSH list text 007 -0 9223372036854775808; LSET list 3 \0; LREM list 1 0; LPOS list -1; \
            LRANGE list 0 -1; DEL set; SADD set 1 -300 text; SMISMEMBER set 1 -300 text 2; OBJECT ENCODING set";
            lines.extend(last.split("; ").map(String::from));
            let commands = Vec::from_iter(lines.iter().map(|line| Vec::from_iter(line.split(' '))));
            let replies = ours.pipeline(&commands).into_iter().zip(theirs.pipeline(&commands));
            replies
                .zip(&lines)
                .for_each(|((ours, theirs), line)| assert_eq!(ours, theirs, "{line}"));
        }
    }

    #[test]
    fn an_element_of_a_long_list_takes_little_more_than_a_byte_beyond_its_own() {
        let cluster = Cluster::plan().with_copies(1).launch();
        let mut client = cluster.client(1);
        let used = || {
            cluster.clients().map(|mut client| client.info("arena_used_bytes")).iter().sum::<u64>()
        };
        for (prefix, bytes) in [("member:", 16), ("", 4)] {
            let push = |batch: u64| {
                let elements = (0..1000)
                    .map(|number| format!("{prefix}{}", 100_000_000 + 1000 * batch + number));
                Vec::from_iter(["RPUSH".into(), "list".into()].into_iter().chain(elements))
            };
            assert_eq!(client.pipeline((0..400).map(push)).last(), Some(&Reply::Integer(400_000)));
            eventually("spares are given back", || {
                (used() < 400_000 * (bytes + 1) * 102 / 100).then_some(())
            });
            assert_eq!(client.run("FLUSHALL"), ok());
        }
    }

    #[test]
    fn a_write_that_cannot_fit_changes_nothing_and_a_delete_makes_room_at_once() {
        let mut cluster = Cluster::plan().with_memory("4MiB").launch();
        let mut client = cluster.client(1);
        for _ in 0..3 {
            let replies = add_fields(&mut client, "k", 0..50_000);
            let added = replies.iter().filter(|reply| **reply == Reply::Integer(100)).count();
            assert!(
                added > 250
                    && replies.iter().filter(|reply| reply.code() == Some("OOM")).count()
                        == 500 - added
            );
            assert_eq!(
                [client.run("HLEN k").integer() as usize, client.run("HKEYS k").parts().len()],
                [100 * added; 2]
            );
            // A full node still removes, and sets expiries.
            let removal: Vec<_> = ["HDEL".into(), "k".into()]
                .into_iter()
                .chain((0..5000).map(|number| format!("f{number}")))
                .collect();
            assert_eq!(
                (client.call(&removal), client.run("EXPIRE k 1000")),
                (Reply::Integer(5000), Reply::Integer(1))
            );
            assert_eq!(client.run("DEL k"), Reply::Integer(1));
        }
        await_no_pages(&cluster, &[1, 2, 3]);
        cluster.assert_none_has_exited();
    }

    #[test]
    fn a_full_node_lets_a_queue_be_popped_to_its_end() {
        let cluster = Cluster::plan().with_memory("2MiB").launch();
        let mut client = cluster.client(1);
        client.pipeline(
            (0..1000).map(|number| ["RPUSH".into(), "queue".into(), format!("job{number:050}")]),
        );
        for (size, count) in [(4000, 1500), (100, 3000)] {
            let replies = client.pipeline(
                (0..count).map(|key| ["SET".into(), format!("{size}:{key}"), "v".repeat(size)]),
            );
            assert!(replies.iter().any(|reply| reply.code() == Some("OOM")));
        }
        (0..1000).for_each(|number| {
            assert_eq!(client.run("LPOP queue"), bulk(format!("job{number:050}")))
        });
    }

    #[test]
    fn a_string_of_most_of_a_node_takes_small_changes() {
        let cluster = Cluster::start();
        let mut client = cluster.client(1);
        assert_eq!(client.set("k", &vec![0; 20 << 20]), ok());
        let before = client.info("page_reads");
        assert_eq!(
            client.tell("SETBIT k 80000000 1; GETBIT k 80000000; EXPIRE k 1000; APPEND k end; GETRANGE k -4 -1; STRLEN k"),
            r#":0; :1; :1; :20971523; "\x00end"; :20971523"#
        );
        assert!(client.info("page_reads") - before < 20);
    }

    #[test]
    fn a_cache_evicts_values_with_pages_whole() {
        let cluster = Cluster::plan().with_memory("4MiB").evicting().launch();
        let mut client = cluster.client(1);
        for key in 0..100 {
            let replies = add_fields(&mut client, &format!("k{key}"), 0..100)
                .into_iter()
                .chain([client.set(&format!("s{key}"), &[7; 200_000])]);
            assert_eq!(Vec::from_iter(replies), [Reply::Integer(100), ok()]);
        }
        let mut kept = 0;
        for key in 0..100 {
            let (fields, string) = (
                client.run(&format!("HVALS k{key}")).parts().len(),
                client.run(&format!("GET s{key}")),
            );
            assert!(
                [0, 100].contains(&fields) && [Reply::Nil, bulk([7; 200_000])].contains(&string)
            );
            kept += usize::from(string != Reply::Nil);
        }
        // Three nodes of 4 MiB have room for two copies of about 29.
        assert!((18..30).contains(&kept), "{kept}");
    }

    #[test]
    fn a_huge_count_range_or_reply_is_refused() {
        let mut cluster = Cluster::plan()
            .with_settings("[limits]\nvalue = '4MiB'\nclient_memory = '48MiB'")
            .launch();
        let long = "x".repeat(1 << 20);
        cluster
            .client(1)
            .tell(&format!("SADD s {long}; HSET h f {long}; ZADD z 1 {long}; RPUSH l a"));
        for mut client in cluster.clients() {
            for (command, code) in [
                ("SRANDMEMBER s -9999999999", "ERR"),
                ("HRANDFIELD h -4611686018427387903 WITHVALUES", "ERR"),
                ("ZRANDMEMBER z -9223372036854775807", "ERR"),
                ("SRANDMEMBER s -9999999", "OOM"),
                ("HRANDFIELD h -9999999 WITHVALUES", "OOM"),
                ("EVAL return(redis.call('zrandmember',KEYS[1],-9999999)) 1 z", "OOM"),
            ] {
                assert_eq!(client.run(command).code(), Some(code), "{command}");
            }
            assert_eq!(
                client.tell("LRANGE l -9999999999 9999999999; LPOS l a COUNT 9999999999"),
                r#"["a"]; [:0]"#
            );
        }
        cluster.assert_none_has_exited();
    }

    #[test]
    fn a_bare_redis_benchmark_runs_to_its_end() {
        let cluster = Cluster::start();
        let mut benchmark: Command = aimed("redis-benchmark", &cluster, 1);
        let report =
            String::from_utf8(output_of(benchmark.args(["-n", "2000", "--csv"]), b"")).unwrap();
        assert!(
            ["LPUSH", "HSET", "SPOP", "ZPOPMIN", "LRANGE_600", "MSET"]
                .iter()
                .all(|test| report.contains(test)),
            "{report}"
        );
    }
}
