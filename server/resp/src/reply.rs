//! Writing replies.

use std::borrow::Cow;
use std::fmt::Display;

use redis_protocol::resp2::encode::encode_borrowed;
use redis_protocol::resp2::types::BorrowedFrame;

use crate::double::format_double;

/// A reply of up to this length is always written, so that a command that has had its effect can say so.
pub const SHORT_REPLY_BYTES: usize = 1 << 10;
/// The longest line that holds a number.
const HEADER_BYTES: usize = 24;

/// Grows an output buffer, if there is memory for that.
pub trait Allocator {
    /// Gives whether `output` now has room for `more` bytes. It must, if the reply `is_short`.
    fn grow(&self, output: &mut Vec<u8>, more: usize, is_short: bool) -> bool;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Resp2 = 2,
    Resp3 = 3,
}

/// Appends one command's reply to a connection's output. What RESP2 lacks is written as Redis writes it.
pub struct Reply<'a> {
    pub output: &'a mut Vec<u8>,
    pub protocol: Protocol,
    start: usize,
    /// What it gives no room for is left out, and its owner must then drop the reply.
    allocator: Option<&'a dyn Allocator>,
    /// Whether anything has been left out.
    is_cut_short: bool,
}

impl<'a> Reply<'a> {
    #[inline]
    pub fn new(output: &'a mut Vec<u8>, protocol: Protocol) -> Self {
        Self { start: output.len(), output, protocol, allocator: None, is_cut_short: false }
    }

    #[inline]
    pub fn within(self, allocator: &'a dyn Allocator) -> Self {
        Self { allocator: Some(allocator), ..self }
    }

    /// Gives whether there is room for `len` more bytes.
    #[inline]
    pub fn reserve(&mut self, len: usize) -> bool {
        self.output.capacity() - self.output.len() >= len || self.grow(len)
    }

    /// Whether it is whole so far, and no longer than `most`. A long reply should stop once it is not.
    #[inline]
    pub fn is_within(&self, most: usize) -> bool {
        !self.is_cut_short && self.output.len().saturating_sub(self.start) <= most
    }

    #[inline]
    pub fn ok(&mut self) {
        self.append(b"+OK\r\n");
    }

    pub fn status(&mut self, text: &str) {
        self.frame(&BorrowedFrame::SimpleString(one_line(text).as_bytes()));
    }

    /// `message` starts with its code.
    pub fn error(&mut self, message: impl Display) {
        self.frame(&BorrowedFrame::Error(&one_line(&message.to_string())));
    }

    pub fn count(&mut self, count: usize) {
        self.header(b':', count);
    }

    /// One or zero, in either protocol.
    pub fn flag(&mut self, is_set: bool) {
        self.count(is_set.into());
    }

    pub fn boolean(&mut self, is_true: bool) {
        if is_true { self.either(b":1\r\n", b"#t\r\n") } else { self.either(b":0\r\n", b"#f\r\n") }
    }

    #[inline]
    pub fn null(&mut self) {
        self.either(b"$-1\r\n", b"_\r\n");
    }

    pub fn null_array(&mut self) {
        self.either(b"*-1\r\n", b"_\r\n");
    }

    pub fn double(&mut self, digits: &str) {
        self.number(b',', &one_line(digits));
    }

    /// A double, with the 17 digits that tell it from all others.
    #[inline]
    pub fn score(&mut self, score: f64) {
        let whole = score as i32;
        match f64::from(whole).to_bits() == score.to_bits() {
            true => self.number(b',', itoa::Buffer::new().format(whole)),
            false => self.number(b',', &format_double(score, 17)),
        }
    }

    pub fn big_number(&mut self, digits: &str) {
        self.number(b'(', &one_line(digits));
    }

    /// Text that is to be shown as it is.
    pub fn text(&mut self, text: &str) {
        self.verbatim(*b"txt", text.as_bytes());
    }

    pub fn verbatim(&mut self, format: [u8; 3], bytes: &[u8]) {
        if self.protocol == Protocol::Resp2 {
            return self.bulk(bytes);
        }
        self.header(b'=', bytes.len() + 4);
        [&format[..], b":", bytes, b"\r\n"].iter().for_each(|part| self.append(part));
    }

    pub fn integer(&mut self, value: i64) {
        self.frame(&BorrowedFrame::Integer(value));
    }

