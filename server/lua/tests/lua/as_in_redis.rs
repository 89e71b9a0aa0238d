//! Scripts answer as in Redis.
//!
//! In the files under `cases`, a line that starts with `>` is a script. The next line is what
//! redis-server 7.0.15 answers to `EVAL script 1 key word`, in the form that [`Lua::eval`] gives.

use crate::harness::Lua;

/// One engine runs them all, so a script that left a trace would upset those after it.
fn check(cases: &str) {
    let (lua, mut differences) = (Lua::new(), String::new());
    let mut lines = cases.lines().filter(|line| !line.is_empty() && !line.starts_with("# "));
    while let Some(line) = lines.next() {
        let (script, expected) = (line.strip_prefix("> ").unwrap(), lines.next().unwrap());
        let reply = lua.eval(script);
        if reply != expected {
            differences += &format!("\n{script}\n  Redis: {expected}\n   here: {reply}\n");
        }
    }
    assert!(differences.is_empty(), "{differences}");
}

#[test]
fn calls_replies_and_errors() {
    check(include_str!("cases/calls.txt"));
}

#[test]
fn globals_and_the_standard_libraries() {
    check(include_str!("cases/globals.txt"));
}

#[test]
fn strings_and_patterns() {
    check(include_str!("cases/strings.txt"));
}

#[test]
fn cjson() {
    check(include_str!("cases/cjson.txt"));
}

#[test]
fn cmsgpack() {
    check(include_str!("cases/cmsgpack.txt"));
}

#[test]
fn structs() {
    check(include_str!("cases/struct.txt"));
}

#[test]
fn a_reply_that_lua_refuses_does_not_reach_the_next_call() {
    let script = r"pcall(redis.call, 'REPLY', '~1\r\n_\r\n') return redis.call('PING')";
    assert_eq!(Lua::new().eval(script), "+PONG");
}

#[test]
fn each_type_of_resp3_becomes_the_value_that_redis_gives_a_script() {
    let lua = Lua::new();
    for (reply, check) in [
        (",1.5\r\n", "v.double == 1.5"),
        (",3\r\n", "v.double == 3"),
        (",-1\r\n", "v.double == -1"),
        (",-inf\r\n", "v.double == -1/0"),
        ("(-1\r\n", "v.big_number == '-1'"),
        ("#t\r\n", "v == true"),
        ("#f\r\n", "v == false"),
        ("_\r\n", "v == nil"),
        ("=6\r\ntxt:ab\r\n", "v.verbatim_string.format .. v.verbatim_string.string == 'txtab'"),
        ("~2\r\n$1\r\na\r\n$1\r\nb\r\n", "v.set.a == true and v.set.b == true and #v == 0"),
        ("%1\r\n$1\r\na\r\n*2\r\n,2\r\n:7\r\n", "v.map.a[1].double == 2 and v.map.a[2] == 7"),
    ] {
        let script = format!("local v = redis.call('REPLY', {reply:?}) return {check}");
        assert_eq!(lua.eval(&script), ":1", "{reply:?}");
    }
}
