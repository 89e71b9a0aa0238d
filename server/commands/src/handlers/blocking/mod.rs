//! Clients that wait for keys. A blocking command first runs as any other, and answers nil if it finds nothing.
//! Outside a transaction that nil is held back, and the client is [`Blocked`].
//!
//! | module | job |
//! |---|---|
//! | `wait` | what a command waits for, and the command that serves it from one key |
//! | `blocked` | a client's time of waiting |

mod blocked;
mod wait;

pub use blocked::{Blocked, Event};
