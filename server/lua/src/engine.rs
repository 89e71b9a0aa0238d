//! One worker's Lua interpreter.

use std::cell::{Cell, RefCell};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hashbrown::HashMap;
use locokv_resp::{Arguments, Reply, excerpt};

use crate::bounds::{Bound, Bounds};
use crate::c_rules::{until_nul, write_number};
use crate::cache::Scripts;
use crate::commands::Commands;
use crate::convert::{write_line, write_reply};
use crate::error::Error;
use crate::sandbox;
use crate::script::{Digest, SOURCE_NAME, Script};
use crate::vm::{Interpreter, Kind, Slot, Stack};

/// Compiled scripts are dropped once the interpreter holds this much between runs. The limit is
/// lower on a node that has little memory for its clients.
const IDLE_BYTES: usize = 16 << 20;
const MIN_IDLE_BYTES: usize = 2 << 20;
/// The text of an error that a script raises is cut to this length.
const MAX_ERROR_BYTES: usize = 64 << 10;
const UNLIMITED: usize = usize::MAX;
const NO_MEMORY: &str = "Lua has no memory";

pub struct Engine {
    lua: Interpreter,
    /// Where each compiled script is in [`Slot::Functions`].
    indexes: RefCell<HashMap<Digest, i32>>,
    /// Tells that table from those before it, and from those of other engines.
    generation: Cell<u64>,
    /// It steps at each run, and seeds that run's `math.random`.
    seed: Cell<u64>,
    idle_bytes: usize,
}

/// A script as one engine has compiled it. If the engine has dropped that since, it compiles it again.
#[derive(Clone)]
pub struct Compiled {
    generation: u64,
    index: i32,
}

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
        let lua = Interpreter::new(Bounds::new(scripts, time)).filter(|lua| {
            lua.enter(UNLIMITED, |stack| {
                sandbox::build(stack);
                stack.push_native(note_error_place);
                stack.set_slot(Slot::Locator);
                drop_functions(stack);
            })
        });
        Ok(Self {
            lua: lua.ok_or_else(|| Error::new(NO_MEMORY))?,
            indexes: RefCell::default(),
            generation: Cell::new(new_generation()),
            seed: Cell::new(RandomState::new().hash_one(())),
            idle_bytes: (client_bytes / 4).clamp(MIN_IDLE_BYTES, IDLE_BYTES),
        })
    }

    pub fn compile(&self, script: &Script) -> Result<Compiled, Error> {
        let known = self.indexes.borrow().get(&script.digest).copied();
        let index = known.map_or_else(|| self.compile_anew(script), Ok)?;
        Ok(Compiled { generation: self.generation.get(), index })
    }

    /// Writes what the script returns or raises to `reply`.
    pub fn run(
        &self,
        Run { script, mut compiled, arguments, key_count, memory_bytes }: Run<'_>,
        commands: &mut dyn Commands,
        reply: &mut Reply<'_>,
    ) -> Result<(), Failure> {
        let fail = |problem| Failure { is_out_of_memory: false, problem };
        if compiled.generation != self.generation.get() {
            compiled = self.compile(script).map_err(|error| fail(error.to_string()))?;
        }
        let host = self.lua.host();
        host.random.set(self.next_seed());
        host.bounds.begin(memory_bytes);
        let has_ended = host.lend(commands, || {
            self.lua.enter(memory_bytes, |stack| {
                sandbox::begin_run(stack, arguments, key_count);
                call(stack, compiled.index, script, reply);
            })
        });
        commands.release_reply();
        let bound = host.bounds.end();
        self.collect_garbage();
        match bound {
            None if has_ended => Ok(()),
            None => Err(fail(NO_MEMORY.into())),
            Some(bound) => Err(Failure {
                is_out_of_memory: bound == Bound::Memory,
                problem: bound.to_string(),
            }),
        }
    }

    fn compile_anew(&self, script: &Script) -> Result<i32, Error> {
        self.collect_garbage();
        let index = self.indexes.borrow().len() as i32 + 1;
        let mut problem = None;
        let has_ended = self.lua.enter(UNLIMITED, |stack| {
            let functions = stack.push_slot(Slot::Functions);
            match stack.load(&script.code, SOURCE_NAME) {
                true => stack.set_element(functions, index),
                false => problem = stack.with_bytes(stack.top(), |text| excerpt(text, 1024).into()),
            }
        });
        if let Some(problem) = problem.or_else(|| (!has_ended).then(|| String::from(NO_MEMORY))) {
            return Err(Error::new(format_args!(
                "Error compiling script (new function): {problem}"
            )));
        }
        self.indexes.borrow_mut().insert(script.digest, index);
        Ok(index)
    }

    /// SplitMix64, so that the sequences of two runs have nothing in common.
    fn next_seed(&self) -> u64 {
        self.seed.set(self.seed.get().wrapping_add(0x9e37_79b9_7f4a_7c15));
        let mix = |bits: u64, shift: u32, factor| (bits ^ (bits >> shift)).wrapping_mul(factor);
        mix(mix(self.seed.get(), 30, 0xbf58_476d_1ce4_e5b9), 27, 0x94d0_49bb_1331_11eb) >> 16
    }

    fn collect_garbage(&self) {
        if self.lua.used_bytes() <= self.idle_bytes {
            return;
        }
        self.lua.enter(UNLIMITED, |stack| {
            sandbox::forget_run(stack);
            stack.collect_garbage();
            if self.lua.used_bytes() > self.idle_bytes / 2 {
                self.indexes.borrow_mut().clear();
                self.generation.set(new_generation());
                drop_functions(stack);
                stack.collect_garbage();
            }
        });
    }
}

