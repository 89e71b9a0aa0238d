//! From a request to its handler. Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `call` | what a handler is given |
//! | `command` | what a row of the command table says |
//! | `lookup` | finding a row by its name |
//! | `request` | finding a request's keys, checking it and running it |
//! | `monitor` | the lines that MONITOR shows |
//! | `effects` | the messages that a transaction will send if it commits |
//! | `undo` | how a script has found what it changes |
//! | `scope` | one run of a transaction, as the commands in it see it |
//! | `batch` | how far a run has got through requests that only share their commit |
//! | `atomic` | running requests as one transaction |
//! | `together` | running pipelined scripts as one transaction |
//! | `hand_off` | giving a pushed item straight to a client that waits |
//! | `forwarded` | running a request on its key's primary |
//! | `queue` | queueing a request after MULTI |
//! | `record` | counting the requests that have run |

mod atomic;
mod batch;
mod call;
mod command;
mod effects;
mod forwarded;
mod hand_off;
mod lookup;
mod monitor;
mod queue;
mod record;
mod request;
mod scope;
mod together;
mod undo;

pub(crate) use atomic::{Atomic, Precondition};
pub use atomic::{await_wakeups, execute_atomically};
pub(crate) use call::{Call, Outcome, Scope, ask_inside, wait_inside};
pub(crate) use command::{
    ADMIN, ALL_KEYS, Action, BLOCKS, Command, FLUSHES, Flags, HEAVY, IN_SCRIPTS, IRREVERSIBLE,
    Keys, NO_AUTH, NO_TOUCH, NO_WAIT_IN_MULTI, NOT_DEFERRED, NOT_IN_MULTI, NOT_IN_SCRIPTS,
    ONLY_CACHES, ONLY_TAKES, PADS, PUBLISHES, PUSHES, SECRET, UNQUEUED, WHILE_SUBSCRIBED, row,
};
pub use forwarded::{ForwardedCommands, encode_forwarded, relay_reply};
pub use hand_off::hand_off;
pub(crate) use lookup::Group;
pub use lookup::Table;
pub use monitor::show_to_monitors;
pub use queue::enqueue;
pub use record::record;
pub use request::{Request, found_nothing};
pub(crate) use request::{check_channel_length, check_key_length};
pub use together::{await_turn, count_together, execute_together};
