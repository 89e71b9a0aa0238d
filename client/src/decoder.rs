//! Finding replies in a server's bytes.
//!
//! `redis-protocol` decodes an array recursively, and from its start each time that more of it
//! arrives. So arrays are taken apart here, and it is given their elements.

use std::io;

use redis_protocol::resp2::decode::decode;

use crate::reply::Reply;

/// Dropping a reply recurses.
const MAX_DEPTH: usize = 256;
/// A sign, 19 digits and CRLF.
const MAX_HEADER_BYTES: usize = 24;

#[derive(Default)]
pub(crate) struct Decoder {
    pub replies: Vec<Reply>,
    /// The arrays that have begun, each with its length.
    open: Vec<(Vec<Reply>, usize)>,
}

impl Decoder {
    /// Takes the whole elements out of `input`, until there are `wanted` replies.
    pub fn feed(&mut self, input: &mut Vec<u8>, wanted: usize) -> io::Result<()> {
        let mut rest = &input[..];
        while self.replies.len() < wanted
            && let Some(len) = self.take_element(rest)?
        {
            rest = &rest[len..];
        }
        input.drain(..input.len() - rest.len());
        Ok(())
    }

    fn take_element(&mut self, input: &[u8]) -> io::Result<Option<usize>> {
        let [b'*', header @ ..] = input else {
            let Some((frame, len)) = decode(input).map_err(|_| foreign())? else { return Ok(None) };
            self.finish(Reply::from_frame(frame));
            return Ok(Some(len));
        };
        let Some(end) = header.iter().take(MAX_HEADER_BYTES).position(|&byte| byte == b'\n') else {
            return if header.len() < MAX_HEADER_BYTES { Ok(None) } else { Err(foreign()) };
        };
        match str::from_utf8(&header[..end])
            .ok()
            .and_then(|text| text.strip_suffix('\r')?.parse::<isize>().ok())
        {
            Some(-1) => self.finish(Reply::Nil),
            Some(0) => self.finish(Reply::Array(Vec::new())),
            Some(count @ 1..) if self.open.len() < MAX_DEPTH => {
                self.open.push((Vec::new(), count as usize))
            }
            _ => return Err(foreign()),
        }
        Ok(Some(end + 2))
    }

    fn finish(&mut self, mut reply: Reply) {
        while let Some((mut items, count)) = self.open.pop() {
            items.push(reply);
            if items.len() < count {
                return self.open.push((items, count));
            }
            reply = Reply::Array(items);
        }
        self.replies.push(reply);
    }
}

fn foreign() -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidData,
        "the answer is not in the Redis protocol. If this is a TLS port, turn TLS on",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_are_the_same_however_their_bytes_arrive() {
        let bytes = b"*3\r\n*2\r\n:1\r\n$2\r\n\r\n\r\n*0\r\n*-1\r\n+OK\r\n";
        let inner = Reply::Array(vec![Reply::Integer(1), Reply::Bulk(b"\r\n".into())]);
        let expected = [
            Reply::Array(vec![inner, Reply::Array(Vec::new()), Reply::Nil]),
            Reply::Status("OK".into()),
        ];
        for piece in 1..bytes.len() {
            let (mut decoder, mut input) = (Decoder::default(), Vec::new());
            for chunk in bytes.chunks(piece) {
                input.extend_from_slice(chunk);
                decoder.feed(&mut input, 2).unwrap();
            }
            assert_eq!(decoder.replies, expected);
        }
    }

    #[test]
    fn endless_nesting_and_other_protocols_are_refused() {
        for mut input in [b"*1\r\n".repeat(200_000), b"HTTP/1.1 400\r\n".into(), b"*x\r\n".into()] {
            assert!(Decoder::default().feed(&mut input, 1).is_err());
        }
    }
}
