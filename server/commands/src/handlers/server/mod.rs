//! Commands about the node. Each module may import only those listed before it.
//!
//! | module | commands |
//! |---|---|
//! | `saves` | SAVE, BGSAVE and LASTSAVE |
//! | `slowlog` | SLOWLOG |
//! | `node` | INFO, CONFIG, TIME, WAIT and SHUTDOWN |
//! | `syntax` | none: it parses the table's descriptions of arguments |
//! | `introspection` | COMMAND, and each container's HELP |

pub(crate) mod introspection;
mod node;
pub(crate) mod saves;
pub(crate) mod slowlog;
mod syntax;

pub(crate) use node::{config_get, info, shutdown, time, wait};
