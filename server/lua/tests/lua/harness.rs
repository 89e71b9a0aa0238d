//! An engine, and a few commands that answer as Redis does on an empty database.

use std::sync::Arc;
use std::time::Duration;

use locokv_lua::{Bounds, Commands, Engine, Run, Script, Scripts};
use locokv_resp::{Arguments, OwnedArguments, Protocol, Reply};

pub struct Lua {
    pub engine: Engine,
    pub scripts: Arc<Scripts>,
    pub memory_bytes: usize,
}

#[derive(Default)]
pub struct Mock<'m> {
    /// What the command `RUN` does.
    pub action: Option<&'m dyn Fn()>,
    /// The command `DENY` sets it.
    pub is_denied: bool,
    pub calls: usize,
}

impl Lua {
    pub fn new() -> Self {
        Self::within(Duration::from_secs(600), 64 << 20)
    }

    pub fn within(time: Duration, memory_bytes: usize) -> Self {
        let scripts = Arc::new(Scripts::new(1 << 30));
        Self { engine: Engine::new(scripts.clone(), time, 0).unwrap(), scripts, memory_bytes }
    }

    pub fn eval(&self, source: &str) -> String {
        self.eval_with(source, &mut Mock::default())
    }

    /// Gives the reply with ` | ` between its lines, or else why the run was stopped. `KEYS` is
    /// `{'key'}`, and `ARGV` is `{'word'}`.
    pub fn eval_with(&self, source: &str, commands: &mut Mock<'_>) -> String {
        let script = Script::new(source.as_bytes()).unwrap();
        let compiled = match self.engine.compile(&script) {
            Ok(compiled) => compiled,
            Err(error) => return format!("-ERR {error}"),
        };
        let (mut words, mut output) = (OwnedArguments::default(), Vec::new());
        ["key", "word"].iter().for_each(|word| words.push(word.as_bytes()));
        let (arguments, memory_bytes) = (words.borrow(), self.memory_bytes);
        let run = Run { script: &script, compiled, arguments, key_count: 1, memory_bytes };
        match self.engine.run(run, commands, &mut Reply::new(&mut output, Protocol::Resp2)) {
            Ok(()) => show(&output).replace(&show(&script.digest), "DIGEST"),
            Err(failure) => failure.problem,
        }
    }
}

fn show(reply: &[u8]) -> String {
    let escape = |&byte: &u8| match byte {
        b'\\' => r"\\".into(),
        b' '..=b'~' => char::from(byte).to_string(),
        _ => format!(r"\x{byte:02x}"),
    };
    let lines = reply.strip_suffix(b"\r\n").unwrap_or(reply);
    lines.iter().map(escape).collect::<String>().replace(r"\x0d\x0a", " | ")
}

impl Commands for Mock<'_> {
    fn call(&mut self, arguments: Arguments<'_>, bounds: &Bounds, output: &mut Vec<u8>) {
        assert!(output.is_empty());
        let mut reply = Reply::new(output, bounds.protocol());
        self.calls += 1;
        match &arguments[0] {
            b"PING" => reply.status("PONG"),
            b"ECHO" => reply.bulk(&arguments[1]),
            b"GET" => reply.null(),
            b"MGET" => {
                reply.array(arguments.len() - 1);
                arguments.from(1).for_each(|_| reply.null());
            }
            b"RPUSH" => reply.count(arguments.len() - 2),
            b"INCRBY" => reply.error("ERR value is not an integer or out of range"),
            b"REPLY" => reply.part(&arguments[1]),
            b"RUN" => {
                self.action.unwrap()();
                reply.ok();
            }
            b"DENY" => {
                self.is_denied = true;
                reply.error("OOM denied");
            }
            other => panic!("{} is not mocked", other.escape_ascii()),
        }
    }

    fn release_reply(&mut self) {}

    fn added_bytes(&self) -> Option<usize> {
        (!self.is_denied).then_some(0)
    }

    fn permits(&self, arguments: Arguments<'_>) -> Option<bool> {
        (&arguments[0] != b"NOSUCH").then_some(true)
    }
}
