//! Writing replies.

use std::borrow::Cow;
use std::fmt::Display;

use redis_protocol::resp2::encode::encode_borrowed;
use redis_protocol::resp2::types::BorrowedFrame;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    Resp2 = 2,
    Resp3 = 3,
}

/// Appends one command's reply to a connection's output. What RESP2 lacks is written as Redis writes it.
pub(crate) struct Reply<'a> {
    pub output: &'a mut Vec<u8>,
    pub protocol: Protocol,
}

impl<'a> Reply<'a> {
    #[inline]
    pub fn new(output: &'a mut Vec<u8>, protocol: Protocol) -> Self {
        Self { output, protocol }
    }

    #[inline]
    pub fn ok(&mut self) {
        self.output.extend_from_slice(b"+OK\r\n");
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
        self.number(b',', digits);
    }

    pub fn big_number(&mut self, digits: &str) {
        self.number(b'(', digits);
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
        [&format[..], b":", bytes, b"\r\n"]
            .iter()
            .for_each(|part| self.output.extend_from_slice(part));
    }

    pub fn integer(&mut self, value: i64) {
        self.frame(&BorrowedFrame::Integer(value));
    }

    /// A value, or nil. This is the hot path, and the encoder would first zero the value's room.
    #[inline]
    pub fn value(&mut self, value: Option<&[u8]>) {
        let Some(value) = value else { return self.null() };
        self.output.reserve(value.len() + 32);
        self.header(b'$', value.len());
        self.output.extend_from_slice(value);
        self.output.extend_from_slice(b"\r\n");
    }

    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        self.value(Some(bytes.as_ref()));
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

    pub fn set(&mut self, len: usize) {
        self.header(if self.protocol == Protocol::Resp2 { b'*' } else { b'~' }, len);
    }

    #[inline]
    fn either(&mut self, resp2: &[u8], resp3: &[u8]) {
        self.output.extend_from_slice(if self.protocol == Protocol::Resp2 { resp2 } else { resp3 });
    }

    fn number(&mut self, kind: u8, digits: &str) {
        let digits = one_line(digits);
        if self.protocol == Protocol::Resp2 {
            return self.bulk(digits.as_bytes());
        }
        [&[kind], digits.as_bytes(), b"\r\n"]
            .iter()
            .for_each(|part| self.output.extend_from_slice(part));
    }

    #[inline]
    fn header(&mut self, kind: u8, len: usize) {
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
        let start = self.output.len();
        self.output.resize(start + frame.encode_len(false), 0);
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
