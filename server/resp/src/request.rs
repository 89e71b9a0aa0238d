//! Finding requests in a client's bytes.
//!
//! A request is a flat array of bulk strings, or an inline line. The parser copies nothing and
//! allocates for no length that a client merely claims. It resumes where it stopped, so its time
//! is linear however the bytes arrive.

use std::ops::Range;

use crate::arguments::Arguments;
use crate::inline::{self, UnbalancedQuotes};
use crate::integer::parse_integer;

/// A batch takes no further request once it has this many arguments, which bounds its tables.
const BATCH_ARGUMENTS: usize = 2048;
const KEPT_ENTRIES: usize = 64;
const MAX_LINE_BYTES: usize = 64 << 10;
/// A sign, the 19 digits of an `i64` and CRLF.
const MAX_LENGTH_BYTES: usize = 22;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub argument_bytes: usize,
    pub arguments: usize,
    pub request_bytes: usize,
}

impl Limits {
    /// For a client that has not given the password.
    pub const UNAUTHENTICATED: Self =
        Self { argument_bytes: 16 << 10, arguments: 10, request_bytes: MAX_LINE_BYTES };
}

/// Why a connection's bytes are no request. The words are Redis's, where it has any.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("invalid multibulk length")]
    ArrayLength,
    #[error("invalid bulk length")]
    BulkLength,
    #[error("invalid multibulk length")]
    ManyArguments,
    #[error("invalid bulk length")]
    LongArgument,
    #[error("expected '$', got '{}'", .0.escape_ascii())]
    NotBulk(u8),
    #[error("a bulk string does not end in CRLF")]
    BulkEnd,
    #[error("too big inline request")]
    LongLine,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("too big request")]
    LongRequest,
}

impl ProtocolError {
    /// The words, and the setting behind them if there is one.
    pub fn to_user(self, limits: Limits) -> String {
        let (what, most, unit, setting) = match self {
            Self::LongArgument => ("a value", limits.argument_bytes, "bytes", "value"),
            Self::ManyArguments => ("a request", limits.arguments, "arguments", "arguments"),
            Self::LongRequest => {
                ("input that has not run", limits.request_bytes, "bytes", "request")
            }
            other => return other.to_string(),
        };
        format!("{self}: {what} has more than {most} {unit} (limits.{setting})")
    }

    /// The words for a client that is held to [`Limits::UNAUTHENTICATED`].
    pub fn for_unauthenticated(self) -> String {
        match self {
            Self::ManyArguments => "unauthenticated multibulk length".into(),
            Self::LongArgument => "unauthenticated bulk length".into(),
            other => other.to_string(),
        }
    }
}

/// Turns a growing buffer into batches of requests.
pub struct Parser {
    limits: Limits,
    /// Where each argument is in the buffer: those of the batch, then those of the request after.
    arguments: Vec<Range<usize>>,
    /// The batch: for each request, which of the arguments are its own.
    requests: Vec<Range<usize>>,
    /// Where the request after the batch starts in the buffer.
    start: usize,
    /// How far that request has been read.
    cursor: usize,
    /// How many of its arguments are still to come. Zero until its array header is read.
    missing: usize,
    /// Where the argument that is being received ends, once its length is read.
    awaited_end: usize,
    /// What is left to drop of the request after the batch, before its missing arguments.
    skipped: Option<Rest>,
}

#[derive(Clone, Copy)]
enum Rest {
    Line,
    Bytes(usize),
}

