//! The bounds on scripts. What they answer, `differential` checks.

use crate::client::{Reply, bulk, error};
use crate::harness::*;

#[test]
fn a_script_that_is_loaded_on_one_node_runs_on_all_until_it_is_flushed() {
    let cluster = Cluster::start();
    let [mut first, mut second, mut third] = cluster.clients();
    let digest = first.call(&["SCRIPT", "LOAD", "return redis.call('INCR', KEYS[1])"]).text();
    assert_eq!(second.tell(&format!("EVALSHA {digest} 1 k; SCRIPT FLUSH")), ":1; +OK");
    assert_eq!(third.run(&format!("EVALSHA {digest} 1 k")).code(), Some("NOSCRIPT"));
}

#[test]
fn a_call_takes_thousands_of_arguments() {
    let cluster = Cluster::start();
    for name in ["call", "pcall"] {
        let script = format!(
            "local t = {{}} for i = 1, 7500 do t[i] = 'm' .. i end return redis.{name}('SADD', KEYS[1], unpack(t))"
        );
        assert_eq!(cluster.client(1).call(&["EVAL", &script, "1", name]), Reply::Integer(7500));
    }
}

#[test]
fn a_script_reaches_nothing_of_the_host_and_leaves_no_trace() {
    let cluster = Cluster::start();
    let mut client = cluster.client(1);
    let mut eval = |script: &str| client.call(&["EVAL", script, "1", "k"]);
    for name in
        "os io require dofile loadfile debug package print getfenv setfenv newproxy".split(' ')
    {
        assert!(
            eval(&format!("return {name}")).text().contains("nonexistent global variable"),
            "{name}"
        );
    }
    assert!(eval("return redis.call('SHUTDOWN')").text().contains("not allowed from script"));
    assert!(eval("\x1bLua").text().starts_with("ERR Error compiling"));
    for vandal in [
        "redis.call = nil",
        "rawset(redis, 'call', 1)",
        "rawset(_G, 'redis', 1)",
        "getmetatable('').__index.len = nil",
        "setmetatable(_G, nil)",
    ] {
        eval(vandal);
        assert_eq!(
            eval("return redis.call('STRLEN', KEYS[1]) + ('ab'):len()"),
            Reply::Integer(2),
            "{vandal}"
        );
    }
}

mod host_only {
    use super::*;

    #[test]
    fn scripts_and_their_arguments_may_be_many() {
        let cluster = Cluster::start();
        let mut client = cluster.client(1);
        let replies = client.pipeline(
            (0..9000).map(|number| ["EVAL".into(), format!("return {number}"), "0".into()]),
        );
        assert!(replies.into_iter().eq((0..9000).map(Reply::Integer)));
        assert_eq!(
            client.run(&format!("EVAL return#ARGV 0{}", " a".repeat(20_000))),
            Reply::Integer(20_000)
        );
    }

    #[test]
    fn a_transaction_of_slow_scripts_is_stopped_too() {
        let cluster =
            Cluster::plan().with_settings("[limits]\nscript_ms = 100\ntimeout_ms = 500").launch();
        let spin = ["EVAL", "while true do end", "0"];
        let commands = [&["MULTI"][..], &["SET", "k", "v"]]
            .into_iter()
            .chain([&spin[..]; 5000])
            .chain([&["EXEC"][..]]);
        assert!(
            cluster
                .client(1)
                .pipeline(commands)
                .pop()
                .unwrap()
                .text()
                .contains("ran for longer than limits.timeout_ms")
        );
        assert_eq!(cluster.client(2).run("GET k"), Reply::Nil);
    }

    /// Runs each script after two writes. It must be stopped at `bound`, with neither write made.
    fn assert_stopped(limits: &str, bound: &str, scripts: &[&str]) {
        let cluster = Cluster::plan().with_settings(&format!("[limits]\n{limits}")).launch();
        let [mut client, mut other, _] = cluster.clients();
        client.run("SET kept before");
        for script in scripts {
            let script =
                format!("redis.call('DEL', KEYS[1]) redis.call('SET', KEYS[2], 'after') {script}");
            assert_eq!(
                client.call(&["EVAL", &script, "2", "kept", "new"]),
                error(&format!("ERR the script {bound}. It has changed nothing")),
                "{script}"
            );
            assert_eq!(other.run("MGET kept new"), Reply::Array(vec![bulk("before"), Reply::Nil]));
        }
        assert_eq!(client.call(&["EVAL", "return 1", "0"]), Reply::Integer(1));
    }

    #[test]
    fn a_script_that_runs_too_long_changes_nothing() {
        assert_stopped(
            "script_ms = 300",
            "ran for longer than limits.script_ms",
            &[
                "while true do end",
                "while true do pcall(function() while true do end end) end",
                "xpcall(function() while true do end end, function() while true do end end)",
                "string.find(('a'):rep(200), ('a*'):rep(20) .. 'b')",
                "local s, t = ('a'):rep(2^19), {} for i = 1, 3e4 do t[i] = s end table.sort(t)",
                "table.insert({}, -1e9, 1)",
                "local t = {} for i = 29, 0, -1 do t[2^i] = 1 end while true do table.remove(t, 1) end",
            ],
        );
    }

    /// The time limits are out of reach, or a slow host would meet them first.
    #[test]
    fn a_script_that_needs_too_much_memory_changes_nothing() {
        assert_stopped(
            "script_memory = '4MiB'\nscript_ms = 50000\ntimeout_ms = 60000",
            "needed more than limits.script_memory",
            &[
                "local text = 'a' while true do text = text .. text end",
                "pcall(string.rep, 'a', 1e9) return 1",
                "local tree = {('a'):rep(9999)} for _ = 1, 60 do tree = {tree, tree} end return tree",
                "local tree = {('a'):rep(9999)} for _ = 1, 60 do tree = {tree, tree} end return cjson.encode(tree)",
                "redis.call('SETRANGE', KEYS[2], 9000000, 'a')",
            ],
        );
    }

    #[test]
    fn a_script_that_goes_too_deep_is_an_error() {
        let cluster = Cluster::plan().with_settings("[limits]\nscript_memory = '4MiB'").launch();
        let mut client = cluster.client(1);
        for deep in [
            "local function deeper() return 1 + deeper() end return deeper()",
            "local function deeper() ('a'):gsub('.', deeper) end deeper()",
            "local function deeper() table.sort({1, 2}, deeper) end deeper()",
            "return unpack({1}, 2^32, 2^31 - 1)",
            "return unpack({1}, 0/0, 2^31 - 1)",
            "return cjson.decode(('['):rep(100000))",
            "local loop = {} loop[1] = loop return cjson.encode(loop)",
            "return string.find(('a'):rep(100000), ('a?'):rep(100000))",
            &format!("return {}", "(".repeat(100_000)),
        ] {
            assert_eq!(client.call(&["EVAL", deep, "0"]).code(), Some("ERR"), "{deep:.80}");
        }
        assert_eq!(client.call(&["EVAL", "return 1", "0"]), Reply::Integer(1));
    }
}
