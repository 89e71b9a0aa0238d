//! Lua scripts. A script runs inside a transaction of the store, and so may reach any key.
//!
//! Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `calls` | the commands that a script runs |
//! | `manage` | SCRIPT and FUNCTION |
//! | `eval` | EVAL and its variants |

mod calls;
mod eval;
mod manage;

pub(crate) use eval::{eval, eval_ro, evalsha, evalsha_ro};
pub(crate) use manage::{exists, flush, function_flush, kill, load};
