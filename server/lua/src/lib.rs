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
//! | `convert` | replies to Lua values, and back |
//! | `libraries` | `bit`, `cjson` and string patterns |
//! | `sandbox`, `sandbox.lua` | what a script can reach |
//! | `calls` | `redis.call` |
//! | `engine` | one worker's interpreter |

#![expect(missing_docs, reason = "internal: only what a name does not say is documented")]

mod bounds;
mod cache;
mod calls;
mod convert;
mod engine;
mod error;
mod libraries;
mod sandbox;
mod script;

pub use bounds::Bounds;
pub use cache::Scripts;
pub use calls::Commands;
pub use engine::{Compiled, Engine, Failure, Run};
pub use error::Error;
pub use script::{Digest, Script, digest};