impl Parser {
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            arguments: Vec::new(),
            requests: Vec::new(),
            start: 0,
            cursor: 0,
            missing: 0,
            awaited_end: 0,
            skipped: None,
        }
    }

    pub fn set_limits(&mut self, limits: Limits) {
        self.limits = limits;
    }

    /// Adds whole requests to the batch until it has `most`. The batch stays good after an error.
    pub fn fill(&mut self, buffer: &mut [u8], most: usize) -> Result<(), ProtocolError> {
        if self.is_skipping() {
            return self.skip(buffer);
        }
        while self.requests.len() < most
            && self.batch_arguments() < BATCH_ARGUMENTS
            && self.start < buffer.len()
        {
            let whole = if self.cursor == self.start && self.read_short_array(buffer) {
                true
            } else if buffer[self.start] == b'*' {
                self.read_array(buffer)?
            } else {
                self.read_line(buffer)?
            };
            if !whole {
                break;
            }
            // A blank line or an empty array is no request.
            let own = self.batch_arguments()..self.arguments.len();
            if !own.is_empty() {
                self.requests.push(own);
            }
            self.start = self.cursor;
        }
        Ok(())
    }

    /// Drops the request that is being received, for which there must be no batch. Until its end has
    /// come, [`Parser::fill`] gives no request.
    pub fn skip_request(&mut self, buffer: &mut Vec<u8>) {
        let is_line = buffer.get(self.start).is_some_and(|&first| first != b'*');
        self.arguments = Vec::new();
        self.skipped = Some(if is_line { Rest::Line } else { Rest::Bytes(0) });
        // This fails only where the next `fill` does too.
        let _ = self.skip(buffer);
        self.clear(buffer);
    }

    #[inline]
    pub fn is_skipping(&self) -> bool {
        self.skipped.is_some()
    }

    /// Whether a request has begun whose end could be found without keeping it.
    pub fn can_skip(&self, buffer: &[u8]) -> bool {
        let is_line = buffer.get(self.start).is_some_and(|&first| first != b'*');
        !self.is_skipping() && (self.missing > 0 || is_line)
    }

    /// The name of the request that is being received, if that has come.
    pub fn unfinished_name<'a>(&self, buffer: &'a [u8]) -> &'a [u8] {
        match self.arguments.get(self.batch_arguments()) {
            Some(name) => &buffer[name.clone()],
            None => {
                let line = buffer[self.start..].trim_ascii_start();
                line.split(u8::is_ascii_whitespace).next().unwrap_or_default()
            }
        }
    }

    /// Where the request that is being received ends, if its other arguments are like those so far, or
    /// a little longer. A guess that falls just short would cost a whole further growth of the buffer.
    pub fn likely_end(&self) -> Option<usize> {
        let (later, seen) =
            (self.missing.checked_sub(1)?, self.arguments.len() - self.batch_arguments());
        let end = self.awaited_end.max(self.cursor);
        Some(end + (end - self.start) / (seen + 1) * later * 9 / 8)
    }

    #[inline]
    pub fn table_bytes(&self) -> usize {
        (self.arguments.capacity() + self.requests.capacity()) * size_of::<Range<usize>>()
    }

    pub fn shrink(&mut self) {
        self.arguments.shrink_to(KEPT_ENTRIES);
        self.requests.shrink_to(KEPT_ENTRIES);
    }

    pub fn batch<'a>(&'a self, buffer: &'a [u8]) -> impl ExactSizeIterator<Item = Arguments<'a>> {
        self.requests
            .iter()
            .map(move |own| Arguments { buffer, ranges: &self.arguments[own.clone()] })
    }

    /// Forgets the batch, and drops its bytes from `buffer` if they outweigh those that must move.
    pub fn clear(&mut self, buffer: &mut Vec<u8>) {
        if !self.requests.is_empty() {
            self.arguments.drain(..self.batch_arguments());
            self.arguments.shrink_to(2 * BATCH_ARGUMENTS);
            self.requests.clear();
        }
        if self.start > 0 && self.start >= buffer.len() - self.start {
            let shift = std::mem::take(&mut self.start);
            buffer.drain(..shift);
            self.cursor -= shift;
            self.awaited_end = self.awaited_end.saturating_sub(shift);
            self.arguments
                .iter_mut()
                .for_each(|range| *range = range.start - shift..range.end - shift);
        }
    }

    fn batch_arguments(&self) -> usize {
        self.requests.last().map_or(0, |own| own.end)
    }

    /// Takes the usual request in one go: a whole array of up to 9 arguments, each of under 100 bytes.
    /// For any other it changes nothing.
    #[inline(always)]
    fn read_short_array(&mut self, buffer: &[u8]) -> bool {
        let (before, limits) = (self.arguments.len(), self.limits);
        let [b'*', count @ b'1'..=b'9', b'\r', b'\n', ref rest @ ..] = buffer[self.start..] else {
            return false;
        };
        let (count, mut rest) = (usize::from(count - b'0'), rest);
        for _ in 0..count {
            let (len, body) = match *rest {
                [b'$', ones @ b'0'..=b'9', b'\r', b'\n', ref body @ ..] => (ones - b'0', body),
                [b'$', tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ref body @ ..] => {
                    ((tens - b'0') * 10 + (ones - b'0'), body)
                }
                _ => break,
            };
            let (len, start) = (usize::from(len), buffer.len() - body.len());
            let Some([b'\r', b'\n', after @ ..]) =
                body.get(len..).filter(|_| len <= limits.argument_bytes)
            else {
                break;
            };
            self.arguments.push(start..start + len);
            rest = after;
        }
        let end = buffer.len() - rest.len();
        if self.arguments.len() - before < count
            || count > limits.arguments
            || end - self.start > limits.request_bytes
        {
            self.arguments.truncate(before);
            return false;
        }
        self.cursor = end;
        true
    }

    #[inline(never)]
    fn read_array(&mut self, buffer: &[u8]) -> Result<bool, ProtocolError> {
        if self.missing == 0 {
            let Some((count, end)) =
                read_length(buffer, self.cursor + 1, ProtocolError::ArrayLength)?
            else {
                return Ok(false);
            };
            if count > self.limits.arguments as i64 {
                return Err(ProtocolError::ManyArguments);
            }
            (self.missing, self.cursor) = (count.max(0) as usize, end);
        }
        while self.missing > 0 {
            let Some(Range { start, end }) = self.next_argument(buffer)? else { return Ok(false) };
            if end - self.start > self.limits.request_bytes {
                return Err(ProtocolError::LongRequest);
            }
            match buffer.get(end..end + 2) {
                None => {
                    self.awaited_end = end + 2;
                    return Ok(false);
                }
                Some(b"\r\n") => {}
                Some(_) => return Err(ProtocolError::BulkEnd),
            }
            self.arguments.push(start..end);
            self.cursor = end + 2;
            self.missing -= 1;
        }
        Ok(true)
    }

    /// Where the argument at the cursor will be. `None` if its length has yet to come.
    #[inline]
    fn next_argument(&self, buffer: &[u8]) -> Result<Option<Range<usize>>, ProtocolError> {
        match buffer.get(self.cursor) {
            None => return Ok(None),
            Some(b'$') => {}
            Some(&other) => return Err(ProtocolError::NotBulk(other)),
        }
        match read_length(buffer, self.cursor + 1, ProtocolError::BulkLength)? {
            None => Ok(None),
            Some((len, start)) if len as u64 <= self.limits.argument_bytes as u64 => {
                Ok(Some(start..start + len as usize))
            }
            Some((..0, _)) => Err(ProtocolError::BulkLength),
            Some(_) => Err(ProtocolError::LongArgument),
        }
    }

    /// Passes over as much of the request that is being dropped as has come.
    #[cold]
    fn skip(&mut self, buffer: &[u8]) -> Result<(), ProtocolError> {
        while let Some(rest) = self.skipped {
            let unread = &buffer[self.cursor..];
            let (len, rest) = match rest {
                Rest::Line => match unread.iter().position(|&byte| byte == b'\n') {
                    Some(len) => (len + 1, None),
                    None => (unread.len(), Some(Rest::Line)),
                },
                Rest::Bytes(0) if self.missing == 0 => (0, None),
                Rest::Bytes(0) => match self.next_argument(buffer)? {
                    Some(Range { start, end }) => {
                        self.missing -= 1;
                        (start - self.cursor, Some(Rest::Bytes(end - start + 2)))
                    }
                    None => (0, self.skipped),
                },
                Rest::Bytes(left) => {
                    (left.min(unread.len()), Some(Rest::Bytes(left.saturating_sub(unread.len()))))
                }
            };
            self.cursor += len;
            (self.start, self.skipped) = (self.cursor, rest);
            if len == 0 {
                break;
            }
        }
        Ok(())
    }

    fn read_line(&mut self, buffer: &mut [u8]) -> Result<bool, ProtocolError> {
        let (start, limit) = (self.start, self.start + MAX_LINE_BYTES + 1);
        let searched = &buffer[self.cursor..limit.min(buffer.len())];
        let Some(len) = searched.iter().position(|&byte| byte == b'\n') else {
            self.cursor += searched.len();
            return if self.cursor == limit { Err(ProtocolError::LongLine) } else { Ok(false) };
        };
        self.cursor += len + 1;
        inline::split(&mut buffer[start..self.cursor - 1], |word| {
            self.arguments.push(start + word.start..start + word.end)
        })
        .map_err(|UnbalancedQuotes| ProtocolError::UnbalancedQuotes)?;
        if self.arguments.len() - self.batch_arguments() > self.limits.arguments {
            return Err(ProtocolError::ManyArguments);
        }
        Ok(true)
    }
}

