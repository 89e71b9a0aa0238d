//! What a server is asked.

use std::fmt;
use std::time::Duration;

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
            _ if self.is_any(&["SUBSCRIBE", "PSUBSCRIBE", "SSUBSCRIBE", "MONITOR"]) => Some(
                "this client takes one reply for each command, so it cannot follow messages. Use redis-cli",
            ),
            _ => None,
        }
    }

    /// How long it asks the server to block.
    pub(crate) fn wait(&self) -> Duration {
        let (timeout, unit_seconds) = if self.is_any(&["BLMPOP", "BZMPOP"]) {
            (self.0.get(1), 1.0)
        } else if self.is_any(&["BLPOP", "BRPOP", "BLMOVE", "BRPOPLPUSH", "BZPOPMIN", "BZPOPMAX"]) {
            (self.0.last(), 1.0)
        } else if self.is_any(&["XREAD", "XREADGROUP"]) {
            let is_block = |pair: &&[Vec<u8>]| {
                pair[0].eq_ignore_ascii_case(b"BLOCK") && number(&pair[1]).is_some()
            };
            (self.0.windows(2).find(is_block).map(|pair| &pair[1]), 1e-3)
        } else {
            return Duration::ZERO;
        };
        match timeout.and_then(|text| number(text)) {
            Some(0.0) => Duration::MAX,
            units => {
                Duration::try_from_secs_f64(units.unwrap_or(0.0) * unit_seconds).unwrap_or_default()
            }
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

fn number(text: &[u8]) -> Option<f64> {
    str::from_utf8(text).ok()?.parse().ok()
}

#[test]
fn a_blocking_command_says_how_long_it_waits() {
    let wait = |line: &str| Command::from_iter(line.split(' ')).wait();
    for line in
        ["blpop a b 1.5", "BZMPOP 1.5 1 k MIN", "XREADGROUP GROUP block c BLOCK 1500 STREAMS k >"]
    {
        assert_eq!(wait(line), Duration::from_millis(1500), "{line}");
    }
    assert_eq!(
        ["BLMOVE a b LEFT LEFT 0", "XREAD block 0 STREAMS k $"].map(wait),
        [Duration::MAX; 2]
    );
    assert_eq!(
        ["GET 5", "BLPOP k -1", "BLMPOP", "XREAD STREAMS k 0"].map(wait),
        [Duration::ZERO; 4]
    );
}
