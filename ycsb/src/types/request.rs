//! Writing a command on one key, an argument at a time.

use super::member::Member;
use crate::options::{DataType, Options};
use crate::record::{Values, tagged_key_name};

/// What the keys of a run hold.
pub struct Data {
    pub data_type: DataType,
    pub members: u32,
    pub has_integers: bool,
    /// Those of a hash's fields, or the strings themselves.
    pub values: Values,
}

impl Data {
    pub fn new(options: &Options, data_type: DataType) -> Self {
        let values = Values::new(options.value_size as usize);
        Self { data_type, members: options.members, has_integers: options.integers, values }
    }

    pub fn key_name(&self, key: u32) -> [u8; 16] {
        tagged_key_name(self.data_type.tag(), key)
    }

    /// Begins a command, which must be given `more` arguments after its key.
    #[inline]
    pub fn request<'a>(
        &'a self,
        out: &'a mut Vec<u8>,
        name: &str,
        key: u32,
        more: u32,
    ) -> Request<'a> {
        push_line(out, b'*', u64::from(more) + 2);
        let mut request = Request { data: self, out };
        request.word(name).word(self.key_name(key));
        request
    }
}

pub struct Request<'a> {
    data: &'a Data,
    out: &'a mut Vec<u8>,
}

impl Request<'_> {
    #[inline]
    pub fn word(&mut self, word: impl AsRef<[u8]>) -> &mut Self {
        push_line(self.out, b'$', word.as_ref().len() as u64);
        self.out.extend_from_slice(word.as_ref());
        self.out.extend_from_slice(b"\r\n");
        self
    }

    pub fn number(&mut self, number: impl itoa::Integer) -> &mut Self {
        self.word(itoa::Buffer::new().format(number))
    }

    pub fn member(&mut self, member: Member) -> &mut Self {
        if self.data.has_integers {
            self.number(member.integer())
        } else {
            self.word(member.text())
        }
    }

    /// A value that is valid for `owner`.
    pub fn value(&mut self, owner: u32, nonce: u64) -> &mut Self {
        self.data.values.push_value(self.out, owner, nonce);
        self
    }
}

#[inline]
fn push_line(out: &mut Vec<u8>, mark: u8, number: u64) {
    let digit = |number: u64| b'0' + (number % 10) as u8;
    match number {
        ..10 => out.extend_from_slice(&[mark, digit(number), b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[mark, digit(number / 10), digit(number), b'\r', b'\n']),
        _ => {
            out.push(mark);
            out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
            out.extend_from_slice(b"\r\n");
        }
    }
}