/// The number that starts at `at`, and where its line ends. `None` if more bytes must come.
#[inline]
fn read_length(
    buffer: &[u8],
    at: usize,
    invalid: ProtocolError,
) -> Result<Option<(i64, usize)>, ProtocolError> {
    match buffer[at..] {
        [ones @ b'0'..=b'9', b'\r', b'\n', ..] => Ok(Some(((ones - b'0').into(), at + 3))),
        [tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Ok(Some((((tens - b'0') * 10 + (ones - b'0')).into(), at + 4)))
        }
        ref rest => match rest.iter().take(MAX_LENGTH_BYTES).position(|&byte| byte == b'\n') {
            Some(len) => Ok(Some((
                rest[..len].strip_suffix(b"\r").and_then(parse_integer).ok_or(invalid)?,
                at + len + 1,
            ))),
            None if rest.len() < MAX_LENGTH_BYTES => Ok(None),
            None => Err(invalid),
        },
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::fuzz::{check_request, parse_in_pieces};

    #[test]
    fn requests_come_out_as_they_went_in_however_they_are_cut() {
        locokv_testing::check(
            (vec(vec(vec(any::<u8>(), 0..200), 1..5), 0..20), 1..400usize),
            |(requests, piece)| {
                let mut bytes = Vec::new();
                for request in &requests {
                    bytes.extend(format!("*{}\r\n", request.len()).bytes());
                    for argument in request {
                        bytes.extend(
                            [format!("${}\r\n", argument.len()).as_bytes(), argument, b"\r\n"]
                                .concat(),
                        );
                    }
                }
                assert_eq!(parse_in_pieces(&bytes, piece), (requests, None));
            },
        );
    }

    #[test]
    fn any_bytes_mean_the_same_however_they_are_cut() {
        let token = prop::sample::select(vec![
            "*", "$", "*1\r\n", "$1\r\n", "\r\n", "\n", "-", "0", "2", "a", " ", "\"", "'", "\\",
            "\\x4",
        ]);
        locokv_testing::check(vec(token, 0..40), |tokens| {
            check_request(tokens.concat().as_bytes())
        });
    }

    #[test]
    fn a_request_can_be_dropped_at_any_point_and_the_next_is_whole() {
        for request in [&b"*3\r\n$3\r\nSET\r\n$0\r\n\r\n$6\r\n\r\n*1\r\n\r\n"[..], b"SET k *1\r\n"]
        {
            for cut in 4..request.len() {
                let (mut parser, mut buffer) =
                    (Parser::new(Limits::UNAUTHENTICATED), request[..cut].to_vec());
                parser.fill(&mut buffer, 1).unwrap();
                parser.skip_request(&mut buffer);
                for &byte in &request[cut..] {
                    assert!(parser.is_skipping() && buffer.len() < 4);
                    buffer.push(byte);
                    parser.fill(&mut buffer, 1).unwrap();
                    parser.clear(&mut buffer);
                }
                buffer.extend(b"PING\n");
                parser.fill(&mut buffer, 2).unwrap();
                let names: Vec<_> = parser.batch(&buffer).map(|request| request.get(0)).collect();
                assert_eq!(names, [b"PING"]);
            }
        }
    }

    #[test]
    fn inline_requests_follow_the_quoting_of_redis_cli() {
        let (requests, error) = parse_in_pieces(
            b"SET a\"b c\\x41\\n\" 'it\\'s' \"\"\r\n\r\n  \n*0\r\n*-1\r\nPING\n",
            1,
        );
        assert_eq!(requests, [vec![&b"SET"[..], b"ab cA\n", b"it's", b""], vec![b"PING"]]);
        assert_eq!(error, None);
    }

    #[test]
    fn malformed_requests_are_refused_after_those_before_them() {
        let five_long = format!("*5\r\n{}", format!("$300\r\n{}\r\n", "x".repeat(300)).repeat(5));
        for (bytes, expected) in [
            ("*11\r\n", ProtocolError::ManyArguments),
            ("a a a a a a a a a a a\n", ProtocolError::ManyArguments),
            ("*x\r\n", ProtocolError::ArrayLength),
            ("*1\n", ProtocolError::ArrayLength),
            ("*1\r\n*1\r\n", ProtocolError::NotBulk(b'*')),
            ("*1\r\n$-1\r\n", ProtocolError::BulkLength),
            ("*1\r\n$01\r\n", ProtocolError::BulkLength),
            ("*1\r\n$301\r\n", ProtocolError::LongArgument),
            ("*1\r\n$11111111111111111111111111", ProtocolError::BulkLength),
            ("*1\r\n$1\r\nabc", ProtocolError::BulkEnd),
            ("GET \"a\n", ProtocolError::UnbalancedQuotes),
            ("GET 'a'b\n", ProtocolError::UnbalancedQuotes),
            (&"x".repeat(70_000), ProtocolError::LongLine),
            (&five_long, ProtocolError::LongRequest),
        ] {
            let (requests, error) = parse_in_pieces(format!("PING\n{bytes}").as_bytes(), 1);
            assert_eq!((requests.len(), error), (1, Some(expected)));
        }
    }
}
