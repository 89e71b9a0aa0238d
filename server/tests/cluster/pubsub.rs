//! Messages between clients of different nodes.

use crate::client::{Client, Reply, bulk};
use crate::harness::*;

fn subscriber(cluster: &Cluster, node: usize, commands: &str) -> Client {
    let mut client = cluster.client(node);
    client.tell(commands);
    client
}

#[test]
fn messages_and_counts_cover_the_cluster() {
    let cluster = Cluster::start();
    let mut by_name = subscriber(&cluster, 1, "SUBSCRIBE news.1");
    let mut by_pattern = subscriber(&cluster, 2, "HELLO 3; PSUBSCRIBE news.*; SUBSCRIBE news.1");
    let (mut sharded, mut publisher) =
        (subscriber(&cluster, 3, "SSUBSCRIBE news.1"), cluster.client(3));
    assert_eq!(
        publisher.tell("PUBLISH news.1 a; PUBLISH news.2 b; PUBLISH other c; SPUBLISH news.1 d"),
        ":3; :1; :0; :1"
    );
    assert_eq!(by_name.hear(1), r#"["message", "news.1", "a"]"#);
    assert_eq!(
        by_pattern.hear(3),
        r#">["message", "news.1", "a"]; >["pmessage", "news.*", "news.1", "a"]; >["pmessage", "news.*", "news.2", "b"]"#
    );
    assert_eq!(sharded.hear(1), r#"["smessage", "news.1", "d"]"#);
    let inspection = "PUBSUB CHANNELS n*; PUBSUB NUMSUB news.1 x; PUBSUB NUMPAT; PUBSUB SHARDCHANNELS; PUBSUB SHARDNUMSUB news.1";
    assert_eq!(
        publisher.tell(inspection),
        r#"["news.1"]; ["news.1", :2, "x", :0]; :1; ["news.1"]; ["news.1", :1]"#
    );

    assert!(
        by_name.tell("PING; GET k").starts_with(r#"["pong", ""]; -ERR Can't execute 'get': only"#)
    );
    assert_eq!(
        by_pattern.tell("PING; EXISTS k; PUNSUBSCRIBE"),
        r#"+PONG; :0; >["punsubscribe", "news.*", :1]"#
    );
    assert_eq!(
        by_name.tell("UNSUBSCRIBE; UNSUBSCRIBE; EXISTS k"),
        r#"["unsubscribe", "news.1", :0]; ["unsubscribe", nil, :0]; :0"#
    );
    assert_eq!(
        (by_pattern.tell("RESET"), sharded.tell("RESET")),
        ("+RESET".into(), "+RESET".into())
    );
    assert_eq!(
        publisher.tell(inspection),
        r#"[]; ["news.1", :0, "x", :0]; :0; []; ["news.1", :0]"#
    );
}

#[test]
fn a_subscription_is_in_force_at_its_reply_and_messages_keep_their_order_through_any_nodes() {
    let cluster = Cluster::start();
    let (mut publishers, mut listener) = (cluster.clients(), cluster.client(2));
    for round in 0..scaled(200) {
        listener.run(&format!("SUBSCRIBE c{round}"));
        for message in round..round + 4 {
            assert_eq!(
                publishers[message % 3].run(&format!("PUBLISH c{round} {message}")),
                Reply::Integer(1)
            );
        }
        (round..round + 4).for_each(|message| {
            assert_eq!(listener.receive().parts()[2], bulk(message.to_string()))
        });
    }
}

#[test]
fn a_transaction_publishes_once_and_only_if_it_commits() {
    let cluster = Cluster::plan().with_settings("[limits]\nscript_ms = 500").launch();
    let (mut listener, mut client) = (subscriber(&cluster, 1, "SUBSCRIBE c"), cluster.client(2));
    let publish = |text: &str| format!("local n = redis.call('PUBLISH', 'c', '{text}') ");
    assert!(
        client.call(&["EVAL", &(publish("stopped") + "while true do end"), "0"]).code().is_some()
    );
    assert!(client.tell("WATCH k; SET k 1; MULTI; PUBLISH c aborted; EXEC").ends_with("*-1"));
    // Listing the keys makes it start again.
    let restarted = publish("restarted") + "redis.call('KEYS', '*') return n";
    assert_eq!(client.call(&["EVAL", &restarted, "0"]), Reply::Integer(1));
    assert!(
        client
            .tell("MULTI; SET k 2; PUBLISH c committed; PUBSUB NUMSUB c; EXEC")
            .ends_with(r#"[+OK, :1, ["c", :1]]"#)
    );
    assert_eq!(listener.hear(2), r#"["message", "c", "restarted"]; ["message", "c", "committed"]"#);
}

#[test]
fn monitor_shows_the_commands_of_all_nodes() {
    let cluster = Cluster::start();
    let (mut monitor, mut client) = (subscriber(&cluster, 1, "MONITOR"), cluster.client(2));
    client.tell("SET k \"\n; AUTH secret; CONFIG GET port; MULTI; EVAL return(redis.call('GET','k')) 0; EXEC");
    let lines = (0..6).map(|_| monitor.hear(1)).map(|line| {
        let (source, command) = line.split_once("] ").unwrap();
        format!("{}{command}", if source.ends_with("[0 lua") { "lua: " } else { "" })
    });
    let expected = [
        r#""SET" "k" "\"\n""#,
        r#""AUTH" "(redacted)""#,
        r#""MULTI""#,
        r#""EVAL" "return(redis.call('GET','k'))" "0""#,
        r#"lua: "GET" "k""#,
        r#""EXEC""#,
    ];
    assert_eq!(lines.collect::<Vec<_>>(), expected);
}

mod not_in_guest {
    use super::*;

    #[test]
    fn a_subscriber_that_does_not_read_is_disconnected_and_delays_nobody() {
        for limits in
            ["subscriber_output = '1MiB'", "subscriber_output = '1GiB'\nclient_memory = '32MiB'"]
        {
            let cluster = Cluster::plan().with_settings(&format!("[limits]\n{limits}")).launch();
            let [_deaf, mut attentive] = [(); 2].map(|()| subscriber(&cluster, 1, "SUBSCRIBE c"));
            let (mut publisher, message) = (cluster.client(2), "m".repeat(200_000));
            let mut counts = (0..1000).map(|_| {
                let count = publisher.call(&["PUBLISH", "c", &message]).integer();
                assert_eq!(attentive.receive().parts()[2], bulk(&message));
                count
            });
            assert_eq!(counts.find(|&count| count != 2), Some(1), "{limits}");
            assert_eq!(cluster.client(1).info("client_output_buffer_limit_disconnections"), 1);
        }
    }

    #[test]
    fn one_commit_may_have_very_many_events() {
        const KEYS: usize = 70_000;
        let settings = "[limits]\ntimeout_ms = 60000\nclient_memory = '1GiB'";
        let cluster = Cluster::plan().with_settings(settings).launch();
        let commands = "CONFIG SET notify-keyspace-events E$; SUBSCRIBE __keyevent@0__:set";
        let mut listener = subscriber(&cluster, 2, commands);
        let pairs: String = (0..KEYS).map(|key| format!(" {key} v")).collect();
        assert_eq!(cluster.client(1).tell(&format!("MSET{pairs}")), "+OK");
        (0..KEYS).for_each(|key| assert_eq!(listener.receive().parts()[2], bulk(key.to_string())));
    }

    #[test]
    fn no_message_is_lost_or_repeated_while_another_node_dies_returns_and_leaves() {
        let mut cluster = Cluster::plan().with_settings("[limits]\ntimeout_ms = 30000").launch();
        let (mut listener, mut publisher) =
            (subscriber(&cluster, 1, "PSUBSCRIBE *"), cluster.client(2));
        std::thread::scope(|scope| {
            let changes = scope.spawn(|| {
                cluster.kill(3);
                cluster.await_members(&[1, 2]);
                cluster.restart(3);
                cluster.await_whole();
                cluster.stop(&[3]);
            });
            for message in (0..).take_while(|_| !changes.is_finished()) {
                assert_eq!(publisher.run(&format!("PUBLISH c {message}")), Reply::Integer(1));
                assert_eq!(listener.receive().parts()[3], bulk(message.to_string()));
            }
        });
    }
}
