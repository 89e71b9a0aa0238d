//! Replies as Lua values, and Lua values as replies, by Redis's rules.

mod from_reply;
mod to_reply;

pub(crate) use from_reply::{push_error, push_reply};
pub(crate) use to_reply::{write_line, write_reply};
