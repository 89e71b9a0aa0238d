//! The command table. It drives dispatch, arity checks, locking, metrics, COMMAND and the manual.
//!
//! A handler that runs or describes other commands, such as EXEC, is passed the table by its row. So
//! no handler imports this file.

use std::sync::LazyLock;

use locokv_store::Load::{Presence, Value};

use crate::dispatch::Action::{self, Container, Keyless, Read, Waiting, Write};
use crate::dispatch::Keys::{self, Counted, Span};
use crate::dispatch::{
    Group, HEAVY, IRREVERSIBLE, NO_AUTH, NO_WAIT_IN_MULTI, NOT_IN_MULTI, NOT_IN_SCRIPTS, PADS,
    PURE, SECRET, Table, UNQUEUED, row,
};
use crate::handlers::connection::{self, clients};
use crate::handlers::keys::{expiry, generic, keyspace};
use crate::handlers::server::{self, introspection, saves, slowlog};
use crate::handlers::{bitmaps, scripts, strings, transactions};

pub static COMMANDS: LazyLock<Table> = LazyLock::new(|| Table::new(GROUPS));

const ONE: Keys = Span(1, 1, 1);
const SECOND: Keys = Span(2, 2, 1);
const TWO: Keys = Span(1, 2, 1);
const ALL: Keys = Span(1, -1, 1);
const PAIRS: Keys = Span(1, -1, 2);

const HELP: Action = Keyless(|call| introspection::help(call, &COMMANDS));

