//! The limits on the time and the memory of the script that is running.

use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use locokv_resp::Protocol;
use mlua::{Lua, Value};

use crate::cache::Scripts;

/// The state of the run that is under way.
pub struct Bounds {
    scripts: Arc<Scripts>,
    time: Duration,
    /// When it started, and how often SCRIPT KILL had been called by then.
    start: Cell<Option<(Instant, u64)>>,
    bytes: Cell<usize>,
    reached: Cell<Option<Bound>>,
    protocol: Cell<Protocol>,
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Bound {
    #[error("the script ran for longer than limits.script_ms")]
    Time,
    #[error("the script needed more than limits.script_memory")]
    Memory,
    #[error("the script was killed")]
    Killed,
}

/// An error reply that `redis.call` has raised.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Raised(pub String);

impl Bounds {
    /// The protocol of the replies that the script gets, which `redis.setresp` chooses.
    pub fn protocol(&self) -> Protocol {
        self.protocol.get()
    }

    /// Gives whether the run may go on with `bytes` held outside the interpreter. If not, it will fail.
    pub fn allows(&self, bytes: usize) -> bool {
        self.check_with(bytes).is_ok()
    }

    pub(crate) fn new(scripts: Arc<Scripts>, time: Duration) -> Self {
        Self {
            scripts,
            time,
            start: Cell::new(None),
            bytes: Cell::new(0),
            reached: Cell::new(None),
            protocol: Cell::new(Protocol::Resp2),
        }
    }

    /// Starts a run that may take `bytes` of memory.
    pub(crate) fn begin(&self, bytes: usize) {
        self.bytes.set(bytes);
        self.start.set(Some((Instant::now(), self.scripts.kills())));
        self.protocol.set(Protocol::Resp2);
        self.scripts.note_start();
    }

    /// Ends the run, and gives the bound that it has reached.
    pub(crate) fn end(&self) -> Option<Bound> {
        self.scripts.note_end();
        self.start.set(None);
        self.reached.take()
    }

    pub(crate) fn set_protocol(&self, protocol: Protocol) {
        self.protocol.set(protocol);
    }

    pub(crate) fn check(&self) -> mlua::Result<()> {
        match (self.reached.get(), self.start.get()) {
            (Some(bound), _) => Err(self.reach(bound)),
            (_, Some((started, _))) if started.elapsed() > self.time => {
                Err(self.reach(Bound::Time))
            }
            (_, Some((_, kills))) if kills != self.scripts.kills() => {
                Err(self.reach(Bound::Killed))
            }
            _ => Ok(()),
        }
    }

    /// As [`Bounds::check`], for something that has grown to `bytes` outside the interpreter.
    pub(crate) fn check_with(&self, bytes: usize) -> mlua::Result<()> {
        if bytes > self.bytes.get() { Err(self.reach(Bound::Memory)) } else { self.check() }
    }

    fn reach(&self, bound: Bound) -> mlua::Error {
        self.reached.set(self.reached.get().or(Some(bound)));
        mlua::Error::runtime(bound)
    }

    /// An error as a script sees it. Fails if it is one that no script may catch.
    pub(crate) fn examine(&self, lua: &Lua, error: Value) -> mlua::Result<Value> {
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

    pub(crate) fn describe(&self, error: &mlua::Error) -> String {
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
