//! Tables that no script can change.
//!
//! Lua has no such tables, so a script gets a *view*: an empty table whose metatable forwards reads to
//! the real one and refuses writes. The functions that ignore metatables would find a view empty, or
//! could fill it. So each of those calls [`see_through`] or [`refuse_if_view`] first.

use crate::vm::{Kind, Slot, Stack};

const REFUSAL: &str = "Attempt to modify a readonly table";

/// Replaces the table on top with a view of it.
pub(crate) fn protect(stack: &Stack<'_>) {
    let table = stack.top();
    let (view, metatable) = (stack.push_table(0, 0), stack.push_table(0, 2));
    stack.push_copy(table);
    stack.set_field(metatable, "__index");
    stack.push_native(|stack| stack.fail(REFUSAL));
    stack.set_field(metatable, "__newindex");
    stack.set_metatable(view);
    let views = stack.push_slot(Slot::Views);
    stack.push_copy(view);
    stack.push_copy(table);
    stack.raw_set(views);
    stack.pop(1);
    stack.replace(table);
}

/// If the value at `place` is a view, puts the real table there. That must never reach the script.
#[inline]
pub(crate) fn see_through(stack: &Stack<'_>, place: usize) -> bool {
    let is_view = push_real(stack, place);
    if is_view {
        stack.replace(place);
    }
    is_view
}

#[inline]
pub(crate) fn refuse_if_view(stack: &Stack<'_>, place: usize) {
    if push_real(stack, place) {
        stack.push_bytes(REFUSAL.as_bytes());
        stack.raise();
    }
}

/// Pushes the table that a view shows, if the value at `place` is a view.
#[inline]
pub(crate) fn push_real(stack: &Stack<'_>, place: usize) -> bool {
    if place > stack.top() || !stack.push_metatable(place) {
        return false;
    }
    let (metatable, views) = (stack.top(), stack.push_slot(Slot::Views));
    stack.push_copy(place);
    let is_view = stack.kind(stack.raw_get(views)) == Kind::Table;
    stack.replace(metatable);
    stack.set_top(metatable - usize::from(!is_view));
    is_view
}
