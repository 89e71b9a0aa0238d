//! The `cjson` library. Strings are bytes, which need not be UTF-8.
//!
//! | module | job |
//! |---|---|
//! | `settings` | an instance's settings, and the functions that change them |
//! | `encode` | values to JSON |
//! | `tokens` | the words of JSON |
//! | `decode` | JSON to values |

mod decode;
mod encode;
mod settings;
mod tokens;

use super::define;
use crate::vm::{Native, Stack};

/// Makes a table an instance of the library, with settings of its own.
pub(super) fn open(stack: &Stack<'_>, library: usize) {
    let conversions: [(&str, Native); 3] =
        [("encode", encode::encode), ("decode", decode::decode), ("new", new)];
    let identity = stack.push_table(0, 0);
    for (name, function) in conversions.into_iter().chain(settings::FUNCTIONS) {
        stack.push_copy(identity);
        stack.push_closure(function, 1);
        stack.set_field(library, name);
    }
    stack.pop(1);
    stack.push_null();
    stack.set_field(library, "null");
    define::strings(stack, library, &[("_NAME", "cjson"), ("_VERSION", "2.1.0")]);
}

fn new(stack: &Stack<'_>) -> usize {
    open(stack, stack.push_table(0, 0));
    1
}
