//! A blocking client that shares no code with the server.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Nil,
    Status(String),
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    Array(Vec<Reply>),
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

impl Reply {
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
        self.0.get_mut().write_all(&encode(&line.split(' ').collect::<Vec<_>>())).ok()?;
        self.try_receive()
    }

    fn try_receive(&mut self) -> Option<Reply> {
        let mut line = String::new();
        self.0.read_line(&mut line).ok()?;
        let (kind, rest) = line.strip_suffix("\r\n")?.split_at(1);
        Some(match kind {
            "+" => Reply::Status(rest.into()),
            "-" => Reply::Error(rest.into()),
            ":" => Reply::Integer(rest.parse().unwrap()),
            "$" if rest == "-1" => Reply::Nil,
            "$" => {
                let mut bytes = vec![0; rest.parse::<usize>().unwrap() + 2];
                self.0.read_exact(&mut bytes).ok()?;
                assert_eq!(bytes.split_off(bytes.len() - 2), b"\r\n");
                Reply::Bulk(bytes)
            }
            "*" => Reply::Array(
                (0..rest.parse().unwrap()).map(|_| self.try_receive()).collect::<Option<_>>()?,
            ),
            _ => panic!("{line:?} is no reply"),
        })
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
        let Reply::Bulk(text) = self.run("INFO") else { panic!("INFO failed") };
        let text = String::from_utf8(text).unwrap();
        let value = text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap_or_else(|| panic!("INFO has no {field}")).parse().unwrap()
    }
}
