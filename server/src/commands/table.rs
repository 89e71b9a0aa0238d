//! The command table. It drives dispatch, arity checks, locking and metrics.

use super::Action::{Keyless, Read, Write};
use super::Keys::{All, First, Pairs};
use super::{Command, info, keys, saves, server, strings};
use crate::store::Load::{Presence, Value};

/// An arity counts the name. A negative one is a minimum.
#[rustfmt::skip]
pub(crate) const COMMANDS: &[Command] = &[
    Command { name: "bgsave",   arity: -1, action: Keyless(saves::bgsave) },
    Command { name: "config",   arity: -2, action: Keyless(server::config) },
    Command { name: "dbsize",   arity:  1, action: Keyless(server::dbsize) },
    Command { name: "decr",     arity:  2, action: Write(First, |_| Value, strings::decr) },
    Command { name: "decrby",   arity:  3, action: Write(First, |_| Value, strings::decrby) },
    Command { name: "del",      arity: -2, action: Write(All, |_| Presence, keys::del) },
    Command { name: "echo",     arity:  2, action: Keyless(server::echo) },
    Command { name: "exists",   arity: -2, action: Read(All, Presence, keys::exists) },
    Command { name: "flushall", arity: -1, action: Keyless(server::flushall) },
    Command { name: "get",      arity:  2, action: Read(First, Value, strings::get) },
    Command { name: "incr",     arity:  2, action: Write(First, |_| Value, strings::incr) },
    Command { name: "incrby",   arity:  3, action: Write(First, |_| Value, strings::incrby) },
    Command { name: "info",     arity: -1, action: Keyless(info::info) },
    Command { name: "lastsave", arity:  1, action: Keyless(saves::lastsave) },
    Command { name: "mget",     arity: -2, action: Read(All, Value, strings::mget) },
    Command { name: "mset",     arity: -3, action: Write(Pairs, |_| Presence, strings::mset) },
    Command { name: "multi",    arity:  1, action: Keyless(server::multi) },
    Command { name: "ping",     arity: -1, action: Keyless(server::ping) },
    Command { name: "quit",     arity: -1, action: Keyless(server::quit) },
    Command { name: "save",     arity:  1, action: Keyless(saves::save) },
    Command { name: "set",      arity: -3, action: Write(First, strings::set_loads, strings::set) },
];
