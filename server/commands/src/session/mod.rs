//! What a command can reach. Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `unblocker` | how CLIENT UNBLOCK reaches a blocked client |
//! | `emitted` | the keyspace events of the command that is running |
//! | `connection`, `node` | the traits that the program implements |
//! | `epoch` | a worker thread's access to the current epoch's store |
//! | `transaction` | what MULTI has queued and WATCH watches |
//! | `context` | what the sessions of a node, and those of a worker, have in common |
//! | `subscriber` | what one client has subscribed to |
//! | `state` | [`Session`]: one client's state, and its way to all of the above |
//! | `peers` | sending messages to other workers, and taking theirs |

mod connection;
mod context;
mod emitted;
mod epoch;
mod node;
mod peers;
mod state;
mod subscriber;
mod transaction;
mod unblocker;

pub use connection::{Activity, Connection, Labels};
pub(crate) use context::WaitingClient;
pub use context::{NodeContext, WorkerContext};
pub(crate) use emitted::Emitted;
pub use epoch::{CurrentEpoch, EpochGuard, Exposures};
pub use node::{Node, REDIS_VERSION, Shutdown};
pub(crate) use peers::Outgoing;
pub(crate) use state::ReplyMode;
pub use state::Session;
pub(crate) use unblocker::Unblock;
pub use unblocker::Unblocker;
