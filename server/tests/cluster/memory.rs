//! Filling the arenas, and getting their memory back.

use crate::client::{Client, Reply, bulk, ok};
use crate::harness::*;

const MIB: u64 = 1 << 20;

pub fn used(cluster: &Cluster) -> [u64; 3] {
    cluster.clients().map(|mut client| client.info("arena_used_bytes"))
}

/// Sets keys until the first refusal, and gives those that were set.
pub fn fill(client: &mut Client, prefix: &str, value: &[u8]) -> Vec<String> {
    let mut stored = Vec::new();
    for batch in 0.. {
        let keys: Vec<_> = (0..32).map(|key| format!("{prefix}:{batch}:{key}")).collect();
        let replies = client.pipeline(keys.iter().map(|key| [b"SET", key.as_bytes(), value]));
        assert!(
            replies.iter().all(|reply| *reply == ok() || reply.code() == Some("OOM")),
            "{replies:?}"
        );
        stored.extend(
            keys.into_iter().zip(&replies).filter(|(_, reply)| **reply == ok()).map(|(key, _)| key),
        );
        if replies.iter().any(|reply| *reply != ok()) {
            break;
        }
    }
    stored
}

pub fn delete(client: &mut Client, keys: impl Iterator<Item = impl AsRef<str>>) {
    let commands: Vec<_> = keys.map(|key| ["DEL".into(), key.as_ref().to_owned()]).collect();
    for commands in commands.chunks(1000) {
        assert!(client.pipeline(commands).iter().all(|reply| *reply == Reply::Integer(1)));
    }
}

/// How many of `keys` have `value`. The others must be absent.
pub fn count_holding(client: &mut Client, keys: &[String], value: &[u8]) -> usize {
    let replies =
        keys.chunks(200).flat_map(|keys| client.pipeline(keys.iter().map(|key| ["GET", key])));
    let expected = bulk(value);
    replies
        .filter(|reply| *reply != Reply::Nil)
        .inspect(|reply| assert!(*reply == expected, "{reply:.80?}"))
        .count()
}

/// A NIC would keep the old pages, so on `verbs` they stay.
#[test]
fn flushed_memory_goes_back_to_the_kernel_and_serves_again() {
    let cluster = Cluster::plan().with_memory("64MiB").launch();
    let (mut client, value) = (cluster.client(1), vec![7; 1 << 20]);
    let keys: Vec<_> = (0..scaled(60)).map(|key| format!("key{key}")).collect();
    let empty = client.info("used_memory_rss");
    for _ in 0..2 {
        assert!(keys.iter().all(|key| client.set(key, &value) == ok()));
        assert_eq!(count_holding(&mut cluster.client(2), &keys, &value), keys.len());
        let [used, full, peak] = ["used_memory", "used_memory_rss", "used_memory_rss_peak"]
            .map(|name| client.info(name));
        assert_eq!(client.run("FLUSHALL"), ok());
        if fabric() != "verbs" {
            assert!(full > empty + 20 * MIB);
            eventually("it is given back", || {
                (client.info("used_memory_rss") < empty + (full - empty) / 4).then_some(())
            });
        }
        assert!(full <= peak && peak <= client.info("used_memory_rss_peak"));
        assert!(client.info("used_memory_peak") >= used);
        assert!(client.info_text("mem_fragmentation_ratio").parse::<f64>().unwrap() > 1.0);
    }
}

#[test]
fn one_node_fills_all_arenas_and_what_is_freed_serves_other_sizes() {
    let cluster = Cluster::plan().with_memory("2MiB").launch();
    let [mut first, mut second, mut third] = cluster.clients();
    let keys = fill(&mut first, "medium", &[1; 1500]);
    assert!(used(&cluster).iter().all(|&used| used > 2 * MIB * 3 / 4), "{:?}", used(&cluster));
    assert_eq!(second.run("DBSIZE"), Reply::Integer(keys.len() as i64));

    // Scattered holes serve smaller values.
    delete(&mut second, keys.iter().step_by(4));
    let small = fill(&mut third, "small", &[2; 700]);
    assert!(small.len() > keys.len() / 4, "{} in {} holes", small.len(), keys.len() / 4);

    // Holes that touch merge, and serve larger ones.
    delete(
        &mut second,
        keys.iter()
            .enumerate()
            .filter(|(index, _)| index % 4 != 0)
            .map(|(_, key)| key)
            .chain(&small),
    );
    eventually("all memory is back", || (used(&cluster) == [0; 3]).then_some(()));
    assert_eq!(first.set("large", &[3; 2_000_000]), ok());
}

