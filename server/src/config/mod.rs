//! A node's settings, checked and with their defaults filled in.
//!
//! Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `size` | sizes as people write them |
//! | `diagnostic` | warnings about settings that a node can start with |
//! | `file` | the file's keys and their types |
//! | `keys` | suggestions for a misspelt key |
//! | `environment` | settings from `LOCOKV_` variables |
//! | `parse` | reading the file, with those variables on top |
//! | `cgroup`, `memory` | the limits on the process's memory, and the defaults that fit them |
//! | `limits`, `secrets`, `tls` | those parts of the settings |
//! | `settings` | [`Config`], which has them all |
//! | `printing` | the settings as `--check` prints them |

mod cgroup;
mod diagnostic;
mod environment;
mod file;
mod keys;
mod limits;
mod memory;
mod parse;
mod printing;
mod secrets;
mod settings;
mod size;
mod tls;

pub(crate) use diagnostic::Diagnostic;
pub(crate) use memory::{MemoryLimits, NodeLayout};
pub(crate) use settings::{Config, cores, default_copies};
pub(crate) use size::Size;
