//! No script outlasts its time, outgrows its memory or overflows the native stack.

use std::time::{Duration, Instant};

use crate::harness::{Lua, Mock};

const TOO_SLOW: &str = "the script ran for longer than limits.script_ms";
const TOO_LARGE: &str = "the script needed more than limits.script_memory";
/// Each of these would catch an ordinary error in `body`.
const CATCHERS: [&str; 6] = [
    "body()",
    "pcall(body)",
    "xpcall(body, function() while true do end end)",
    "xpcall(error, body)",
    "coroutine.resume(coroutine.create(function() body() end))",
    "load(body)",
];
/// A table with 30 elements and a length of 2^29.
const LONG: &str = "local t = {} for i = 29, 0, -1 do t[2^i] = 1 end";
const DIGITS: &str = "local s, t = ('1'):rep(1e6), {} for i = 1, 7000 do t[i] = s end";
/// A table that holds 2^60 others.
const WIDE: &str = "local t = {('a'):rep(999)} for _ = 1, 60 do t = {t, t} end";

/// No script may go on to its next command, and the engine must be fit for another.
fn assert_stopped(lua: &Lua, problem: &str, bodies: &[&str]) {
    for (body, catcher) in bodies.iter().flat_map(|body| CATCHERS.map(|catcher| (body, catcher))) {
        let script = format!("local function body() {body} end {catcher} redis.call('RUN')");
        let started = Instant::now();
        let action = || panic!("it went on: {script}");
        let mut commands = Mock { action: Some(&action), ..Mock::default() };
        assert_eq!(lua.eval_with(&script, &mut commands), problem, "{script}");
        assert!(started.elapsed() < Duration::from_secs(10), "{script}");
        assert_eq!(lua.eval("return cjson.encode({1})"), "$3 | [1]");
    }
}

#[test]
fn a_script_that_runs_too_long_is_stopped() {
    assert_stopped(
        &Lua::within(Duration::from_millis(20), 1 << 30),
        TOO_SLOW,
        &[
            "while true do end",
            "while true do pcall(function() while true do end end) end",
            "while true do redis.call('PING') end",
            "while true do collectgarbage() end",
            "local s = ('a'):rep(2^21) while true do s:upper() end",
            "local s = ('x = 1 '):rep(2e4) while true do loadstring(s) end",
            "local function tree(n) if n > 0 then for _ = 1, 4 do coroutine.wrap(tree)(n - 1) end end end tree(50)",
            "string.find(('a'):rep(200), ('a*'):rep(20) .. 'b')",
            "string.find(('a'):rep(1e6), '.*b')",
            "string.find(('a'):rep(1e6), '[' .. ('b'):rep(1e5) .. 'a]*b')",
            "string.find(('('):rep(1e6), '%b()')",
            "string.gsub(('a'):rep(1e6), '(b?)', ('%1'):rep(1e5))",
            "local s, t = ('a'):rep(2^19), {} for i = 1, 3e4 do t[i] = s end table.sort(t)",
            "table.insert({}, -2e9, 1)",
            &format!("{LONG} while true do table.remove(t, 1) end"),
            &format!("{LONG} table.foreachi(t, redis.debug)"),
            &format!("{LONG} table.sort(t, redis.debug)"),
            &format!("{DIGITS} math.max(unpack(t))"),
            &format!("{DIGITS} math.min(unpack(t))"),
            &format!("{DIGITS} string.format(('%g'):rep(7000), unpack(t))"),
            &format!("{DIGITS} struct.pack(('d'):rep(7000), unpack(t))"),
            &format!("{DIGITS} bit.bor(unpack(t))"),
            "cjson.encode_sparse_array(false, 0) cjson.encode({[2e9] = 1})",
            "local t = {} for _ = 1, 16 do t = {t, t, t, t, t, t} end cmsgpack.pack(t)",
        ],
    );
}

#[test]
fn a_script_that_needs_too_much_memory_is_stopped() {
    let lua = Lua::within(Duration::from_secs(600), 1 << 20);
    assert_stopped(
        &lua,
        TOO_LARGE,
        &[
            "local text = 'a' while true do text = text .. text end",
            "local t = {} while true do t = {t} end",
            "local t = {} while true do t[#t + 1] = coroutine.create(function() end) end",
            "while true do cjson.new().encode_max_depth(1) end",
            "string.rep('a', 1e9)",
            "string.gsub(('a'):rep(1e4), '.', ('b'):rep(1e4))",
            "cjson.decode('[' .. ('{},'):rep(1e5) .. '1]')",
            "cmsgpack.unpack('\\221\\255\\255\\255\\255' .. ('\\144'):rep(1e5))",
            &format!("{WIDE} cjson.encode(t)"),
            "local t = {} for _ = 1, 16 do t = {t, t, t, t, t, t} end cmsgpack.pack(t)",
            "local s, t = ('a'):rep(1e5), {} for i = 1, 99 do t[i] = s end struct.pack(('s'):rep(99), unpack(t))",
            "local s, t = ('a'):rep(1e5), {} for i = 1, 99 do t[i] = s end redis.pcall('RUN', unpack(t))",
            "redis.pcall('DENY')",
        ],
    );
    assert_eq!(lua.eval(&format!("{WIDE} return t")), TOO_LARGE);
}

