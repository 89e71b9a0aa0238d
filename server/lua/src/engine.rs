//! One worker's Lua interpreter.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use locokv_resp::{Arguments, Reply, excerpt};
use mlua::chunk::ChunkMode;
use mlua::{
    Function, HookTriggers, Lua, LuaOptions, LuaString, MultiValue, StdLib, Table, Value, VmState,
};

use crate::bounds::{Bound, Bounds};
use crate::cache::Scripts;
use crate::calls::{Commands, dispatch};
use crate::error::Error;
use crate::script::{SOURCE_NAME, Script};
use crate::{convert, sandbox};

/// How often the clock is read. One instruction can be a library call on a long string.
const INSTRUCTIONS_A_CHECK: u32 = 128;
/// Compiled scripts are dropped once the interpreter holds this much between runs. The limit is
/// lower on a node that has little memory for its clients.
const IDLE_BYTES: usize = 16 << 20;
const MIN_IDLE_BYTES: usize = 2 << 20;

pub struct Engine {
    lua: Lua,
    runner: Function,
    /// Functions by digest. Rust can hold only a few thousand Lua values at once.
    compiled: Table,
    bounds: Rc<Bounds>,
    idle_bytes: usize,
}

/// A script as one engine has compiled it.
#[derive(Clone)]
pub struct Compiled(Function);

/// One run of a script.
pub struct Run<'a> {
    pub script: &'a Script,
    pub compiled: Compiled,
    /// `KEYS`, and then `ARGV`.
    pub arguments: Arguments<'a>,
    pub key_count: usize,
    /// The bound on each of Lua's memory, a call's arguments, and what the script adds to its keys.
    pub memory_bytes: usize,
}

/// Why a run was stopped. The caller must undo what its commands have changed.
pub struct Failure {
    pub is_out_of_memory: bool,
    pub problem: String,
}

impl Engine {
    /// `time` bounds each run. `client_bytes` is this worker's share of the memory for clients.
    pub fn new(scripts: Arc<Scripts>, time: Duration, client_bytes: usize) -> Result<Self, Error> {
        let idle_bytes = (client_bytes / 4).clamp(MIN_IDLE_BYTES, IDLE_BYTES);
        Self::start(Rc::new(Bounds::new(scripts, time)), idle_bytes)
            .map_err(|cause| Error::new(format_args!("cannot start Lua: {cause}")))
    }

    pub fn compile(&self, script: &Script) -> Result<Compiled, Error> {
        let name = || self.lua.create_string(script.digest);
        if let Ok(Some(known)) = name().and_then(|name| self.compiled.raw_get(name)) {
            return Ok(Compiled(known));
        }
        self.collect_garbage();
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
        let keep =
            |function| self.compiled.raw_set(name()?, &function).map(|()| Compiled(function));
        compiled.and_then(keep).map_err(|error| {
            Error::new(format_args!(
                "Error compiling script (new function): {}",
                self.bounds.describe(&error)
            ))
        })
    }

    /// Writes what the script returns or raises to `reply`.
    pub fn run(
        &self,
        Run { script, compiled, arguments, key_count, memory_bytes }: Run<'_>,
        commands: &mut dyn Commands,
        reply: &mut Reply<'_>,
    ) -> Result<(), Failure> {
        let (lua, bounds) = (&self.lua, &*self.bounds);
        bounds.begin(memory_bytes);
        let outcome = lua.set_memory_limit(lua.used_memory() + memory_bytes).and_then(|_| {
            let list = |first: usize, count: usize| {
                let list = lua.create_table()?;
                let mut words = arguments.from(first).take(count);
                words.try_for_each(|bytes| list.raw_push(lua.create_string(bytes)?)).map(|()| list)
            };
            let (succeeded, result): (bool, Value) = lua.scope(|scope| {
                let call = scope.create_function_mut(|lua, arguments: MultiValue| {
                    dispatch(lua, arguments, bounds, commands)
                })?;
                let (keys, others) = (list(0, key_count)?, list(key_count, usize::MAX)?);
                self.runner.call((compiled.0, keys, others, call))
            })?;
            bounds.check()?;
            match succeeded {
                true => convert::to_reply(&result, reply, bounds),
                false => {
                    bounds.examine(lua, result).map(|error| reply.error(explain(&error, script)))
                }
            }
        });
        let problem = outcome.err().map(|error| bounds.describe(&error));
        let bound = bounds.end();
        let problem = bound.map(|bound| bound.to_string()).or(problem);
        let _ = lua.set_memory_limit(0);
        self.collect_garbage();
        let is_out_of_memory = bound == Some(Bound::Memory);
        problem.map_or(Ok(()), |problem| Err(Failure { is_out_of_memory, problem }))
    }

    fn start(bounds: Rc<Bounds>, idle_bytes: usize) -> mlua::Result<Self> {
        let lua =
            Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::default())?;
        let runner = sandbox::load(&lua, &bounds)?;
        let watched = bounds.clone();
        lua.set_hook(
            HookTriggers::new().every_nth_instruction(INSTRUCTIONS_A_CHECK),
            move |_, _| watched.check().map(|()| VmState::Continue),
        )?;
        Ok(Self { compiled: lua.create_table()?, lua, runner, bounds, idle_bytes })
    }

    fn collect_garbage(&self) {
        let most = self.idle_bytes;
        let collect = || self.lua.used_memory() > most && self.lua.gc_collect().is_ok();
        if collect() && self.lua.used_memory() > most / 2 {
            let _ = self.compiled.clear();
            collect();
        }
    }
}

/// The reply to a script that has raised `error`, which has been through the sandbox's `locate`.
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
