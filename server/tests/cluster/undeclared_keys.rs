//! Scripts, transactions and SORT on keys that they have not named.

use crate::client::{Reply, bulk, encode};
use crate::harness::*;

#[test]
fn a_script_or_a_transaction_may_use_any_key_and_the_whole_database() {
    let cluster = Cluster::start();
    let [mut first, mut second, _] = cluster.clients();
    assert_eq!(
        first.call(&["EVAL", "return redis.call('incr',ARGV[1])", "0", "n"]),
        Reply::Integer(1)
    );
    first.pipeline((0..500).map(|key| ["SET".into(), format!("p:{key}"), "v".into()]));
    let delete = "for _,k in ipairs(redis.call('keys','p:*')) do redis.call('del',k) end";
    assert_eq!(second.call(&["EVAL", delete, "0"]), Reply::Nil);
    assert_eq!(first.tell("KEYS *; SELECT 1; SET other 1; SELECT 0"), r#"["n"]; +OK; +OK; +OK"#);
    let replies = second.tell("MULTI; DBSIZE; SET gone 1; FLUSHDB; GET n; SET k v; KEYS *; RANDOMKEY; SCAN 0; DBSIZE; EXEC");
    assert!(
        replies.ends_with(r#"[:1, +OK, +OK, nil, +OK, ["k"], "k", ["0", ["k"]], :1]"#),
        "{replies}"
    );
    let elsewhere = "redis.call('select', 1) return redis.call('get', 'other')";
    assert_eq!(
        (first.call(&["EVAL_RO", elsewhere, "0"]), first.tell("KEYS *")),
        (bulk("1"), r#"["k"]"#.into())
    );
    assert!(
        first
            .tell("MULTI; SET k 2; CLIENT SETNAME me; CLIENT GETNAME; GET k; FLUSHALL; EXEC")
            .ends_with(r#"[+OK, +OK, "me", "2", +OK]"#)
    );
    assert_eq!(second.tell("DBSIZE; SELECT 1; DBSIZE"), ":0; +OK; :0");
}

#[test]
fn a_script_that_is_stopped_leaves_what_it_has_flushed_and_reached() {
    let cluster = Cluster::plan().with_settings("[limits]\nscript_ms = 300").launch();
    let mut client = cluster.client(1);
    client.run("MSET a 1 b 2 c 3");
    let script =
        "redis.call('incr','b') redis.call('flushall') redis.call('set','c',0) while true do end";
    let replies = client.pipeline([
        vec!["MULTI"],
        vec!["INCR", "a"],
        vec!["EVAL", script, "0"],
        vec!["DBSIZE"],
        vec!["EXEC"],
    ]);
    assert!(format!("{:?}", replies[4]).ends_with("It has changed nothing, :3]"), "{replies:?}");
    assert_eq!(cluster.client(2).tell("MGET a b c"), r#"["2", "2", "3"]"#);
}

#[test]
fn scripts_that_reach_for_keys_in_opposite_orders_are_atomic_and_all_finish() {
    const MOVE: &str = "redis.call('decr', ARGV[1]) redis.call('incr', ARGV[2])
        redis.call('hset', 'log:' .. redis.call('incr', 'id'), 'from', ARGV[1])";
    let (cluster, rounds) = (Cluster::with_long_timeout().launch(), scaled(300));
    std::thread::scope(|scope| {
        for number in 0..6 {
            let (mut client, keys) =
                (cluster.client(1 + number % 3), [["a", "b"], ["b", "a"]][number % 2]);
            scope.spawn(move || {
                for _ in 0..rounds {
                    assert_eq!(client.call(&["EVAL", MOVE, "0", keys[0], keys[1]]), Reply::Nil);
                    let counts = client.run("MGET a b").parts();
                    assert_eq!(
                        counts
                            .iter()
                            .map(|count| count.text().parse::<i64>().unwrap())
                            .sum::<i64>(),
                        0
                    );
                }
            });
        }
    });
    assert_eq!(cluster.client(1).tell("GET a; DBSIZE"), format!("\"0\"; :{}", 6 * rounds + 3));
}

#[test]
fn pipelined_scripts_share_commits_and_each_has_its_own_outcome() {
    let cluster =
        Cluster::plan().with_settings("[limits]\nscript_ms = 300\ntimeout_ms = 30000").launch();
    let mut client = cluster.client(1);
    let eval = |rest: &str| {
        ["EVAL".into(), format!("local n = redis.call('incr', 'n') {rest}"), "0".into()]
    };
    let replies = client.pipeline([
        eval("return n"),
        eval("return redis.call('nosuch')"),
        eval("while true do end"),
        eval("return {n, redis.call('dbsize')}"),
        eval("redis.call('set', 'big', ('v'):rep(3e7)) redis.call('set', 'too', ('v'):rep(3e7))"),
        eval("return n"),
    ]);
    let shown: Vec<_> = replies
        .iter()
        .map(|reply| reply.code().map_or_else(|| format!("{reply:?}"), Into::into))
        .collect();
    assert_eq!([&shown[..4], &shown[5..]].concat(), [":1", "ERR", "ERR", "[:3, :1]", ":4"]);
    assert!(replies[4].code().is_some(), "{shown:?}");

    let before = client.info("exclusive_transactions");
    client.pipeline([
        eval("redis.call('decr', 'n')"),
        eval("redis.call('decr', 'n') redis.call('dbsize')"),
    ]);
    assert_eq!(client.info("exclusive_transactions") - before, 1);

    let before = client.info("changes");
    let replies = client.pipeline((0..100).map(|_| eval("return n")));
    assert_eq!(replies, (5..105).map(Reply::Integer).collect::<Vec<_>>());
    assert!(client.info("changes") - before < 100);
}

#[test]
fn pipelines_of_scripts_on_all_nodes_lose_no_update() {
    const ADD: &str = "local id = redis.call('incr', KEYS[1])
        return redis.call('set', 'job:' .. id, 1, 'NX') and redis.call('incr', 'round:' .. ARGV[1])";
    let (cluster, rounds) = (Cluster::with_long_timeout().launch(), scaled(100));
    std::thread::scope(|scope| {
        for number in 0..6 {
            let mut client = cluster.client(1 + number % 3);
            scope.spawn(move || {
                for round in (0..rounds).map(|round| round.to_string()) {
                    let script = ["EVAL", ADD, "1", "id", &round];
                    let counts = client.pipeline([script; 8]);
                    assert!(
                        counts
                            .iter()
                            .map(Reply::integer)
                            .is_sorted_by(|earlier, later| earlier < later)
                    );
                }
            });
        }
    });
    assert_eq!(
        cluster.client(1).tell("GET round:0; DBSIZE"),
        format!("\"48\"; :{}", 49 * rounds + 1)
    );
}

#[test]
fn sort_looks_up_thousands_of_keys_on_all_nodes() {
    let (cluster, count) = (Cluster::with_long_timeout().launch(), scaled(5000));
    let mut client = cluster.client(1);
    for id in 0..count {
        client.start(&format!("SADD ids {id}; SET weight:{id} -{id}; HSET user:{id} name n{id}"));
        client.hear(3);
    }
    let last = count - 1;
    let replies = cluster
        .client(2)
        .tell("SORT ids BY weight:* GET # GET user:*->name STORE out; LRANGE out 0 1");
    assert_eq!(replies, format!(":{}; [\"{last}\", \"n{last}\"]", 2 * count));
}

mod host_only {
    use super::*;

    #[test]
    fn a_script_is_not_refused_because_the_next_ones_key_is_held() {
        let cluster = Cluster::plan().with_settings("[limits]\nscript_ms = 6000").launch();
        let (mut holder, mut client) = (cluster.client(1), cluster.client(2));
        holder.send(&encode(&["EVAL", "while true do end", "1", "held"]));
        eventually("the key is held", || client.run("DEL held").code().map(drop));
        let replies = client.pipeline(
            ["free", "held"].map(|key| ["EVAL", "return redis.call('incr', KEYS[1])", "1", key]),
        );
        assert_eq!(replies[0], Reply::Integer(1));
    }

    #[test]
    fn a_client_may_be_killed_while_its_script_takes_locks_after_a_flush() {
        const READ: &str =
            "for i = 1, 1e4 do local keys = {} for j = 1, 50 do keys[j] = i .. ':' .. j end
            redis.call('mget', unpack(keys)) end";
        let cluster = Cluster::plan().with_settings("[limits]\nclient_memory = '1GiB'").launch();
        let mut killer = cluster.client(1);
        for round in 0..20 {
            let mut client = cluster.client(1);
            let id = client.run("CLIENT ID").integer();
            client.tell("MULTI; FLUSHDB");
            client.call(&["EVAL", READ, "0"]);
            client.start("EXEC");
            std::thread::sleep(std::time::Duration::from_millis(2 * round));
            assert_eq!(killer.tell(&format!("CLIENT KILL ID {id}; SET k v")), ":1; +OK");
        }
    }

    #[test]
    fn a_flush_of_many_keys_shares_a_transaction_with_a_write_or_is_refused_whole() {
        for (memory, is_refused) in [("1GiB", false), ("32MiB", true)] {
            let settings = format!("[limits]\nclient_memory = '{memory}'\ntimeout_ms = 60000");
            let cluster = Cluster::plan().with_settings(&settings).launch();
            let mut client = cluster.client(1);
            for batch in 0..100 {
                client.pipeline(
                    (0..1000).map(|key| ["SET".into(), format!("{batch}:{key}"), "v".into()]),
                );
            }
            let replies = client.tell("MULTI; FLUSHDB; SET k v; EXEC; DBSIZE");
            let expected =
                if is_refused { "It has changed nothing; :100000" } else { "[+OK, +OK]; :1" };
            assert!(replies.ends_with(expected), "{replies}");
            assert!(
                client.tell("MULTI; SET k v; FLUSHDB; EXEC; DBSIZE").ends_with("[+OK, +OK]; :0")
            );
        }
    }
}
