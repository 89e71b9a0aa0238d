//! From a request to its handler. Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `call` | what a handler is given |
//! | `command` | what a row of the command table says |
//! | `lookup` | finding a row by its name |
//! | `request` | finding a request's keys, checking it and running it |
//! | `forwarded` | running a request on its key's primary |
//! | `queue` | queueing a request after MULTI |
//! | `record` | counting the requests that have run |

mod call;
mod command;
mod forwarded;
mod lookup;
mod queue;
mod record;
mod request;

pub(crate) use call::{Call, Outcome};
pub(crate) use command::{
    Action, Command, HEAVY, IRREVERSIBLE, Keys, NO_AUTH, NO_WAIT_IN_MULTI, NOT_IN_MULTI,
    NOT_IN_SCRIPTS, ONLY_CACHES, PADS, PURE, SECRET, UNQUEUED, row,
};
pub use forwarded::{ForwardedCommands, encode_forwarded, relay_reply};
pub(crate) use lookup::Group;
pub use lookup::Table;
pub use queue::enqueue;
pub use record::record;
pub use request::Request;
pub(crate) use request::check_key_length;