#[rustfmt::skip]
const GROUPS: &[Group] = &[
    ("string", &[
        row("append", 3, Write(ONE, |_| Value, strings::append), "key value", "Adds bytes to the end of a value."),
        row("decr", 2, Write(ONE, |_| Value, strings::decr), "key", "Lowers an integer by one."),
        row("decrby", 3, Write(ONE, |_| Value, strings::decrby), "key decrement", "Lowers an integer."),
        row("delifeq", 3, Write(ONE, |_| Value, strings::delifeq), "key value", "Deletes a key if it has this value."),
        row("get", 2, Read(ONE, Value, strings::get), "key", "Gives a value."),
        row("getdel", 2, Write(ONE, |_| Value, strings::getdel), "key", "Gives a value and deletes its key."),
        row("getex", -2, Write(ONE, |_| Value, strings::getex), "key [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | PERSIST]", "Gives a value and changes its expiry."),
        row("getrange", 4, Read(ONE, Value, strings::getrange), "key start end", "Gives part of a value."),
        row("getset", 3, Write(ONE, |_| Value, strings::getset), "key value", "Sets a value and gives the old one."),
        row("incr", 2, Write(ONE, |_| Value, strings::incr), "key", "Raises an integer by one."),
        row("incrby", 3, Write(ONE, |_| Value, strings::incrby), "key increment", "Raises an integer."),
        row("incrbyfloat", 3, Write(ONE, |_| Value, strings::incrbyfloat), "key increment", "Raises a floating-point number."),
        row("lcs", -3, Read(TWO, Value, strings::lcs), "key1 key2 [LEN] [IDX] [MINMATCHLEN length] [WITHMATCHLEN]", "Finds the longest common subsequence of two values.").with(HEAVY),
        row("mget", -2, Read(ALL, Value, strings::mget), "key ...", "Gives several values, as of one moment."),
        row("mset", -3, Write(PAIRS, |_| Presence, strings::mset), "key value [key value ...]", "Sets several keys atomically."),
        row("msetnx", -3, Write(PAIRS, |_| Presence, strings::msetnx), "key value [key value ...]", "Sets several keys if none of them exists."),
        row("psetex", 4, Write(ONE, |_| Presence, strings::psetex), "key milliseconds value", "Sets a value that expires."),
        row("set", -3, Write(ONE, strings::set_loads, strings::set), "key value [NX | XX | IFEQ comparison] [GET] [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | KEEPTTL]", "Sets a value."),
        row("setex", 4, Write(ONE, |_| Presence, strings::setex), "key seconds value", "Sets a value that expires."),
        row("setnx", 3, Write(ONE, |_| Presence, strings::setnx), "key value", "Sets a key if it does not exist."),
        row("setrange", 4, Write(ONE, |_| Value, strings::setrange), "key offset value", "Overwrites part of a value.").with(PADS),
        row("strlen", 2, Read(ONE, Presence, strings::strlen), "key", "Gives the length of a value."),
        row("substr", 4, Read(ONE, Value, strings::getrange), "key start end", "The same as GETRANGE."),
    ]),
    ("bitmap", &[
        row("bitcount", -2, Read(ONE, Value, bitmaps::bitcount), "key [start end [BYTE | BIT]]", "Counts the bits that are set."),
        row("bitfield", -2, Write(ONE, |_| Value, bitmaps::bitfield), "key [GET encoding offset | SET encoding offset value | INCRBY encoding offset increment | OVERFLOW mode ...]", "Reads and changes integers at bit offsets.").with(PADS),
        row("bitfield_ro", -2, Read(ONE, Value, bitmaps::bitfield_ro), "key [GET encoding offset ...]", "Reads integers at bit offsets."),
        row("bitop", -4, Write(Span(2, -1, 1), |_| Value, bitmaps::bitop), "operation destkey key ...", "Stores the AND, OR, XOR or NOT of values."),
        row("bitpos", -3, Read(ONE, Value, bitmaps::bitpos), "key bit [start [end [BYTE | BIT]]]", "Finds the first bit that is set or clear."),
        row("getbit", 3, Read(ONE, Value, bitmaps::getbit), "key offset", "Gives one bit."),
        row("setbit", 4, Write(ONE, |_| Value, bitmaps::setbit), "key offset value", "Sets one bit and gives the old one.").with(PADS),
    ]),
    ("generic", &[
        row("copy", -3, Write(Keys::Copy, |_| Value, generic::copy), "source destination [DB database] [REPLACE]", "Copies a value and its expiry."),
        row("del", -2, Write(ALL, |_| Presence, generic::del), "key ...", "Deletes keys atomically."),
        row("exists", -2, Read(ALL, Presence, generic::exists), "key ...", "Counts which of some keys exist."),
        row("expire", -3, Write(ONE, |_| Value, expiry::expire), "key seconds [NX | XX | GT | LT]", "Sets how long a key lives."),
        row("expireat", -3, Write(ONE, |_| Value, expiry::expireat), "key unix-time-seconds [NX | XX | GT | LT]", "Sets when a key expires."),
        row("expiretime", 2, Read(ONE, Presence, expiry::expiretime), "key", "Gives when a key expires, in seconds."),
        row("keys", 2, Waiting(|call| Box::pin(keyspace::keys(call))), "pattern", "Lists the keys that match a pattern."),
        row("move", 3, Write(Keys::Move, |_| Value, generic::move_key), "key database", "Moves a key to another database."),
        row("object", -2, Container(None), "", "Tells about a key."),
        row("object|encoding", 3, Read(SECOND, Value, generic::encoding), "key", "Gives the encoding that Redis would use."),
        row("object|help", 2, HELP, "", "Lists the subcommands."),
        row("persist", 2, Write(ONE, |_| Value, expiry::persist), "key", "Removes a key's expiry."),
        row("pexpire", -3, Write(ONE, |_| Value, expiry::pexpire), "key milliseconds [NX | XX | GT | LT]", "Sets how long a key lives."),
        row("pexpireat", -3, Write(ONE, |_| Value, expiry::pexpireat), "key unix-time-milliseconds [NX | XX | GT | LT]", "Sets when a key expires."),
        row("pexpiretime", 2, Read(ONE, Presence, expiry::pexpiretime), "key", "Gives when a key expires, in milliseconds."),
        row("pttl", 2, Read(ONE, Presence, expiry::pttl), "key", "Gives the milliseconds that a key has left."),
        row("randomkey", 1, Waiting(|call| Box::pin(keyspace::randomkey(call))), "", "Gives any key."),
        row("rename", 3, Write(TWO, |_| Value, generic::rename), "key newkey", "Renames a key, with its expiry."),
        row("renamenx", 3, Write(TWO, |_| Value, generic::renamenx), "key newkey", "Renames a key if the new name is free."),
        row("scan", -2, Waiting(|call| Box::pin(keyspace::scan(call))), "cursor [MATCH pattern] [COUNT count] [TYPE type]", "Lists keys a few at a time."),
        row("touch", -2, Read(ALL, Presence, generic::exists), "key ...", "Marks keys as used, and counts those that exist."),
        row("ttl", 2, Read(ONE, Presence, expiry::ttl), "key", "Gives the seconds that a key has left."),
        row("type", 2, Read(ONE, Presence, generic::type_of), "key", "Gives string, or none."),
        row("unlink", -2, Write(ALL, |_| Presence, generic::del), "key ...", "The same as DEL."),
        row("wait", 3, Waiting(|call| Box::pin(server::wait(call))), "numreplicas timeout", "Gives how many backups have every acknowledged write.").with(NO_WAIT_IN_MULTI),
    ]),
    ("transactions", &[
        row("discard", 1, Keyless(transactions::discard), "", "Drops the queued commands.").with(UNQUEUED),
        row("exec", 1, Waiting(|call| Box::pin(transactions::exec(call, &COMMANDS))), "", "Runs the queued commands atomically.").with(UNQUEUED),
        row("multi", 1, Keyless(transactions::multi), "", "Starts queueing commands.").with(UNQUEUED),
        row("unwatch", 1, Keyless(transactions::unwatch), "", "Forgets the watched keys."),
        row("watch", -2, Waiting(|call| Box::pin(transactions::watch(call))), "key ...", "Makes the next EXEC fail if any of these keys changes.").with(UNQUEUED),
    ]),
    ("scripting", &[
        row("eval", -3, Write(Counted, |_| Value, |call| scripts::eval(call, &COMMANDS)), "script numkeys [key ...] [arg ...]", "Runs a Lua script atomically on its declared keys.").with(NOT_IN_SCRIPTS | HEAVY),
        row("eval_ro", -3, Read(Counted, Value, |call| scripts::eval_ro(call, &COMMANDS)), "script numkeys [key ...] [arg ...]", "Runs a Lua script that only reads.").with(NOT_IN_SCRIPTS | HEAVY),
        row("evalsha", -3, Write(Counted, |_| Value, |call| scripts::evalsha(call, &COMMANDS)), "sha1 numkeys [key ...] [arg ...]", "Runs a script that is loaded.").with(NOT_IN_SCRIPTS | HEAVY),
        row("evalsha_ro", -3, Read(Counted, Value, |call| scripts::evalsha_ro(call, &COMMANDS)), "sha1 numkeys [key ...] [arg ...]", "Runs a loaded script that only reads.").with(NOT_IN_SCRIPTS | HEAVY),
        row("function", -2, Container(None), "", "Manages functions, of which there are none."),
        row("function|flush", -2, Keyless(scripts::function_flush), "[ASYNC | SYNC]", "Leaves no function loaded."),
        row("function|help", 2, HELP, "", "Lists the subcommands."),
        row("script", -2, Container(None), "", "Manages loaded scripts."),
        row("script|exists", -3, Keyless(scripts::exists), "sha1 ...", "Tells which scripts are loaded."),
        row("script|flush", -2, Waiting(|call| Box::pin(scripts::flush(call))), "[ASYNC | SYNC]", "Forgets all scripts, on every node.").with(NO_WAIT_IN_MULTI | IRREVERSIBLE),
        row("script|help", 2, HELP, "", "Lists the subcommands."),
        row("script|kill", 2, Keyless(scripts::kill), "", "Stops the scripts that are running on this node's other workers.").with(IRREVERSIBLE),
        row("script|load", 3, Waiting(|call| Box::pin(scripts::load(call))), "script", "Loads a script on every node.").with(NO_WAIT_IN_MULTI),
    ]),
    ("connection", &[
        row("auth", -2, Keyless(connection::auth), "[username] password", "Gives the password.").with(NO_AUTH | SECRET | IRREVERSIBLE),
        row("client", -2, Container(None), "", "Manages this node's connections."),
        row("client|getname", 2, Keyless(clients::getname), "", "Gives this connection's name."),
        row("client|help", 2, HELP, "", "Lists the subcommands."),
        row("client|id", 2, Keyless(clients::id), "", "Gives this connection's number."),
        row("client|info", 2, Keyless(clients::info), "", "Describes this connection."),
        row("client|kill", -3, Keyless(clients::kill), "[ID id] [TYPE type] [USER name] [ADDR address] [LADDR address] [SKIPME yes-or-no]", "Closes connections.").with(IRREVERSIBLE),
        row("client|list", -2, Keyless(clients::list), "[TYPE type | ID id ...]", "Describes connections."),
        row("client|setinfo", 4, Keyless(clients::setinfo), "attribute value", "Notes this connection's LIB-NAME or LIB-VER.").with(IRREVERSIBLE),
        row("client|setname", 3, Keyless(clients::setname), "name", "Names this connection.").with(IRREVERSIBLE),
        row("echo", 2, Keyless(connection::echo), "message", "Gives its argument back.").with(PURE),
        row("hello", -1, Keyless(connection::hello), "[protover [AUTH username password] [SETNAME name]]", "Chooses RESP2 or RESP3.").with(NO_AUTH | SECRET | IRREVERSIBLE),
        row("ping", -1, Keyless(connection::ping), "[message]", "Gives PONG.").with(PURE),
        row("quit", -1, Keyless(connection::quit), "", "Closes the connection.").with(NO_AUTH | UNQUEUED),
        row("readonly", 1, Keyless(connection::any_node_serves), "", "Allows reads on any node, as they always are."),
        row("readwrite", 1, Keyless(connection::any_node_serves), "", "Allows writes on any node, as they always are."),
        row("reset", 1, Keyless(connection::reset), "", "Makes the connection as it was when new.").with(NO_AUTH | UNQUEUED),
        row("select", 2, Keyless(connection::select), "index", "Chooses one of the sixteen databases."),
    ]),
    ("server", &[
        row("bgsave", -1, Keyless(saves::bgsave), "[SCHEDULE]", "Starts saving the cluster.").with(IRREVERSIBLE),
        row("command", -1, Container(Some(|call| introspection::info(call, &COMMANDS))), "", "Describes the commands."),
        row("command|count", 2, Keyless(|call| introspection::count(call, &COMMANDS)), "", "Counts the commands."),
        row("command|docs", -2, Keyless(|call| introspection::docs(call, &COMMANDS)), "[command-name ...]", "Gives commands' summaries and arguments."),
        row("command|getkeys", -4, Keyless(|call| introspection::getkeys(call, &COMMANDS)), "command [arg ...]", "Picks the keys out of a command."),
        row("command|help", 2, HELP, "", "Lists the subcommands."),
        row("command|info", -2, Keyless(|call| introspection::info(call, &COMMANDS)), "[command-name ...]", "Gives commands' arities, flags and keys."),
        row("command|list", 2, Keyless(|call| introspection::list(call, &COMMANDS)), "", "Names the commands."),
        row("config", -2, Container(None), "", "Shows settings."),
        row("config|get", -3, Keyless(server::config_get), "pattern ...", "Gives settings, under Redis's names."),
        row("config|help", 2, HELP, "", "Lists the subcommands."),
        row("dbsize", 1, Waiting(|call| Box::pin(keyspace::dbsize(call))), "", "Counts the keys of the database."),
        row("flushall", -1, Waiting(|call| Box::pin(keyspace::flushall(call))), "[ASYNC | SYNC]", "Deletes all keys atomically."),
        row("flushdb", -1, Waiting(|call| Box::pin(keyspace::flushdb(call))), "[ASYNC | SYNC]", "Deletes the database's keys atomically."),
        row("info", -1, Keyless(server::info), "[section ...]", "Describes this node."),
        row("lastsave", 1, Keyless(saves::lastsave), "", "Gives the moment that the last save holds.").with(PURE),
        row("memory", -2, Container(None), "", "Tells about memory."),
        row("memory|help", 2, HELP, "", "Lists the subcommands."),
        row("memory|usage", -3, Read(SECOND, Presence, generic::memory_usage), "key [SAMPLES count]", "Gives the bytes that one copy of a key takes."),
        row("save", 1, Waiting(|call| Box::pin(saves::save(call))), "", "Saves the cluster, and waits for that.").with(NOT_IN_MULTI),
        row("shutdown", -1, Waiting(|call| Box::pin(server::shutdown(call))), "[NOSAVE | SAVE] [NOW] [FORCE]", "Stops this node.").with(NOT_IN_MULTI),
        row("slowlog", -2, Container(None), "", "Shows this node's slow commands."),
        row("slowlog|get", -2, Keyless(slowlog::get), "[count]", "Gives the latest slow commands."),
        row("slowlog|help", 2, HELP, "", "Lists the subcommands."),
        row("slowlog|len", 2, Keyless(slowlog::len), "", "Counts the slow commands that are kept."),
        row("slowlog|reset", 2, Keyless(slowlog::reset), "", "Forgets the slow commands.").with(IRREVERSIBLE),
        row("time", 1, Keyless(server::time), "", "Gives this node's clock.").with(PURE),
    ]),
];

