//! Commands about the node. Each module may import only those listed before it.
//!
//! | module | commands |
//! |---|---|
//! | `saves` | SAVE, BGSAVE and LASTSAVE |
//! | `slowlog` | SLOWLOG |
//! | `node` | INFO, ROLE, TIME, WAIT and SHUTDOWN |
//! | `config` | CONFIG |
//! | `syntax` | none: it parses the table's descriptions of arguments |
//! | `introspection` | COMMAND, and each container's HELP |

pub(crate) mod config;
pub(crate) mod introspection;
mod node;
pub(crate) mod saves;
pub(crate) mod slowlog;
mod syntax;

pub(crate) use node::{info, role, shutdown, time, wait};
