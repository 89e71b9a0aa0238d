//! No script leaves a trace for the next.

use std::time::Duration;

use locokv_lua::{Run, Script};
use locokv_resp::{Arguments, Protocol, Reply};

use crate::harness::{Lua, Mock};

/// Lists all that can be reached from the globals, and uses what has settings.
const SURVEY: &str = "
    local seen, lines = {}, {}
    local function visit(path, value)
      lines[#lines + 1] = path .. '=' .. type(value)
      if type(value) ~= 'table' or seen[value] then return end
      seen[value] = true
      for key, inner in pairs(value) do visit(path .. '.' .. tostring(key), inner) end
      visit(path .. '^', getmetatable(value))
    end
    visit('', _G) visit('string', getmetatable(''))
    table.sort(lines)
    return {table.concat(lines, ' '), ('a'):len(), cjson.encode(1.234), redis.call('GET', 'k') == false}";

#[test]
fn a_script_cannot_change_what_the_next_one_sees() {
    let lua = Lua::new();
    let before = lua.eval(SURVEY);
    for vandal in [
        "KEYS.x = 1 setmetatable(ARGV, {})",
        "cjson.encode_number_precision(1)",
        "redis.setresp(3)",
        "error(math)",
        "getmetatable('').__index = nil",
        // It tries each way to write on each table that any function will give it.
        "local seen = {}
        local function attack(...)
          for _, t in pairs({...}) do
            if type(t) == 'table' and not seen[t] then
              seen[t] = true
              attack(getmetatable(t), pairs(t)) attack(ipairs(t)) attack(rawget(t, '__index'), next(t))
              table.foreach(t, attack)
              pcall(function() t.x = 1 end) pcall(rawset, t, 'y', 1) pcall(table.insert, t, 1)
              pcall(table.insert, t, 1, 1) pcall(setmetatable, t, {})
            end
          end
        end
        attack(_G, getmetatable(''))",
    ] {
        lua.eval(vandal);
        assert_eq!(lua.eval(SURVEY), before, "{vandal}");
    }
}

#[test]
fn a_seed_lasts_for_one_run() {
    let lua = Lua::new();
    let [first, second] = [(); 2].map(|()| {
        lua.eval("math.randomseed(1)");
        lua.eval("return {math.random(1e9), math.random(1e9)}")
    });
    assert_ne!(first, second);
}

#[test]
fn another_engine_can_run_in_the_middle_of_a_call() {
    let (lua, other) = (Lua::new(), Lua::within(Duration::from_millis(1), 1 << 20));
    let interlude = || assert!(other.eval("redis.setresp(3) while true do end").contains("longer"));
    let mut commands = Mock { action: Some(&interlude), ..Mock::default() };
    let script = "return (('ab'):gsub('.', function(c) redis.call('RUN') return c .. tostring(redis.call('GET', c)) end))";
    assert_eq!(lua.eval_with(script, &mut commands), "$12 | afalsebfalse");
}

#[test]
fn a_compiled_script_still_runs_after_the_engine_has_dropped_it() {
    let (lua, script) = (Lua::new(), Script::new(b"return 'first'").unwrap());
    let compiled = lua.engine.compile(&script).unwrap();
    for number in 0..100 {
        lua.eval(&format!("return #'{number}{}'", "a".repeat(100_000)));
    }
    let (arguments, mut output) = (Arguments::new(&[], &[]), Vec::new());
    let run = Run { script: &script, compiled, arguments, key_count: 0, memory_bytes: 1 << 20 };
    let mut reply = Reply::new(&mut output, Protocol::Resp2);
    assert!(lua.engine.run(run, &mut Mock::default(), &mut reply).is_ok());
    assert_eq!(output, b"$5\r\nfirst\r\n");
}
