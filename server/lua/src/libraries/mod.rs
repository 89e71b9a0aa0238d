//! The functions that scripts call, beyond those of Lua's own that can be offered as they are.
//!
//! One of Lua's own is replaced if nothing could interrupt it, if it could change a read-only table or
//! leave another trace, or if Redis replaces it.
//!
//! Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `define` | putting functions in a library |
//! | `base` | the global functions |
//! | `patterns` | matching Lua's patterns |
//! | `bits`, `coroutines`, `json`, `math`, `msgpack`, `redis`, `strings`, `structs`, `tables` | one library each |

pub(crate) mod base;
mod bits;
mod coroutines;
mod define;
mod json;
mod math;
mod msgpack;
mod patterns;
mod redis;
mod strings;
mod structs;
mod tables;

use crate::vm::Stack;

/// Fills the table at a place, which holds Lua's own functions if Lua has such a library.
type Open = fn(&Stack<'_>, usize);

pub(crate) const LIBRARIES: [(&str, Open); 9] = [
    ("bit", bits::open),
    ("cjson", json::open),
    ("cmsgpack", msgpack::open),
    ("coroutine", coroutines::open),
    ("math", math::open),
    ("redis", redis::open),
    ("string", strings::open),
    ("struct", structs::open),
    ("table", tables::open),
];
