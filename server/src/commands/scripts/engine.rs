//! One worker's Lua interpreter, and the bounds on a script's time and memory.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use mlua::chunk::ChunkMode;
use mlua::{
    Function, HookTriggers, Lua, LuaOptions, LuaString, MultiValue, StdLib, Table, Value, Variadic,
    VmState,
};

use super::cache::{self, Script};
use super::calls::Calls;
use super::{bits, convert, json, patterns};
use crate::commands::{Call, Outcome, Refusal, excerpt};
use crate::server::Shared;
use locokv_resp::Protocol;

/// How often the clock is read. One instruction can be a library call on a long string.
const INSTRUCTIONS_A_CHECK: u32 = 128;
/// Compiled scripts are dropped once the interpreter holds this much between runs, or the less
/// that is its share of a small `limits.client_memory`.
const IDLE_BYTES: usize = 16 << 20;
const MIN_IDLE_BYTES: usize = 2 << 20;
/// A script first runs with this much, and reserves nothing. Only if that is too little does it run
/// again with `limits.script_memory`, which would be too much to reserve for every script.
const FIRST_RUN_BYTES: usize = 4 << 20;
/// Lua's memory, a call's arguments and what a script adds to its keys each have the bound.
const BOUNDED_PARTS: usize = 3;
const SOURCE_NAME: &str = "@user_script";

pub(crate) struct Engine {
    lua: Lua,
    runner: Function,
    /// Functions by digest. Rust can hold only a few thousand Lua values at once.
    compiled: Table,
    bounds: Rc<Bounds>,
}

/// The state of the run that is under way.
pub(super) struct Bounds {
    shared: Arc<Shared>,
    /// When it started, and how often SCRIPT KILL had been called by then.
    start: Cell<Option<(Instant, u64)>>,
    bytes: Cell<usize>,
    reached: Cell<Option<Bound>>,
    pub protocol: Cell<Protocol>,
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
enum Bound {
    #[error("the script ran for longer than limits.script_ms")]
    Time,
    #[error("the script needed more than limits.script_memory")]
    Memory,
    #[error("the script was killed")]
    Killed,
}

/// Why a run was stopped.
struct Failure {
    bound: Option<Bound>,
    problem: String,
}

/// An error reply that `redis.call` has raised.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Raised(String);

impl Bounds {
    pub fn check(&self) -> mlua::Result<()> {
        match (self.reached.get(), self.start.get()) {
            (Some(bound), _) => Err(self.reach(bound)),
            (_, Some((started, _)))
                if started.elapsed() > self.shared.config.limits.script_time =>
            {
                Err(self.reach(Bound::Time))
            }
            (_, Some((_, kills))) if kills != self.shared.scripts.kills.load(Relaxed) => {
                Err(self.reach(Bound::Killed))
            }
            _ => Ok(()),
        }
    }

    /// As [`Bounds::check`], for something that has grown to `bytes` outside the interpreter.
    pub fn check_with(&self, bytes: usize) -> mlua::Result<()> {
        if bytes > self.bytes.get() { Err(self.reach(Bound::Memory)) } else { self.check() }
    }

    fn reach(&self, bound: Bound) -> mlua::Error {
        self.reached.set(self.reached.get().or(Some(bound)));
        mlua::Error::runtime(bound)
    }

    /// An error as a script sees it. Fails if it is one that no script may catch.
    fn examine(&self, lua: &Lua, error: Value) -> mlua::Result<Value> {
        let error = match error {
            Value::Error(ref error) if let Some(Raised(text)) = error.downcast_ref() => {
                Value::Table(lua.create_table_from([("err", text.as_str())])?)
            }
            Value::Error(error) => Value::String(lua.create_string(self.describe(&error))?),
            other => other,
        };
        if error.as_string().is_some_and(|text| *text == "not enough memory") {
            self.reach(Bound::Memory);
        }
        self.check().map(|()| error)
    }

    fn describe(&self, error: &mlua::Error) -> String {
        match error {
            mlua::Error::CallbackError { cause, .. } => self.describe(cause),
            mlua::Error::MemoryError(_) => self.reach(Bound::Memory).to_string(),
            mlua::Error::RuntimeError(message) | mlua::Error::SyntaxError { message, .. } => {
                message.clone()
            }
            other => other.to_string(),
        }
    }
}

impl Engine {
    pub fn new(shared: Arc<Shared>) -> mlua::Result<Self> {
        let lua =
            Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::default())?;
        let bounds = Rc::new(Bounds {
            shared,
            start: Cell::new(None),
            bytes: Cell::new(0),
            reached: Cell::new(None),
            protocol: Cell::new(Protocol::Resp2),
        });
        let runner = lua
            .load(include_str!("sandbox.lua"))
            .set_name("=sandbox")
            .call(host(&lua, &bounds)?)?;
        let watched = bounds.clone();
        lua.set_hook(
            HookTriggers::new().every_nth_instruction(INSTRUCTIONS_A_CHECK),
            move |_, _| watched.check().map(|()| VmState::Continue),
        )?;
        Ok(Self { compiled: lua.create_table()?, lua, runner, bounds })
    }