fn new_generation() -> u64 {
    static GENERATIONS: AtomicU64 = AtomicU64::new(0);
    GENERATIONS.fetch_add(1, Relaxed)
}

fn drop_functions(stack: &Stack<'_>) {
    stack.push_table(0, 0);
    stack.set_slot(Slot::Functions);
}

/// Calls a compiled script, and writes its first result or its error.
fn call(stack: &Stack<'_>, index: i32, script: &Script, reply: &mut Reply<'_>) {
    let locator = stack.push_slot(Slot::Locator);
    let function = stack.push_element(stack.push_slot(Slot::Functions), index);
    let has_returned = stack.try_call(0, Some(locator));
    stack.set_top(function);
    match has_returned {
        true => write_reply(stack, reply),
        false => write_error(stack, script, reply),
    }
}

/// Runs where an error is raised, while the line that raised it is still on the stack.
fn note_error_place(stack: &Stack<'_>) -> usize {
    stack.set_top(1);
    if stack.host().bounds.is_reached() {
        return 1;
    }
    let line = stack.push_source(1).filter(|&line| line >= 0).or_else(|| stack.push_source(2));
    let start = stack.text_len();
    if let Some(line) = line {
        stack.with_bytes(stack.top(), |source| stack.append(&source[..source.len().min(1024)]));
        stack.append(b":");
        stack.append_with(|text| write_number(text, line.into(), 10));
    }
    stack.push_text(start);
    stack.set_slot(Slot::ErrorPlace);
    stack.set_top(1);
    1
}

/// Writes the error that is on top, and where it was raised.
fn write_error(stack: &Stack<'_>, script: &Script, reply: &mut Reply<'_>) {
    let error = stack.top();
    let (code, text): (&[u8], &[u8]) = match stack.kind(error) {
        Kind::Table => {
            (b"", stack.bytes(stack.push_field(error, "err")).unwrap_or(b"ERR unknown error"))
        }
        Kind::Boolean => (b"ERR ", if stack.is_true(error) { b"true" } else { b"false" }),
        other => (b"ERR ", stack.bytes(error).unwrap_or(other.name().as_bytes())),
    };
    let text = until_nul(&text[..text.len().min(MAX_ERROR_BYTES)]);
    match stack.bytes(stack.push_slot(Slot::ErrorPlace)).unwrap_or_default() {
        [] => write_line(reply, b'-', &[code, text]),
        place => {
            write_line(
                reply,
                b'-',
                &[code, text, b" script: ", &script.digest, b", on ", place, b"."],
            );
        }
    }
}
