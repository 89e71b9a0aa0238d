//! What a command can reach. Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `settings` | the part of the configuration that commands obey |
//! | `connection`, `node` | the traits that the program implements |
//! | `epoch` | a worker thread's access to the current epoch's store |
//! | `transaction` | what MULTI has queued and WATCH watches |
//! | `context` | what the sessions of a node, and those of a worker, have in common |
//! | `state` | [`Session`]: one client's state, and its way to all of the above |

mod connection;
mod context;
mod epoch;
mod node;
mod settings;
mod state;
mod transaction;

pub use connection::{Activity, Connection, Labels};
pub use context::{NodeContext, WorkerContext};
pub use epoch::{CurrentEpoch, EpochGuard};
pub use node::{Node, REDIS_VERSION, Shutdown};
pub use settings::Settings;
pub use state::Session;
