//! The global functions that differ from Lua's own.

use super::define;
use crate::bounds::VALUE_STEPS;
use crate::readonly::{push_real, refuse_if_view, see_through};
use crate::script::{MAX_SOURCE_BYTES, TOO_LONG};
use crate::vm::{Kind, Stack};

/// How often `xpcall` gives a handler its own error before it gives up, as Lua's nesting limit does.
const MAX_HANDLER_CALLS: usize = 200;
/// What Lua's collector has for both of its settings.
const COLLECTOR_PERCENT: f64 = 200.0;

pub(crate) fn open(stack: &Stack<'_>, globals: usize) {
    stack.push_field(globals, "next");
    stack.push_copy(stack.top());
    stack.push_closure(read_raw, 1);
    stack.push_closure(pairs, 2);
    stack.set_field(globals, "pairs");
    define::functions(
        stack,
        globals,
        &[
            ("collectgarbage", collectgarbage),
            ("getmetatable", read_raw),
            ("load", load),
            ("loadstring", loadstring),
            ("next", read_raw),
            ("pcall", pcall),
            ("rawget", read_raw),
            ("rawset", write_raw),
            ("setmetatable", write_raw),
            ("unpack", unpack),
            ("xpcall", xpcall),
        ],
    );
}

/// Of the tables behind views, only that of the globals has a metatable. Its `__metatable` is a view.
fn read_raw(stack: &Stack<'_>) -> usize {
    see_through(stack, 1);
    stack.delegate()
}

fn write_raw(stack: &Stack<'_>) -> usize {
    refuse_if_view(stack, 1);
    stack.delegate()
}

/// Its upvalues are Lua's own `next`, and one that sees through views.
fn pairs(stack: &Stack<'_>) -> usize {
    stack.expect(1, Kind::Table);
    stack.push_upvalue(if push_real(stack, 1) { 2 } else { 1 });
    stack.push_copy(1);
    stack.push_nil();
    3
}

/// Lua's own overflows an `int` when it counts the values.
fn unpack(stack: &Stack<'_>) -> usize {
    stack.expect(1, Kind::Table);
    let first = stack.optional_int(2).unwrap_or(1);
    let last = stack.optional_int(3).unwrap_or_else(|| stack.len(1) as i32);
    let count = usize::try_from(i64::from(last) - i64::from(first) + 1).unwrap_or(0);
    if !stack.reserve(count) {
        stack.fail("too many results to unpack");
    }
    (first..=last).for_each(|index| _ = stack.push_element(1, index));
    count
}

/// An error that has the field `err`, as one from `redis.call` has, is caught as that string.
fn pcall(stack: &Stack<'_>) -> usize {
    stack.expect_any(1);
    stack.push_boolean(true);
    stack.insert(1);
    if stack.try_call(stack.top() - 2, None) {
        return stack.top();
    }
    stack.push_boolean(false);
    stack.replace(1);
    if stack.kind(2) == Kind::Table {
        stack.push_bytes(b"err");
        stack.get(2);
        if matches!(stack.kind(3), Kind::String | Kind::Number) {
            stack.replace(2);
        }
    }
    stack.top()
}

/// The handler runs after the stack has unwound. Lua's own would run it inside the hook that has
/// stopped a script, where nothing could interrupt it.
fn xpcall(stack: &Stack<'_>) -> usize {
    stack.expect_any(2);
    stack.set_top(2);
    stack.push_boolean(true);
    stack.push_copy(1);
    if stack.try_call(0, None) {
        return stack.top() - 2;
    }
    stack.push_boolean(false);
    stack.replace(3);
    let calls = if stack.kind(2) == Kind::Function { MAX_HANDLER_CALLS } else { 0 };
    let is_handled = (0..calls).any(|_| {
        stack.spend_instructions(1);
        stack.push_copy(2);
        stack.insert(4);
        stack.try_call(1, None)
    });
    stack.set_top(4);
    if !is_handled {
        stack.push_bytes(b"error in error handling");
        stack.replace(4);
    }
    2
}

fn loadstring(stack: &Stack<'_>) -> usize {
    let source = stack.expect_bytes(1);
    let name = if stack.is_nil_or_absent(2) { source } else { stack.expect_bytes(2) };
    compile(stack, source, name)
}

fn load(stack: &Stack<'_>) -> usize {
    let name = if stack.is_nil_or_absent(2) { b"=(load)" } else { stack.expect_bytes(2) };
    stack.expect(1, Kind::Function);
    let (start, piece) = (stack.text_len(), stack.top() + 1);
    while stack.text_len() - start <= MAX_SOURCE_BYTES {
        stack.spend_instructions(1);
        stack.set_top(piece - 1);
        stack.push_copy(1);
        let has_returned = stack.try_call(0, None);
        stack.set_top(piece);
        let append = |text: &[u8]| {
            stack.append(text);
            text.len()
        };
        match has_returned.then(|| stack.with_bytes(piece, append)) {
            Some(Some(1..)) => continue,
            Some(Some(0)) => break,
            Some(None) if stack.kind(piece) == Kind::Nil => break,
            Some(None) => stack.push_bytes(b"reader function must return a string"),
            None => {}
        }
        stack.host().text.borrow_mut().truncate(start);
        return nil_and_error(stack);
    }
    stack.push_text(start);
    compile(stack, stack.expect_bytes(stack.top()), name)
}

fn compile(stack: &Stack<'_>, source: &[u8], name: &[u8]) -> usize {
    if source.len() > MAX_SOURCE_BYTES {
        stack.push_bytes(TOO_LONG.as_bytes());
        return nil_and_error(stack);
    }
    let is_compiled = stack.load(source, name);
    stack.stop_if_bound_is_reached();
    stack.spend(source.len() * VALUE_STEPS);
    if is_compiled { 1 } else { nil_and_error(stack) }
}

/// The results of a function that has failed with the error on top.
fn nil_and_error(stack: &Stack<'_>) -> usize {
    stack.push_nil();
    stack.push_copy(stack.top() - 1);
    2
}

/// The options that would change the collector for later scripts have no effect.
fn collectgarbage(stack: &Stack<'_>) -> usize {
    const OPTIONS: [&str; 7] =
        ["collect", "step", "count", "stop", "restart", "setpause", "setstepmul"];
    let option = if stack.is_nil_or_absent(1) { 0 } else { stack.expect_option(1, &OPTIONS) };
    stack.optional_int(2);
    if let "collect" | "step" = OPTIONS[option] {
        stack.collect_garbage();
        stack.stop_unless(stack.host().bounds.has_time());
    }
    match OPTIONS[option] {
        "step" => stack.push_boolean(true),
        "count" => stack.push_number(stack.used_bytes() as f64 / 1024.0),
        "setpause" | "setstepmul" => stack.push_number(COLLECTOR_PERCENT),
        _ => stack.push_number(0.0),
    }
    1
}
