//! What a script can reach.
//!
//! Scripts share an interpreter, so none may leave a trace in it. All tables that outlive a run are
//! read-only, and [`begin_run`] undoes what else a script can change.

use locokv_resp::Arguments;

use crate::bounds::VALUE_STEPS;
use crate::libraries::{LIBRARIES, base};
use crate::readonly::protect;
use crate::vm::{Kind, Slot, Stack};

/// These of Lua's own reach files, or could affect a later script.
const REMOVED: [&str; 6] = ["dofile", "loadfile", "print", "getfenv", "setfenv", "newproxy"];

pub(crate) fn build(stack: &Stack<'_>) {
    stack.push_table(0, 0);
    stack.set_slot(Slot::Views);
    let globals = stack.open_libraries();
    for name in REMOVED {
        stack.push_nil();
        stack.set_field(globals, name);
    }
    base::open(stack, globals);
    for (name, open) in LIBRARIES {
        if stack.kind(stack.push_field(globals, name)) == Kind::Nil {
            stack.pop(1);
            stack.push_table(0, 0);
        }
        open(stack, stack.top());
        protect(stack);
        stack.set_field(globals, name);
    }
    protect_string_metatable(stack, globals);
    protect_globals(stack, globals);
}

/// Sets `KEYS` and `ARGV`, and clears what the last run has left, wherever that has ended.
pub(crate) fn begin_run(stack: &Stack<'_>, arguments: Arguments<'_>, key_count: usize) {
    for slot in [Slot::JsonSettings, Slot::ErrorPlace] {
        stack.push_boolean(false);
        stack.set_slot(slot);
    }
    let globals = stack.push_slot(Slot::Globals);
    for (name, words) in [(b"KEYS", 0..key_count), (b"ARGV", key_count..arguments.len())] {
        stack.push_bytes(name);
        let list = stack.push_table(words.len(), 0);
        for (index, word) in (1..).zip(words) {
            stack.spend(VALUE_STEPS);
            stack.push_bytes(&arguments[word]);
            stack.set_element(list, index);
        }
        stack.raw_set(globals);
    }
    stack.pop(1);
}

/// Lets go of what the last run has left, which the next would otherwise replace.
pub(crate) fn forget_run(stack: &Stack<'_>) {
    begin_run(stack, Arguments::new(&[], &[]), 0);
}

/// Makes `getmetatable('')` give a read-only table that leads to the read-only `string`.
fn protect_string_metatable(stack: &Stack<'_>, globals: usize) {
    stack.push_bytes(b"");
    assert!(stack.push_metatable(stack.top()), "the string library has set one");
    let (metatable, shown) = (stack.top(), stack.push_table(0, 1));
    stack.push_field(globals, "string");
    stack.set_field(shown, "__index");
    protect(stack);
    stack.set_field(metatable, "__metatable");
    stack.pop(2);
}

fn protect_globals(stack: &Stack<'_>, globals: usize) {
    let (metatable, shown) = (stack.push_table(0, 2), stack.push_table(0, 1));
    for table in [metatable, shown] {
        stack.push_native(refuse_missing_global);
        stack.set_field(table, "__index");
    }
    protect(stack);
    stack.set_field(metatable, "__metatable");
    stack.set_metatable(globals);
    stack.push_copy(globals);
    stack.set_slot(Slot::Globals);
    stack.push_copy(globals);
    protect(stack);
    stack.push_copy(stack.top());
    stack.set_field(globals, "_G");
    stack.set_globals(stack.top());
}

fn refuse_missing_global(stack: &Stack<'_>) -> usize {
    let Some(name) = stack.bytes(2) else {
        stack.fail("Second argument to luaProtectedTableError must be a string or number")
    };
    let name = name[..name.len().min(1024)].utf8_chunks().next().map_or("", |chunk| chunk.valid());
    stack.fail(format_args!("Script attempted to access nonexistent global variable '{name}'"))
}
