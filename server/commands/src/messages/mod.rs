//! What workers tell each other, and what they pass on to their subscribers. Each module may import only those
//! listed before it.
//!
//! | module | job |
//! |---|---|
//! | `wire` | the messages |
//! | `mailbox` | what one client has yet to be sent |
//! | `registry` | one worker's subscribers, and delivering to them |

mod mailbox;
mod registry;
mod wire;

pub(crate) use mailbox::Mailbox;
pub(crate) use registry::{Deliverer, Registry};
pub(crate) use wire::{Kind, Message, decode, encode};
