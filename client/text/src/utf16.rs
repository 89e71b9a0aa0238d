//! A stream of UTF-16, read as UTF-8. What is not valid is an error, and is never replaced.

use std::io::{self, BufRead, Read};

use crate::error::invalid;

pub(crate) struct Utf16<Input> {
    input: Input,
    unit: fn([u8; 2]) -> u16,
    /// Bytes that have been taken from the input, and are no whole character yet or no valid one.
    undecoded: Vec<u8>,
    text: String,
    consumed: usize,
}

impl<Input: BufRead> Utf16<Input> {
    pub fn new(input: Input, unit: fn([u8; 2]) -> u16) -> Self {
        Self { input, unit, undecoded: Vec::new(), text: String::new(), consumed: 0 }
    }
}

impl<Input: BufRead> BufRead for Utf16<Input> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        const LONGEST_CHARACTER_BYTES: usize = 4;
        while self.consumed == self.text.len() {
            let more = self.input.fill_buf()?;
            if more.is_empty() && self.undecoded.is_empty() {
                break;
            } else if more.is_empty() || self.undecoded.len() >= LONGEST_CHARACTER_BYTES {
                return Err(invalid("it starts as UTF-16, but is damaged or cut short"));
            }
            let len = more.len();
            self.undecoded.extend_from_slice(more);
            self.input.consume(len);
            let units = self.undecoded.as_chunks().0.iter().copied().map(self.unit);
            (self.text, self.consumed) =
                (char::decode_utf16(units).map_while(Result::ok).collect(), 0);
            self.undecoded.drain(..2 * self.text.encode_utf16().count());
        }
        Ok(&self.text.as_bytes()[self.consumed..])
    }

    fn consume(&mut self, len: usize) {
        self.consumed += len;
    }
}

impl<Input: BufRead> Read for Utf16<Input> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(buffer)?;
        self.consume(len);
        Ok(len)
    }
}
