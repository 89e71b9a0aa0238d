//! Putting functions and constants in a library.

use crate::vm::{Native, Stack};

/// Each function gets the one that it replaces as upvalue 1, for [`Stack::delegate`].
pub(super) fn functions(stack: &Stack<'_>, library: usize, functions: &[(&str, Native)]) {
    for &(name, function) in functions {
        stack.push_field(library, name);
        stack.push_closure(function, 1);
        stack.set_field(library, name);
    }
}

/// Bounds the time of some of Lua's own functions, which take any count of numbers.
pub(super) fn numeric(stack: &Stack<'_>, library: usize, names: &[&str]) {
    for name in names {
        functions(stack, library, &[(name, |stack| stack.delegate_numeric())]);
    }
}

pub(super) fn strings(stack: &Stack<'_>, library: usize, strings: &[(&str, &str)]) {
    for (name, text) in strings {
        stack.push_bytes(text.as_bytes());
        stack.set_field(library, name);
    }
}
