//! Lua's C interface, behind functions that check what C would take on trust.
//!
//! Libraries work directly on Lua's stack, as those in C do. A binding that copies values to Rust and
//! back costs several times as much for each call, and cannot pass on the 8,000 values that Lua can.
//!
//! **Lua raises an error by `longjmp`,** which skips the Rust frames up to the nearest protected call.
//! Most methods of [`Stack`] can raise one, if only for lack of memory. So a function must not own
//! anything that has a destructor, such as a `Vec` or a borrow of a `RefCell`, while it calls one. The
//! compiler does not check this rule. Buffers belong to the [`Host`](host::Host), and are borrowed only between
//! such calls.
//!
//! Scripts cannot make userdata, so the garbage collector never runs a script's code.
//!
//! | module | job |
//! |---|---|
//! | `host` | an interpreter's state outside Lua |
//! | `heap` | Lua's allocator, which enforces the bound on memory |
//! | `stack` | the values of one call from Lua |
//! | `control` | calls, errors and compiling |
//! | `interpreter` | starting Lua, entering it, and the hook that enforces the bound on time |

#![allow(unsafe_code)]

mod control;
mod heap;
mod host;
mod interpreter;
mod stack;

pub(crate) use control::Native;
pub(crate) use interpreter::Interpreter;
pub(crate) use stack::{Kind, Slot, Stack};
