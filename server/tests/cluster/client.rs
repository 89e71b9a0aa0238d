//! A blocking client that shares no code with the server.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reply {
    Nil,
    Status(String),
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    Array(Vec<Reply>),
    /// Keys and values by turns.
    Map(Vec<Reply>),
    Set(Vec<Reply>),
    Push(Vec<Reply>),
    Verbatim(Vec<u8>),
    /// Any other reply of one line, as it came.
    Line(String),
}

pub struct Client(BufReader<TcpStream>);

pub fn ok() -> Reply {
    Reply::Status("OK".into())
}

pub fn bulk(bytes: impl AsRef<[u8]>) -> Reply {
    Reply::Bulk(bytes.as_ref().to_vec())
}

pub fn encode(command: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", command.len()).into_bytes();
    for argument in command.iter().map(AsRef::as_ref) {
        bytes.extend([format!("${}\r\n", argument.len()).as_bytes(), argument, b"\r\n"].concat());
    }
    bytes
}

pub fn error(text: &str) -> Reply {
    Reply::Error(text.into())
}

impl std::fmt::Debug for Reply {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Nil => write!(out, "nil"),
            Self::Status(text) => write!(out, "+{text}"),
            Self::Error(text) => write!(out, "-{text}"),
            Self::Integer(number) => write!(out, ":{number}"),
            Self::Bulk(bytes) => write!(out, "\"{}\"", bytes.escape_ascii()),
            Self::Verbatim(bytes) => write!(out, "=\"{}\"", bytes.escape_ascii()),
            Self::Array(parts) => write!(out, "{parts:?}"),
            Self::Map(parts) => write!(out, "%{parts:?}"),
            Self::Set(parts) => write!(out, "~{parts:?}"),
            Self::Push(parts) => write!(out, ">{parts:?}"),
            Self::Line(text) => write!(out, "{text}"),
        }
    }
}

impl Reply {
    pub fn text(&self) -> String {
        match self {
            Self::Bulk(bytes) => String::from_utf8_lossy(bytes).into(),
            Self::Error(text) => text.clone(),
            other => panic!("{other:?} is no text"),
        }
    }

    pub fn integer(&self) -> i64 {
        if let Self::Integer(number) = self { *number } else { panic!("{self:?} is no integer") }
    }

    pub fn parts(self) -> Vec<Reply> {
        if let Self::Array(parts) | Self::Map(parts) = self {
            parts
        } else {
            panic!("{self:?} has no parts")
        }
    }

    /// The first word of an error.
    pub fn code(&self) -> Option<&str> {
        if let Self::Error(text) = self { text.split(' ').next() } else { None }
    }
}

impl Client {
    pub fn connect(address: &str) -> std::io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(60)))?;
        stream.set_write_timeout(Some(Duration::from_secs(60)))?;
        Ok(Self(BufReader::new(stream)))
    }

    /// Runs a command whose words are separated by spaces.
    pub fn run(&mut self, line: &str) -> Reply {
        self.call(&line.split(' ').collect::<Vec<_>>())
    }

    pub fn call(&mut self, command: &[impl AsRef<[u8]>]) -> Reply {
        self.send(&encode(command));
        self.receive()
    }

    pub fn set(&mut self, key: &str, value: &[u8]) -> Reply {
        self.call(&[b"SET", key.as_bytes(), value])
    }

    pub fn pipeline<A: AsRef<[u8]>>(
        &mut self,
        commands: impl IntoIterator<Item = impl AsRef<[A]>>,
    ) -> Vec<Reply> {
        let requests: Vec<_> =
            commands.into_iter().map(|command| encode(command.as_ref())).collect();
        self.send(&requests.concat());
        requests.iter().map(|_| self.receive()).collect()
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.0.get_mut().write_all(bytes).unwrap();
    }

    pub fn receive(&mut self) -> Reply {
        self.try_receive().expect("the server closed the connection")
    }

    /// `None` if the connection fails.
    pub fn try_run(&mut self, line: &str) -> Option<Reply> {
        self.try_call(&line.split(' ').collect::<Vec<_>>())
    }

    pub fn try_call(&mut self, command: &[impl AsRef<[u8]>]) -> Option<Reply> {
        self.0.get_mut().write_all(&encode(command)).ok()?;
        self.try_receive()
    }

    fn try_receive(&mut self) -> Option<Reply> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line).ok()?;
        let line = String::from_utf8_lossy(&line);
        let (kind, rest) = line.strip_suffix("\r\n")?.split_at(1);
        Some(match kind {
            "+" => Reply::Status(rest.into()),
            "-" => Reply::Error(rest.into()),
            ":" => Reply::Integer(rest.parse().unwrap()),
            "$" if rest == "-1" => Reply::Nil,
            "*" if rest == "-1" => Reply::Line("*-1".into()),
            "_" | "," | "#" | "(" => Reply::Line(format!("{kind}{rest}")),
            "$" | "=" => {
                let mut bytes = vec![0; rest.parse::<usize>().unwrap() + 2];
                self.0.read_exact(&mut bytes).ok()?;
                assert_eq!(bytes.split_off(bytes.len() - 2), b"\r\n");
                if kind == "$" { Reply::Bulk(bytes) } else { Reply::Verbatim(bytes) }
            }
            "*" => Reply::Array(self.try_receive_many(rest.parse().unwrap())?),
            "~" => Reply::Set(self.try_receive_many(rest.parse().unwrap())?),
            ">" => Reply::Push(self.try_receive_many(rest.parse().unwrap())?),
            "%" => Reply::Map(self.try_receive_many(2 * rest.parse::<usize>().unwrap())?),
            _ => panic!("{line:?} is no reply"),
        })
    }

    fn try_receive_many(&mut self, count: usize) -> Option<Vec<Reply>> {
        (0..count).map(|_| self.try_receive()).collect()
    }

    /// Pipelines commands that are separated by semicolons, and shows their replies.
    pub fn tell(&mut self, lines: &str) -> String {
        let replies =
            self.pipeline(lines.split("; ").map(|line| line.split(' ').collect::<Vec<_>>()));
        replies.iter().map(|reply| format!("{reply:?}")).collect::<Vec<_>>().join("; ")
    }

    /// Sends commands as [`Client::tell`] does, and reads nothing.
    pub fn start(&mut self, lines: &str) {
        lines.split("; ").for_each(|line| self.send(&encode(&line.split(' ').collect::<Vec<_>>())));
    }

    /// Shows the next so many replies, as [`Client::tell`] does.
    pub fn hear(&mut self, count: usize) -> String {
        (0..count).map(|_| format!("{:?}", self.receive())).collect::<Vec<_>>().join("; ")
    }

    pub fn stop_sending(&mut self) {
        self.0.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
    }

    /// All that comes until the server closes the connection.
    pub fn rest(mut self) -> String {
        let mut text = String::new();
        self.0.read_to_string(&mut text).unwrap();
        text
    }

    /// A numeric field of INFO.
    pub fn info(&mut self, field: &str) -> u64 {
        self.info_text(field).parse().unwrap()
    }

    pub fn info_text(&mut self, field: &str) -> String {
        let Reply::Bulk(text) = self.run("INFO") else { panic!("INFO failed") };
        let text = String::from_utf8(text).unwrap();
        let value = text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap_or_else(|| panic!("INFO has no {field}")).into()
    }
}
