//! The `coroutine` library: Lua's own, kept within the bounds.

use super::define;
use crate::vm::Stack;

pub(super) fn open(stack: &Stack<'_>, library: usize) {
    define::functions(stack, library, &[("create", create), ("wrap", create), ("resume", resume)]);
}

fn create(stack: &Stack<'_>) -> usize {
    stack.spend_hook_interval();
    stack.delegate()
}

/// It catches errors as `pcall` does, and so must not catch a bound.
fn resume(stack: &Stack<'_>) -> usize {
    let results = stack.keeping_text(|| stack.delegate());
    stack.stop_if_bound_is_reached();
    results
}