#[test]
fn a_write_that_does_not_fit_changes_nothing() {
    let cluster = Cluster::plan().with_memory("1MiB").launch();
    let [mut first, mut second, _] = cluster.clients();
    let huge = vec![0; MIB as usize];
    first.run("MSET a 1 b 2");
    assert_eq!(
        first.set("a", &huge),
        Reply::Error("OOM command not allowed when used memory > 'maxmemory'.".into())
    );
    assert_eq!(
        first.call(&[b"MSET", &b"a"[..], b"9", b"new", b"9", b"b", &huge]).code(),
        Some("OOM")
    );
    assert_eq!(second.run("MGET a b new"), Reply::Array(vec![bulk("1"), bulk("2"), Reply::Nil]));

    // Commands that share a key with the refused one, in one pipeline, get their own answers.
    let replies =
        first.pipeline([&[b"INCR", &b"a"[..]][..], &[b"SET", b"a", &huge], &[b"GET", b"a"]]);
    assert_eq!(
        (&replies[0], replies[1].code(), &replies[2]),
        (&Reply::Integer(2), Some("OOM"), &bulk("2"))
    );
    assert_eq!(first.run("DEL a b"), Reply::Integer(2));
    eventually("the refusals have left nothing behind", || {
        (used(&cluster) == [0; 3]).then_some(())
    });
}

#[test]
fn a_value_that_shrinks_gives_its_memory_back() {
    let cluster = Cluster::start();
    let mut client = cluster.client(1);
    for len in [10, 100_000, 10, 300_000, 1000, 10] {
        assert_eq!(client.set("key", &vec![7; len]), ok());
        let expected = 2 * len as u64..2 * (len as u64 * 104 / 100 + 64);
        eventually("the value is on two nodes, and nothing else", || {
            expected.contains(&used(&cluster).iter().sum::<u64>()).then_some(())
        });
    }
}

#[test]
fn a_flush_frees_all_memory_and_leased_spares_are_not_used_after_it() {
    let cluster = Cluster::plan().with_memory("1MiB").launch();
    let [mut first, mut second, _] = cluster.clients();
    fill(&mut first, "old", &[1; 20_000]);
    for round in 0..scaled(40) {
        assert_eq!(second.run("FLUSHALL"), ok());
        let set = |prefix: &'static str| {
            (0..30).map(move |key| {
                ["SET".into(), format!("{prefix}{key}"), format!("{prefix}{round}")]
            })
        };
        first.pipeline(set("a"));
        second.pipeline(set("b"));
        for [_, key, value] in set("a").chain(set("b")) {
            assert_eq!(first.call(&["GET", &key]), bulk(value));
        }
    }
    assert_eq!(first.run("FLUSHALL"), ok());
    assert_eq!(used(&cluster), [0; 3]);
}

#[test]
fn a_full_cluster_takes_any_delete_an_expiry_and_a_rename() {
    let cluster = Cluster::with_long_timeout().with_memory("1MiB").launch();
    let mut client = cluster.client(1);
    let keys = fill(&mut client, "key", b"");
    assert_eq!(client.call(&["EXPIRE", &keys[0], "1000"]), Reply::Integer(1));
    assert_eq!(
        client.tell(&format!("RENAME {0} renamed; RENAME renamed {0}", keys[1])),
        "+OK; +OK"
    );
    // The record of this is longer than any arena.
    assert!(keys.len() * 40 > MIB as usize);
    let command: Vec<_> = ["DEL"].into_iter().chain(keys.iter().map(String::as_str)).collect();
    assert_eq!(client.call(&command), Reply::Integer(keys.len() as i64));
    eventually("all memory is back", || (used(&cluster) == [0; 3]).then_some(()));
}

mod host_only {
    use super::*;

    #[test]
    fn a_command_s_own_work_does_not_count_against_the_timeout() {
        let plan = Cluster::plan().with_size(1).with_copies(1).with_memory("64MiB");
        let cluster = plan.with_settings("[limits]\ntimeout_ms = 100").launch();
        let (mut client, keys) = (cluster.client(1), (0..500_000).map(|key| format!("key{key}")));
        let command = |name: &str, value: Option<&str>| -> Vec<String> {
            let arguments =
                keys.clone().flat_map(|key| [key].into_iter().chain(value.map(String::from)));
            [name.into()].into_iter().chain(arguments).collect()
        };
        assert_eq!(client.call(&command("MSET", Some("1"))), ok());
        assert_eq!(client.call(&command("MSET", Some("2"))), ok());
        assert!(client.call(&command("MGET", None)) == Reply::Array(vec![bulk("2"); 500_000]));
        assert_eq!(client.call(&command("DEL", None)), Reply::Integer(500_000));
    }
}
