//! The command table and its handlers. This crate is internal to LocoKV: it may change in any release.
//!
//! A command with keys is a plain function on their entries. The program's pipeline does the locking,
//! reading and committing that the command's row in the table asks for. So a new command is a row in
//! `table`, a function in `handlers` and a test.
//!
//! What handlers need of the program is in two traits that it implements, [`Node`] and [`Connection`].
//! A command with keys calls neither: all that it needs is in its [`Session`].
//!
//! Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `absent` | the commands of Redis that LocoKV does not have |
//! | `refusal` | error replies |
//! | `arguments` | arguments that several commands parse alike |
//! | `glob` | the patterns of KEYS, SCAN, PSUBSCRIBE and CONFIG GET |
//! | `config` | the settings that commands obey, and changing some of them |
//! | `memory` | the limit on all clients' memory, and what a command counts against it |
//! | `stats` | counts of calls, and the slow log |
//! | `messages` | what workers tell each other, and their subscribers |
//! | `session` | what a command can reach of its connection, its worker and its node |
//! | `dispatch` | what a row means: finding a request's command and keys, and running it |
//! | `handlers` | what each command does |
//! | `table` | one row for each command |

#![expect(missing_docs, reason = "internal: only what a name does not say is documented")]

mod absent;
mod arguments;
mod config;
mod dispatch;
mod glob;
mod handlers;
mod memory;
mod messages;
mod refusal;
mod session;
mod stats;
mod table;

pub use config::{Events, LiveSettings, Setting, Settings};
pub use dispatch::{
    ForwardedCommands, Request, Table, await_turn, await_wakeups, count_together, encode_forwarded,
    enqueue, execute_atomically, execute_together, found_nothing, hand_off, record, relay_reply,
    show_to_monitors,
};
pub use handlers::blocking::{Blocked, Event};
pub use handlers::pubsub::publish_all;
pub use locokv_types::Sizes;
pub use memory::{
    ARGUMENT_BYTES, Budget, CommitCost, MAX_LOAD_BYTES, Reservation, SLACK_BYTES, load_bytes,
};
pub use refusal::Refusal;
pub use session::{
    Activity, Connection, CurrentEpoch, EpochGuard, Exposures, Labels, Node, NodeContext,
    REDIS_VERSION, Session, Shutdown, Unblocker, WorkerContext,
};
pub use stats::{CommandCounts, LATENCY_BOUNDS_US};
pub use table::COMMANDS;