    pub(super) fn compile(&self, script: &Script) -> Result<Function, Refusal> {
        let name = || self.lua.create_string(script.digest);
        if let Ok(Some(known)) = name().and_then(|name| self.compiled.raw_get(name)) {
            return Ok(known);
        }
        self.tidy();
        // Lua 5.1's parser does not keep the chunk's name alive through a collection. And as text
        // only, since it does not check bytecode.
        self.lua.gc_stop();
        let compiled = self
            .lua
            .load(&script.code)
            .set_name(SOURCE_NAME)
            .set_mode(ChunkMode::Text)
            .into_function();
        self.lua.gc_restart();
        let keep = |function| self.compiled.raw_set(name()?, &function).map(|()| function);
        compiled.and_then(keep).map_err(|error| {
            Refusal::other(format_args!(
                "Error compiling script (new function): {}",
                self.bounds.describe(&error)
            ))
        })
    }

    pub(super) fn run(&self, script: &Script, may_write: bool, mut call: Call<'_, '_>) -> Outcome {
        let (function, session, start) =
            (self.compile(script)?, call.session, call.reply.output.len());
        let limit = session.config().limits.script_bytes;
        let needs_more = |failure: &Failure, bytes| {
            failure.bound == Some(Bound::Memory) && bytes < limit && !session.lacks_memory.get()
        };
        let mut bytes = limit.min(FIRST_RUN_BYTES);
        let mut outcome = self.run_within(bytes, script, function.clone(), may_write, &mut call);
        if outcome.as_ref().is_err_and(|failure| needs_more(failure, bytes)) {
            call.reply.output.truncate(start);
            // Its reply and its keys' copies need room too.
            bytes = limit.min(session.budget().available() / (BOUNDED_PARTS + 1));
            let _memory = session.reserve(BOUNDED_PARTS * bytes)?;
            outcome = self.run_within(bytes, script, function, may_write, &mut call);
        }
        outcome.map_err(|failure| match needs_more(&failure, bytes) {
            true => session.out_of_memory(),
            false => Refusal::other(format_args!("{}. It has changed nothing", failure.problem)),
        })
    }

    /// After a failure, the entries are as they were.
    fn run_within(
        &self,
        bytes: usize,
        script: &Script,
        function: Function,
        may_write: bool,
        Call { arguments, entries, reply, session }: &mut Call<'_, '_>,
    ) -> Result<(), Failure> {
        let (lua, bounds, shared, count) =
            (&self.lua, &*self.bounds, session.shared(), entries.len());
        let keys = arguments.from(3).take(count);
        let mut calls = Calls::new(session, bounds, keys, entries.part(0..count), may_write);
        bounds.bytes.set(bytes);
        bounds.start.set(Some((Instant::now(), shared.scripts.kills.load(Relaxed))));
        bounds.protocol.set(Protocol::Resp2);
        shared.scripts.running.fetch_add(1, Relaxed);
        let outcome = lua.set_memory_limit(lua.used_memory() + bytes).and_then(|_| {
            let list = |first: usize, count: usize| {
                let list = lua.create_table()?;
                let mut words = arguments.from(first).take(count);
                words.try_for_each(|bytes| list.raw_push(lua.create_string(bytes)?)).map(|()| list)
            };
            let (succeeded, result): (bool, Value) = lua.scope(|scope| {
                let call = scope.create_function_mut(|lua, arguments: MultiValue| {
                    calls.dispatch(lua, arguments)
                })?;
                self.runner.call((function, list(3, count)?, list(3 + count, usize::MAX)?, call))
            })?;
            bounds.check()?;
            match succeeded {
                true => convert::to_reply(&result, reply, bounds),
                false => {
                    bounds.examine(lua, result).map(|error| reply.error(explain(&error, script)))
                }
            }
        });
        shared.scripts.running.fetch_sub(1, Relaxed);
        let problem = outcome.err().map(|error| bounds.describe(&error));
        bounds.start.set(None);
        let bound = bounds.reached.take();
        let problem = bound.map(|bound| bound.to_string()).or(problem);
        let _ = lua.set_memory_limit(0);
        self.tidy();
        problem.map_or(Ok(()), |problem| {
            calls.undo();
            Err(Failure { bound, problem })
        })
    }

