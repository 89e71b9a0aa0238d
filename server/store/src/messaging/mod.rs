//! Messages between workers: wake-ups for clients that wait for keys, and whatever commands have to say.
//!
//! A worker announces the [topics](crate::Topic) that it is interested in to every tracker.
//! Whoever has something on a topic finds the interested workers in its own node's table, and sends to
//! those alone, over a ring to each. Nothing is kept or repeated: a message arrives at most once.
//!
//! | file | holds |
//! |---|---|
//! | `listener` | one worker's interests, and announcing them in each epoch |
//! | `messenger` | the rings, and calls over them |
//! | `wakeups` | the writer's side of waiting, and why no wake-up is lost |
//! | `handoffs` | giving an item straight to a waiter, with no write |
//! | `waiter` | the client's side |

mod handoffs;
mod listener;
mod messenger;
mod waiter;
mod wakeups;

pub(crate) use handoffs::Handoffs;
pub use listener::{Interest, Listener};
pub(crate) use messenger::Messenger;
pub use messenger::{Receiver, Removal};
pub use waiter::{Served, Waiter};
pub(crate) use wakeups::Waker;
pub use wakeups::Wakeups;
