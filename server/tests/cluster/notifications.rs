//! Keyspace notifications. `differential` compares those of commands with Redis's.

use std::collections::BTreeSet;

use crate::client::Client;
use crate::harness::*;

fn listener(cluster: &Cluster, pattern: &str) -> Client {
    let mut client = cluster.client(1);
    client.run(&format!("PSUBSCRIBE {pattern}"));
    client
}

/// Each is a channel's name after its colon, and the message.
fn next_events(listener: &mut Client, count: usize) -> Vec<String> {
    let event = |_| {
        let parts = listener.receive().parts();
        format!("{} {}", parts[2].text().split_once(':').unwrap().1, parts[3].text())
    };
    (0..count).map(event).collect()
}

#[test]
fn they_are_off_until_any_node_turns_them_on() {
    let cluster = Cluster::start();
    let (mut listener, [_, mut second, mut third]) =
        (listener(&cluster, "__key*"), cluster.clients());
    second.tell("SET unseen 1; CONFIG SET notify-keyspace-events KElnm");
    third.tell("SET k 1; GET absent; LPUSH k wrong; WATCH k; DEL k; MULTI; LPUSH aborted 1; EXEC; RPUSH list 1");
    let expected = [
        "k new",
        "new k",
        "absent keymiss",
        "keymiss absent",
        "list new",
        "new list",
        "list rpush",
        "rpush list",
    ];
    assert_eq!(next_events(&mut listener, expected.len()), expected);
}

#[test]
fn each_expired_key_is_reported_once_whoever_finds_it() {
    let cluster = Cluster::plan().with_settings("keyspace_events = 'Ex'").launch();
    let (mut listener, mut clients) = (listener(&cluster, "__keyevent@0__:*"), cluster.clients());
    let keys: Vec<_> = (0..60).map(|key| format!("k{key}")).collect();
    clients[1].pipeline(keys.iter().map(|key| ["SET", key, "v", "PX", "1"]));
    std::thread::sleep(std::time::Duration::from_millis(5));
    for client in &mut clients {
        client.pipeline(keys[..20].iter().map(|key| ["GET", key]));
        client.pipeline(keys[20..40].iter().map(|key| ["INCR", key]));
    }
    let events: BTreeSet<_> = next_events(&mut listener, keys.len()).into_iter().collect();
    assert_eq!(events, keys.iter().map(|key| format!("expired {key}")).collect());
    clients[2].run("SET last v PX 1");
    assert_eq!(next_events(&mut listener, 1), ["expired last"]);
}

#[test]
fn an_evicted_key_is_reported() {
    let cluster = Cluster::with_long_timeout().with_memory("1MiB").evicting().launch();
    let (mut listener, mut client) = (listener(&cluster, "__keyevent@0__:*"), cluster.client(2));
    client.run("CONFIG SET notify-keyspace-events Ee");
    (0..200).for_each(|key| drop(client.set(&format!("k{key}"), &[7; 20_000])));
    let evicted = 200 - client.run("DBSIZE").integer() as usize;
    assert!(evicted > 0);
    for event in next_events(&mut listener, evicted) {
        assert_eq!(client.run(&event.replace("evicted", "EXISTS")).integer(), 0);
    }
}