#[cfg(test)]
mod tests {
    use super::*;

    /// `LOCO_UPDATE_DOCS=1` rewrites the list instead.
    #[test]
    fn the_manual_lists_the_table() {
        const HEADING: &str = "## All commands\n";
        let mut list = String::new();
        for (group, rows) in GROUPS {
            list += &format!("\n| {group} | |\n|---|---|\n");
            let shown = rows.iter().filter(|row| {
                !(row.name.ends_with("|help")
                    || row.arity == -2 && matches!(row.action, Container(_)))
            });
            shown.for_each(|row| {
                list += &format!(
                    "| `{}` | {} |\n",
                    introspection::usage(row).replace('|', "\\|"),
                    row.summary
                )
            });
        }
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/commands.md");
        let manual = std::fs::read_to_string(path).unwrap();
        let (prose, listed) = manual.split_once(HEADING).unwrap();
        if std::env::var_os("LOCO_UPDATE_DOCS").is_some() {
            return std::fs::write(path, [prose, HEADING, &list].concat()).unwrap();
        }
        assert!(listed == list, "run this test with LOCO_UPDATE_DOCS=1");
    }

    #[test]
    fn every_command_is_found_in_any_case() {
        for command in COMMANDS.commands() {
            for name in [command.name.to_owned(), command.name.to_uppercase()] {
                assert_eq!(COMMANDS.named(name.as_bytes()).unwrap().name, command.name);
            }
        }
        assert!(COMMANDS.named(b"get\0").is_none() && COMMANDS.named(&[b'g'; 99]).is_none());
    }
}