    fn tidy(&self) {
        let config = &self.bounds.shared.config;
        let most = (config.limits.client_bytes / 4 / config.store.workers)
            .clamp(MIN_IDLE_BYTES, IDLE_BYTES);
        let collect = || self.lua.used_memory() > most && self.lua.gc_collect().is_ok();
        if collect() && self.lua.used_memory() > most / 2 {
            let _ = self.compiled.clear();
            collect();
        }
    }
}

/// The reply to a script that has raised `error`, which has been through `locate`.
fn explain(error: &Value, script: &Script) -> String {
    let field = |name| error.as_table().and_then(|table| table.raw_get::<LuaString>(name).ok());
    let message = field("err").map_or("ERR unknown error".into(), |text| {
        excerpt(&text.as_bytes(), 64 << 10).into_owned()
    });
    let place = |line: LuaString| {
        format!(" script: {}, on {SOURCE_NAME}:{}.", excerpt(&script.digest, 40), line.display())
    };
    message + &field("line").map(place).unwrap_or_default()
}

/// What the sandbox is built of.
fn host(lua: &Lua, bounds: &Rc<Bounds>) -> mlua::Result<Table> {
    let host = lua.create_table()?;
    let [for_caught, for_locate, for_setresp] = [(); 3].map(|()| bounds.clone());
    let caught = move |lua: &Lua, error| {
        let error = for_caught.examine(lua, error)?;
        let message = error
            .as_table()
            .and_then(|table| table.raw_get::<Value>("err").ok())
            .filter(Value::is_string);
        Ok(message.unwrap_or(error))
    };
    // It runs where the error was raised, so the script's line is still on the stack.
    let locate = move |lua: &Lua, error| {
        let Ok(error) = for_locate.examine(lua, error) else { return Ok(Value::Nil) };
        let located = lua.create_table()?;
        match &error {
            Value::Table(table) => located.raw_set("err", table.raw_get::<Value>("err")?)?,
            Value::String(text) => {
                located.raw_set("err", lua.create_string([b"ERR ", &*text.as_bytes()].concat())?)?
            }
            Value::Nil | Value::Boolean(_) | Value::Integer(_) | Value::Number(_) => {
                located.raw_set("err", format!("ERR {}", error.to_string()?))?
            }
            other => located.raw_set("err", format!("ERR {}", other.type_name()))?,
        }
        let line_at = |level| {
            lua.inspect_stack(level, |frame| {
                frame
                    .current_line()
                    .filter(|_| frame.source().source.as_deref() == Some(SOURCE_NAME))
            })
        };
        located.raw_set("line", (0..32).map_while(line_at).flatten().next())?;
        Ok(Value::Table(located))
    };
    let setresp = move |_: &Lua, version: u8| {
        let protocol = [Protocol::Resp2, Protocol::Resp3]
            .into_iter()
            .find(|&protocol| protocol as u8 == version);
        for_setresp
            .protocol
            .set(protocol.ok_or_else(|| mlua::Error::runtime("RESP version must be 2 or 3."))?);
        Ok(())
    };
    let log = |_: &Lua, (level, words): (u8, Variadic<LuaString>)| {
        let line = words
            .iter()
            .take(32)
            .map(|word| excerpt(&word.as_bytes(), 1024).into_owned())
            .collect::<Vec<_>>()
            .join(" ");
        match level {
            0 | 1 => tracing::debug!("a script says {line:?}"),
            2 | 3 => tracing::info!("a script says {line:?}"),
            _ => return Err(mlua::Error::runtime("Invalid debug level.")),
        }
        Ok(())
    };
    // A tail call of a function in Lua would take the script's line off the stack.
    let raising = |lua: &Lua, call: Function| {
        lua.create_function(move |_, arguments: MultiValue| {
            let reply: Value = call.call(arguments)?;
            let error = reply.as_table().and_then(|table| table.raw_get::<LuaString>("err").ok());
            error.map_or(Ok(reply), |text| {
                Err(mlua::Error::external(Raised(text.to_string_lossy())))
            })
        })
    };
    host.set("raising", lua.create_function(raising)?)?;
    host.set("caught", lua.create_function(caught)?)?;
    host.set("locate", lua.create_function(locate)?)?;
    host.set("setresp", lua.create_function(setresp)?)?;
    host.set("log", lua.create_function(log)?)?;
    host.set(
        "sha1hex",
        lua.create_function(|lua, text: LuaString| {
            lua.create_string(cache::digest(&text.as_bytes()))
        })?,
    )?;
    host.set("search", patterns::search(lua, bounds.clone())?)?;
    host.set("cjson", json::library(lua, bounds.clone())?)?;
    host.set("bit", bits::library(lua)?)?;
    Ok(host)
}
