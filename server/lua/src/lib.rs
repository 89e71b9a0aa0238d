//! The Lua sandbox and its libraries. This crate is internal to LocoKV: it may change in any release.
//!
//! It knows nothing of keys or of the store. A script's `redis.call` goes to [`Commands`], which the
//! caller implements.
//!
//! Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `error` | why a script cannot be loaded |
//! | `script` | a script's source, its SHA-1 and its flags |
//! | `cache` | the scripts that a node has loaded, and SCRIPT KILL |
//! | `bounds` | the limits on one run's time and memory |
//! | `commands` | what `redis.call` calls |
//! | `c_rules` | numbers and strings as C converts them |
//! | `vm` | Lua's C interface, and all of the crate's `unsafe` code |
//! | `arguments` | checking a library function's arguments |
//! | `readonly` | tables that no script can change |
//! | `convert` | replies to Lua values, and back |
//! | `libraries` | the functions that scripts call |
//! | `sandbox` | what a script can reach |
//! | `engine` | one worker's interpreter |

#![expect(missing_docs, reason = "internal: only what a name does not say is documented")]

mod arguments;
mod bounds;
mod c_rules;
mod cache;
mod commands;
mod convert;
mod engine;
mod error;
mod libraries;
mod readonly;
mod sandbox;
mod script;
mod vm;

pub use bounds::Bounds;
pub use cache::Scripts;
pub use commands::Commands;
pub use engine::{Compiled, Engine, Failure, Run};
pub use error::Error;
pub use script::{Digest, Script, digest};