/// Each allocation of the script is in turn the one that fails.
#[test]
fn memory_can_run_out_anywhere() {
    let script = "local c = coroutine.wrap(function() coroutine.yield(redis.pcall('INCRBY').err) end) \
        local t = cmsgpack.unpack(cmsgpack.pack(cjson.decode('{\"a\": [1, \"b\\\\n\"]}'))) \
        table.insert(t.a, (c():gsub('%w+', string.upper))) pcall(loadstring('return nosuch')) \
        return {cjson.new().encode(t), redis.call('MGET', 1, 2), struct.unpack('s', 'xyz\\0')}";
    let expected = Lua::new().eval(script);
    let is_enough = |bytes| {
        let mut lua = Lua::within(Duration::from_secs(600), bytes);
        let reply = lua.eval(script);
        assert!(reply == TOO_LARGE || reply == expected, "{bytes}: {reply}");
        lua.memory_bytes = 1 << 20;
        assert_eq!(lua.eval(script), expected);
        reply == expected
    };
    assert!((0..1 << 20).step_by(16).any(is_enough));
}

#[test]
fn garbage_does_not_count_as_memory() {
    let lua = Lua::within(Duration::from_secs(600), 4 << 20);
    let script = "local kept = {} for i = 1, 3e4 do kept[i] = {} end \
        for i = 1, 1e5 do local garbage = {i} pcall(cjson.encode, {('a'):rep(99), type}) end return #kept";
    assert_eq!(lua.eval(script), ":30000");
    let long = "local n = 0 for i = 1, 40 do n = n + #string.rep('x', 5e5 + i) end return n";
    assert_eq!(lua.eval(long), ":20000820");
}

/// The padding moves the hook through the function, until it comes between a call and the use of its results.
#[test]
fn a_collection_in_the_hook_keeps_the_whole_frame() {
    let script = "local work = loadstring(\"for _ = 1, ... do end type(string.rep('x', 25e5)) \
        return select('#'\" .. (',1'):rep(240) .. ')') \
        local sum = 0 for padding = 1, 128 do collectgarbage() sum = sum + work(padding) end return sum";
    assert_eq!(Lua::within(Duration::from_secs(600), 4 << 20).eval(script), ":30720");
}

#[test]
fn a_script_can_be_killed() {
    let lua = Lua::new();
    let kill = || assert!(lua.scripts.kill());
    let mut commands = Mock { action: Some(&kill), ..Mock::default() };
    let script = "while true do pcall(redis.call, 'RUN') end";
    assert_eq!(lua.eval_with(script, &mut commands), "the script was killed");
    assert_eq!((commands.calls, lua.scripts.kill()), (1, false));
}

/// A fiber has 2 MiB, and its commands need some of that.
#[test]
fn the_deepest_scripts_fit_in_half_a_fibers_stack() {
    let at_the_bottom = "cjson.encode_max_depth(1e9) cjson.decode_max_depth(1e9) \
        local loop = {} loop.a = loop \
        local function deepest() \
          assert(not pcall(cjson.encode, loop) and not pcall(cjson.decode, ('{\"a\":'):rep(1e5))) \
          assert(not pcall(cmsgpack.unpack, ('\\145'):rep(1e5))) \
          assert(not pcall(string.find, ('a'):rep(1e5), ('a?'):rep(1e5))) \
          assert(not loadstring(('function f() '):rep(999))) \
        end";
    let body = move || {
        let lua = Lua::new();
        for deeper in [
            "('a'):gsub('.', deeper)",
            "table.sort({1, 2}, deeper)",
            "table.foreach({1}, deeper)",
            "assert(pcall(deeper))",
            "assert(load(deeper))",
            "coroutine.wrap(deeper)()",
            "assert(coroutine.resume(coroutine.create(deeper)))",
            "tostring(setmetatable({}, {__tostring = deeper}))",
        ] {
            let script = format!(
                "{at_the_bottom} local depth = 0 \
                local function deeper() depth = depth + 1 if depth % 19 == 0 then deepest() end {deeper} end deeper()"
            );
            assert!(lua.eval(&script).contains("stack overflow"), "{deeper}");
        }
        for script in [
            "local function deeper() return 1 + deeper() end return deeper()",
            "return unpack({1}, 2^32, 2^31 - 1)",
            "return unpack({1}, -2^31, 2^31 - 1)",
            &format!("return {}", "(".repeat(100_000)),
        ] {
            assert!(lua.eval(script).starts_with("-ERR"), "{script:.80}");
        }
        for table in ["t[1] = t", "t.map = {t}"] {
            let reply = lua.eval(&format!("local t = {{}} {table} return t"));
            assert!(reply.ends_with("-ERR reached lua stack limit"));
        }
    };
    // Unoptimized frames are larger.
    let stack_bytes = if cfg!(debug_assertions) { 3 << 19 } else { 1 << 20 };
    std::thread::Builder::new().stack_size(stack_bytes).spawn(body).unwrap().join().unwrap();
}