    /// A value, or nil. This is the hot path, and the encoder would first zero the value's room.
    #[inline]
    pub fn value(&mut self, value: Option<&[u8]>) {
        let Some(value) = value else { return self.null() };
        if self.reserve(value.len() + HEADER_BYTES + 2) {
            self.write_header(b'$', value.len());
            self.output.extend_from_slice(value);
            self.output.extend_from_slice(b"\r\n");
        }
    }

    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        self.value(Some(bytes.as_ref()));
    }

    /// Starts a value of `len` bytes, which must follow as [parts](Reply::part) and then [end](Reply::end_bulk).
    /// Gives whether there is room for it.
    pub fn start_bulk(&mut self, len: usize) -> bool {
        let has_room = self.reserve(len + HEADER_BYTES + 2);
        self.header(b'$', len);
        has_room
    }

    pub fn part(&mut self, bytes: &[u8]) {
        self.append(bytes);
    }

    pub fn end_bulk(&mut self) {
        self.append(b"\r\n");
    }

    /// Starts an array, whose elements must follow.
    pub fn array(&mut self, len: usize) {
        self.header(b'*', len);
    }

    /// Starts a map, whose keys and values must follow by turns.
    pub fn map(&mut self, pairs: usize) {
        if self.protocol == Protocol::Resp2 {
            self.array(2 * pairs)
        } else {
            self.header(b'%', pairs)
        }
    }

    /// Starts an array of pairs, each of which must start with [`Reply::pair`]. In RESP2 it is flat.
    pub fn pairs(&mut self, pairs: usize) {
        self.array(if self.protocol == Protocol::Resp2 { 2 * pairs } else { pairs });
    }

    #[inline]
    pub fn pair(&mut self) {
        if self.protocol == Protocol::Resp3 {
            self.array(2);
        }
    }

    /// Starts an array that answers no request.
    pub fn push(&mut self, len: usize) {
        self.header(if self.protocol == Protocol::Resp2 { b'*' } else { b'>' }, len);
    }

    /// Counts what follows as a reply of its own, for a command that has several.
    pub fn begin_next(&mut self) {
        self.start = self.output.len();
    }

    pub fn set(&mut self, len: usize) {
        self.header(if self.protocol == Protocol::Resp2 { b'*' } else { b'~' }, len);
    }

    #[cold]
    fn grow(&mut self, more: usize) -> bool {
        let is_short = self.output.len().saturating_sub(self.start) + more <= SHORT_REPLY_BYTES;
        let has_grown =
            self.allocator.is_none_or(|allocator| allocator.grow(self.output, more, is_short));
        self.is_cut_short |= !has_grown;
        has_grown
    }

    #[inline]
    fn append(&mut self, bytes: &[u8]) {
        if self.reserve(bytes.len()) {
            self.output.extend_from_slice(bytes);
        }
    }

    #[inline]
    fn either(&mut self, resp2: &[u8], resp3: &[u8]) {
        self.append(if self.protocol == Protocol::Resp2 { resp2 } else { resp3 });
    }

    fn number(&mut self, kind: u8, digits: &str) {
        if self.protocol == Protocol::Resp2 {
            return self.bulk(digits.as_bytes());
        }
        [&[kind], digits.as_bytes(), b"\r\n"].iter().for_each(|part| self.append(part));
    }

    #[inline]
    fn header(&mut self, kind: u8, len: usize) {
        if self.reserve(HEADER_BYTES) {
            self.write_header(kind, len);
        }
    }

    #[inline]
    fn write_header(&mut self, kind: u8, len: usize) {
        if let 10..100 = len {
            return self.output.extend_from_slice(&[
                kind,
                b'0' + len as u8 / 10,
                b'0' + len as u8 % 10,
                b'\r',
                b'\n',
            ]);
        }
        self.output.push(kind);
        self.output.extend_from_slice(itoa::Buffer::new().format(len).as_bytes());
        self.output.extend_from_slice(b"\r\n");
    }

    fn frame(&mut self, frame: &BorrowedFrame<'_>) {
        let (start, len) = (self.output.len(), frame.encode_len(false));
        if !self.reserve(len) {
            return;
        }
        self.output.resize(start + len, 0);
        let len = encode_borrowed(&mut self.output[start..], frame, false).expect("there is room");
        self.output.truncate(start + len);
    }
}

/// Line breaks become spaces, so that a client's text cannot end a reply and forge another.
fn one_line(text: &str) -> Cow<'_, str> {
    if text.contains(['\r', '\n']) { text.replace(['\r', '\n'], " ").into() } else { text.into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_are_byte_exact_and_an_error_is_one_line() {
        let mut output = Vec::new();
        let mut reply = Reply::new(&mut output, Protocol::Resp2);
        reply.array(3);
        [i64::MIN, 0, -1].into_iter().for_each(|value| reply.integer(value));
        reply.bulk("0123456789");
        reply.bulk("");
        reply.value(None);
        reply.error("ERR a\r\n+OK");
        let expected = "*3\r\n:-9223372036854775808\r\n:0\r\n:-1\r\n$10\r\n0123456789\r\n$0\r\n\r\n$-1\r\n-ERR a  +OK\r\n";
        assert_eq!(String::from_utf8(output).unwrap(), expected);
    }
}
