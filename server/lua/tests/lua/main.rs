//! The Lua environment, with a stand-in for the commands.

mod as_in_redis;
mod bounds;
mod cache;
mod harness;
mod isolation;
