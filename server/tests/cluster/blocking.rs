//! Clients that wait for keys, on other nodes than those that write them.

use std::collections::BTreeSet;

use crate::client::{Client, Reply, bulk, encode};
use crate::harness::*;

/// A new client of `node` that has sent these commands, of which the last waits.
fn blocked(cluster: &Cluster, node: usize, commands: &str) -> Client {
    let (mut watcher, mut client) = (cluster.client(node), cluster.client(node));
    let before = watcher.info("blocked_clients");
    client.start(commands);
    await_blocked(&mut watcher, before + 1);
    client
}

fn await_blocked(watcher: &mut Client, count: u64) {
    eventually("so many clients are blocked", || {
        (watcher.info("blocked_clients") == count).then_some(())
    });
}

#[test]
fn each_blocking_command_is_served_from_another_node() {
    let cluster = Cluster::start();
    let mut writer = cluster.client(1);
    writer.tell("XGROUP CREATE group g $ MKSTREAM; XADD stream 1 f old");
    for (waiting, write, reply) in [
        ("BLPOP none a 0", "RPUSH a 1 2", r#"["a", "1"]"#),
        ("BRPOP b b 0", "RPUSH b 1 2", r#"["b", "2"]"#),
        ("BLMOVE c to LEFT RIGHT 0", "RPUSH c 1", r#""1""#),
        ("BRPOPLPUSH d to 0", "EVAL return(redis.call('rpush','d',2)) 0", r#""2""#),
        ("BLMPOP 0 2 none e RIGHT COUNT 5", "RENAME to e", r#"["e", ["1", "2"]]"#),
        ("BZPOPMIN f 0", "ZADD f 1 x 2 y", r#"["f", "x", "1"]"#),
        ("BZPOPMAX g 0", "MULTI; ZADD g 1 x; ZADD g 2 y; EXEC", r#"["g", "y", "2"]"#),
        ("BZMPOP 0 1 h MIN", "ZUNIONSTORE h 1 g", r#"["h", [["x", "1"]]]"#),
        (
            "XREAD BLOCK 0 STREAMS none stream 0 $",
            "XADD stream 2 f new",
            r#"[["stream", [["2-0", ["f", "new"]]]]]"#,
        ),
        (
            "XREADGROUP GROUP g c BLOCK 0 STREAMS group >",
            "XADD group 3 f v",
            r#"[["group", [["3-0", ["f", "v"]]]]]"#,
        ),
        (
            "XREADGROUP GROUP g c BLOCK 0 STREAMS group >",
            "FLUSHALL",
            "-UNBLOCKED the stream key no longer exists",
        ),
    ] {
        let mut client = blocked(&cluster, 2, &format!("ECHO before; {waiting}; ECHO after"));
        assert_eq!(client.receive(), bulk("before"));
        writer.tell(write);
        assert_eq!(client.hear(2), format!("{reply}; \"after\""), "{waiting}");
    }
}

#[test]
fn waiters_are_served_in_order_and_from_their_first_key() {
    let cluster = Cluster::start();
    let mut waiters: Vec<_> =
        (0..6).map(|_| blocked(&cluster, 2, "BLPOP urgent usual 0")).collect();
    cluster.client(3).tell("MULTI; RPUSH usual 3 4 5; RPUSH urgent 0 1 2; EXEC");
    for (item, waiter) in waiters.iter_mut().enumerate() {
        assert_eq!(waiter.receive().parts()[1], bulk(item.to_string()));
    }
}

#[test]
fn a_wait_ends_by_its_timeout_or_by_client_unblock_and_never_in_a_transaction() {
    let cluster = Cluster::start();
    let mut client = cluster.client(1);
    assert_eq!(
        client.tell("BLPOP k 0.01; BLMOVE k to LEFT LEFT 0.01; XREAD BLOCK 1 STREAMS k $"),
        "*-1; *-1; *-1"
    );
    assert!(client.tell("MULTI; BLPOP k 0; BRPOPLPUSH k to 0; EXEC").ends_with("[*-1, nil]"));
    assert_eq!(
        client.tell("BLPOP k -1; BLPOP k x"),
        "-ERR timeout is negative; -ERR timeout is not a float or out of range"
    );
    for (manner, reply) in
        [("TIMEOUT", "*-1"), ("ERROR", "-UNBLOCKED client unblocked via CLIENT UNBLOCK")]
    {
        let mut waiter = blocked(&cluster, 1, "CLIENT ID; BZPOPMIN k 0");
        let id = waiter.receive().integer();
        assert!(client.run(&format!("CLIENT LIST ID {id}")).text().contains("flags=b"));
        assert_eq!(
            client.tell(&format!("CLIENT UNBLOCK {id} {manner}; CLIENT UNBLOCK {id}")),
            ":1; :0"
        );
        assert_eq!(waiter.hear(1), reply);
    }
}

#[test]
fn nothing_is_taken_for_a_client_that_has_left_or_from_a_key_of_another_type() {
    let cluster = Cluster::start();
    let (gone, mut staying) =
        (blocked(&cluster, 2, "BLPOP k 0"), blocked(&cluster, 2, "BLPOP k 0"));
    drop(gone);
    await_blocked(&mut cluster.client(2), 1);
    assert_eq!(
        cluster.client(1).tell("ZADD k 1 x; PING; DEL k; PING; RPUSH k a b"),
        ":1; +PONG; :1; +PONG; :2"
    );
    assert_eq!(staying.hear(1), r#"["k", "a"]"#);
    assert_eq!(staying.tell("LRANGE k 0 -1"), r#"["b"]"#);
}

#[test]
fn a_push_is_handed_only_to_a_plain_pop_and_overtakes_no_item() {
    let cluster = Cluster::start();
    let mut producer = cluster.client(1);
    let mut handoffs = 0;
    for (node, waiting, reply) in [
        (2, "BLMOVE k to LEFT LEFT 0", r#""v""#),
        (2, "BLMPOP 0 1 k LEFT", r#"["k", ["v"]]"#),
        (1, "BLPOP k 0", r#"["k", "v"]"#),
        (3, "BRPOP other k 0", r#"["k", "v"]"#),
    ] {
        // An offer can also go to a node whose last waiter has only just left.
        eventually("the item is handed over, if it can be", || {
            let mut consumer = blocked(&cluster, node, waiting);
            assert_eq!((producer.tell("RPUSH k v"), consumer.hear(1)), (":1".into(), reply.into()));
            let before = std::mem::replace(&mut handoffs, producer.info("handoffs"));
            assert!(handoffs == before || !waiting.starts_with("BLM"));
            (handoffs > before || waiting.starts_with("BLM")).then_some(())
        });
    }
    assert_eq!(producer.tell("KEYS *"), r#"["to"]"#);

    let (mut consumer, mut producers, items) = (cluster.client(2), cluster.clients(), scaled(2000));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            (0..items).for_each(|item| drop(producers[item % 3].run(&format!("RPUSH k {item}"))))
        });
        (0..items).for_each(|item| {
            assert_eq!(consumer.run("BLPOP k 0").parts()[1], bulk(item.to_string()))
        });
    });
}

#[test]
fn waiting_for_many_keys_takes_few_locks_for_each() {
    let (cluster, keys) = (Cluster::with_long_timeout().launch(), 300);
    let names: Vec<_> = (0..keys).map(|key| format!("k{key}")).collect();
    let mut waiter = blocked(&cluster, 2, &format!("BLPOP {} 0", names.join(" ")));
    cluster.client(1).run("RPUSH k299 a b");
    assert_eq!(waiter.hear(1), r#"["k299", "a"]"#);
    assert!(waiter.info("locks") < 5 * keys);
}

#[test]
fn every_item_goes_to_one_of_many_consumers() {
    const CONSUMERS: usize = 9;
    let (cluster, items) =
        (Cluster::with_long_timeout().with_forwarding(MIXED).launch(), scaled(3000));
    let taken: Vec<String> = std::thread::scope(|scope| {
        let consume = |consumer: usize| {
            let mut client = cluster.client(1 + consumer % 3);
            let command = ["BRPOP a b 0", "BLMPOP 0 2 b a RIGHT"][consumer % 2];
            let pop = move || match client.run(command).parts().remove(1) {
                Reply::Array(mut items) => items.remove(0).text(),
                item => item.text(),
            };
            scope.spawn(|| {
                std::iter::repeat_with(pop).take_while(|item| item != "end").collect::<Vec<_>>()
            })
        };
        let (consumers, mut producers): (Vec<_>, _) =
            ((0..CONSUMERS).map(consume).collect(), cluster.clients());
        for item in 0..items {
            producers[item % 3].run(&format!("LPUSH {} {item}", ["a", "b"][item % 2])).integer();
        }
        eventually("all are taken", || {
            (producers[0].run("EXISTS a b").integer() == 0).then_some(())
        });
        producers[0].run(&format!("LPUSH a{}", " end".repeat(CONSUMERS)));
        consumers.into_iter().flat_map(|consumer| consumer.join().unwrap()).collect()
    });
    assert_eq!((taken.len(), BTreeSet::from_iter(taken).len()), (items, items));
}

mod not_in_guest {
    use super::*;

    #[test]
    fn waiters_outlast_the_death_and_the_return_of_another_node() {
        let mut cluster = Cluster::start();
        let keys = [1, 2, 3].map(|node| cluster.key_on(node, "queue"));
        cluster.client(1).run("FLUSHALL");
        let mut waiters = keys
            .each_ref()
            .map(|key| blocked(&cluster, 2, &format!("BLPOP {key} 0; BLPOP {key} 0")));
        for node in [1, 3] {
            if node == 1 {
                cluster.kill(3);
                cluster.await_members(&[1, 2]);
            } else {
                cluster.restart(3);
                cluster.await_whole();
            }
            for (key, waiter) in keys.iter().zip(&mut waiters) {
                assert_eq!(
                    cluster.client(node).run(&format!("LPUSH {key} {node}")),
                    Reply::Integer(1)
                );
                assert_eq!(waiter.receive().parts()[1], bulk(node.to_string()));
            }
        }
    }

    #[test]
    fn a_wakeup_is_not_lost_behind_many_messages_for_a_busy_node() {
        let settings = "[limits]\nscript_ms = 60000\ntimeout_ms = 60000\nclient_memory = '1GiB'\nsubscriber_output = '1GiB'";
        let cluster = Cluster::plan().with_settings(settings).launch();
        cluster.client(1).tell("XADD stream 1 f old; CONFIG SET lua-time-limit 3000");
        // Connections take their node's two workers by turns, so these share one.
        let [mut waiter, mut watcher, mut subscriber, _, mut busy] =
            [(); 5].map(|()| cluster.client(2));
        waiter.start("XREAD BLOCK 0 STREAMS stream 1");
        await_blocked(&mut watcher, 1);
        subscriber.run("SUBSCRIBE c");
        busy.send(&encode(&["EVAL", "while true do end", "0"]));
        let (mut publishers, message) =
            ([(); 12].map(|()| cluster.client(1)), "m".repeat(12 << 20));
        publishers
            .iter_mut()
            .for_each(|publisher| publisher.send(&encode(&["PUBLISH", "c", &message])));
        cluster.client(1).run("XADD stream 2 f new");
        assert_eq!(waiter.hear(1), r#"[["stream", [["2-0", ["f", "new"]]]]]"#);
        publishers.iter_mut().for_each(|publisher| assert_eq!(publisher.hear(1), ":1"));
    }

    #[test]
    fn a_node_that_is_cut_off_sends_its_waiting_clients_away() {
        let mut cluster = Cluster::start();
        let (mut waiter, mut subscriber) = (blocked(&cluster, 1, "BLPOP k 0"), cluster.client(1));
        subscriber.run("SUBSCRIBE news");
        [2, 3].into_iter().for_each(|node| cluster.kill(node));
        assert_eq!((waiter.receive().code(), &*subscriber.rest()), (Some("CLUSTERDOWN"), ""));
    }
}

mod host_only {
    use super::*;

    #[test]
    fn a_node_that_was_too_far_behind_for_a_wakeup_looks_again() {
        let cluster = Cluster::plan().with_copies(1).launch();
        let (key, mut writer) = (cluster.key_on(1, "queue"), cluster.client(1));
        writer.tell(&format!("DEL {key}"));
        let (mut waiter, mut subscriber) =
            (blocked(&cluster, 3, &format!("BLPOP {key} 0")), cluster.client(3));
        subscriber.tell("SUBSCRIBE news");
        cluster.nodes[2].freeze();
        let publish = [&b"PUBLISH"[..], b"news", &vec![0; 4 << 20]];
        writer.send(&encode(&publish).repeat(12));
        writer.hear(12);
        assert!(writer.info("dropped_messages") > 0, "the stalled node is not far enough behind");
        assert_eq!(writer.tell(&format!("RPUSH {key} a b")), ":2");
        cluster.nodes[2].signal(rustix::process::Signal::CONT);
        assert_eq!(waiter.receive(), Reply::Array(vec![bulk(&key), bulk("a")]));
    }

    /// It counts how often the workers are scheduled, which does not depend on the machine's speed.
    #[test]
    fn thousands_of_waiting_clients_leave_a_node_asleep() {
        const CLIENTS: u64 = 4000;
        let mut files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
        files.current = files.maximum;
        rustix::process::setrlimit(rustix::process::Resource::Nofile, files).unwrap();
        let cluster = Cluster::plan().with_settings("[limits]\nclient_memory = '512MiB'").launch();
        let mut clients: Vec<_> = (0..CLIENTS).map(|_| cluster.client(1)).collect();
        for (number, client) in clients.iter_mut().enumerate() {
            let name = format!("name{}", number % 1000);
            client.send(&if number % 2 == 0 {
                encode(&["BRPOP", &name, "0"])
            } else {
                encode(&["SUBSCRIBE", &name])
            });
        }
        await_blocked(&mut cluster.client(1), CLIENTS / 2);
        let switches = || -> u64 {
            let workers =
                cluster.nodes[0].of_threads("status").filter(|status| status.contains("\tworker"));
            let counts = |status: String| -> u64 {
                status
                    .lines()
                    .filter_map(|line| {
                        line.split_once("ctxt_switches:")?.1.trim().parse::<u64>().ok()
                    })
                    .sum()
            };
            workers.map(counts).sum()
        };
        eventually("the workers sleep", || {
            let before = switches();
            std::thread::sleep(std::time::Duration::from_secs(1));
            (before > 0 && switches() - before < 10).then_some(())
        });
        assert_eq!(cluster.client(2).tell("LPUSH name0 x; PUBLISH name1 x"), ":1; :4");
    }
}
