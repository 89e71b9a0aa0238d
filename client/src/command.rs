//! What a server is asked.

use std::fmt;

use redis_protocol::resp2::encode::encode_borrowed;
use redis_protocol::resp2::types::BorrowedFrame;

/// The commands that are known to change no key. Any other is taken for a write.
const READ_ONLY: &[&str] = &[
    "AUTH",
    "BITCOUNT",
    "BITFIELD_RO",
    "BITPOS",
    "COMMAND",
    "DBSIZE",
    "ECHO",
    "EVAL_RO",
    "EVALSHA_RO",
    "EXISTS",
    "EXPIRETIME",
    "GEODIST",
    "GEOHASH",
    "GEOPOS",
    "GEORADIUS_RO",
    "GEORADIUSBYMEMBER_RO",
    "GEOSEARCH",
    "GET",
    "GETBIT",
    "GETRANGE",
    "HELLO",
    "HEXISTS",
    "HGET",
    "HGETALL",
    "HKEYS",
    "HLEN",
    "HMGET",
    "HRANDFIELD",
    "HSCAN",
    "HSTRLEN",
    "HVALS",
    "INFO",
    "KEYS",
    "LASTSAVE",
    "LCS",
    "LINDEX",
    "LLEN",
    "LPOS",
    "LRANGE",
    "MEMORY",
    "MGET",
    "OBJECT",
    "PEXPIRETIME",
    "PFCOUNT",
    "PING",
    "PTTL",
    "RANDOMKEY",
    "SCAN",
    "SCARD",
    "SDIFF",
    "SELECT",
    "SINTER",
    "SINTERCARD",
    "SISMEMBER",
    "SMEMBERS",
    "SMISMEMBER",
    "SORT_RO",
    "SRANDMEMBER",
    "SSCAN",
    "STRLEN",
    "SUBSTR",
    "SUNION",
    "TIME",
    "TOUCH",
    "TTL",
    "TYPE",
    "UNWATCH",
    "WATCH",
    "XINFO",
    "XLEN",
    "XPENDING",
    "XRANGE",
    "XREAD",
    "XREVRANGE",
    "ZCARD",
    "ZCOUNT",
    "ZDIFF",
    "ZINTER",
    "ZINTERCARD",
    "ZLEXCOUNT",
    "ZMSCORE",
    "ZRANDMEMBER",
    "ZRANGE",
    "ZRANGEBYLEX",
    "ZRANGEBYSCORE",
    "ZRANK",
    "ZREVRANGE",
    "ZREVRANGEBYLEX",
    "ZREVRANGEBYSCORE",
    "ZREVRANK",
    "ZSCAN",
    "ZSCORE",
    "ZUNION",
];

/// A command's name and arguments. Its `Debug` form shows only the name.
///
/// ```
/// # use locokv_client::Command;
/// assert_eq!(Command::new("SET").arg("key").arg([0, 255]), Command::from_iter([&b"SET"[..], b"key", &[0, 255]]));
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct Command(pub(crate) Vec<Vec<u8>>);

impl Command {
    /// A command with no arguments yet.
    pub fn new(name: impl AsRef<[u8]>) -> Self {
        Self::from_iter([name])
    }

    /// Adds an argument.
    pub fn arg(self, argument: impl AsRef<[u8]>) -> Self {
        self.args([argument])
    }

    /// Adds several.
    pub fn args(mut self, arguments: impl IntoIterator<Item: AsRef<[u8]>>) -> Self {
        self.0.extend(arguments.into_iter().map(|argument| argument.as_ref().to_vec()));
        self
    }

    /// Whether it has this name, in any letter case.
    pub fn is(&self, name: &str) -> bool {
        self.0.first().is_some_and(|own| own.eq_ignore_ascii_case(name.as_bytes()))
    }

    pub(crate) fn is_any(&self, names: &[&str]) -> bool {
        names.iter().any(|name| self.is(name))
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.is_any(READ_ONLY)
    }

    /// Why its reply could not be read, if so.
    pub(crate) fn problem(&self) -> Option<&'static str> {
        match &self.0[..] {
            [] => Some("a command needs a name"),
            [_, version, ..] if self.is("HELLO") && version == b"3" => {
                Some("this client speaks only RESP2")
            }
            _ if self.is_any(&["SUBSCRIBE", "PSUBSCRIBE", "SSUBSCRIBE", "MONITOR"]) => {
                Some("this client takes one reply for each command, so it cannot subscribe")
            }
            _ => None,
        }
    }

    pub(crate) fn encode(&self, output: &mut Vec<u8>) {
        let arguments: Vec<_> =
            self.0.iter().map(|argument| BorrowedFrame::BulkString(argument)).collect();
        let (frame, start) = (BorrowedFrame::Array(&arguments), output.len());
        output.resize(start + frame.encode_len(false), 0);
        let len = encode_borrowed(&mut output[start..], &frame, false).expect("there is room");
        output.truncate(start + len);
    }
}

impl<Word: AsRef<[u8]>> FromIterator<Word> for Command {
    fn from_iter<I: IntoIterator<Item = Word>>(words: I) -> Self {
        Self(Vec::new()).args(words)
    }
}

impl fmt::Debug for Command {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Command({}, ..)", self.0.first().map_or(&[][..], |name| name).escape_ascii())
    }
}
