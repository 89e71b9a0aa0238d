//! A command's reply as a Lua value.

use std::ops::Range;

use locokv_resp::{Protocol, parse_integer};

use crate::bounds::VALUE_STEPS;
use crate::c_rules::until_nul;
use crate::vm::Stack;

/// Pushes the reply that is in the host's output.
pub(crate) fn push_reply(stack: &Stack<'_>) {
    Reader { stack, at: 0 }.push_value();
}

/// Pushes `{err = message}`. A message of one word gets the code `ERR`.
pub(crate) fn push_error(stack: &Stack<'_>, message: &[u8]) {
    let message = until_nul(message);
    let (code, mut text) = match message.iter().position(|&byte| byte == b' ') {
        Some(space) => (&message[..space], &message[space + 1..]),
        None => (&b"ERR"[..], message),
    };
    while let [b'\r' | b'\n', rest @ ..] | [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    let (table, start) = (stack.push_table(0, 1), stack.text_len());
    [code, b" ", text].into_iter().for_each(|part| stack.append(part));
    stack.push_text(start);
    stack.set_field(table, "err");
}

/// Reads one of our own replies, which is whole and well formed.
struct Reader<'s> {
    stack: &'s Stack<'s>,
    at: usize,
}

impl Reader<'_> {
    fn push_value(&mut self) {
        let stack = self.stack;
        stack.spend(VALUE_STEPS);
        let (kind, line, number) = self.take_line();
        match (kind, number) {
            (b'$' | b'*', -1) => stack.push_boolean(false),
            (b'$', len) => {
                let text = self.take_string(len);
                self.push_part(text);
            }
            (b':', _) => stack.push_number(number as f64),
            (b'*', len) => self.push_array(len),
            (b'+', _) => self.push_wrapped("ok", |reader| reader.push_part(line)),
            (b'-', _) => self.push_command_error(line),
            (b'(', _) => self.push_wrapped("big_number", |reader| reader.push_part(line)),
            (b',', _) => {
                let double = parse_double(&stack.host().output.borrow()[line]);
                self.push_wrapped("double", |_| stack.push_number(double));
            }
            (b'#', _) => {
                let is_true = stack.host().output.borrow()[line.start] == b't';
                stack.push_boolean(is_true);
            }
            (b'_', _) => stack.push_nil(),
            (b'=', len) => self.push_wrapped("verbatim_string", |reader| reader.push_verbatim(len)),
            (b'%', len) => {
                self.push_wrapped("map", |reader| reader.push_map(len, Self::push_value))
            }
            (b'~', len) => self
                .push_wrapped("set", |reader| reader.push_map(len, |_| stack.push_boolean(true))),
            _ => stack.fail(format_args!("a reply has the unknown type {:?}", char::from(kind))),
        }
    }

    /// Gives the line's first byte, where the rest is, and that as a number.
    fn take_line(&mut self) -> (u8, Range<usize>, i64) {
        let output = self.stack.host().output.borrow();
        let len = output[self.at..].iter().position(|&byte| byte == b'\r');
        let line = self.at + 1..self.at + len.expect("a reply starts with a line");
        let kind = output[std::mem::replace(&mut self.at, line.end + 2)];
        let number = match output[line.clone()] {
            [digit @ b'0'..=b'9'] => (digit - b'0').into(),
            [tens @ b'0'..=b'9', ones @ b'0'..=b'9'] => ((tens - b'0') * 10 + (ones - b'0')).into(),
            ref text => parse_integer(text).unwrap_or(0),
        };
        (kind, line, number)
    }

    fn take_string(&mut self, len: i64) -> Range<usize> {
        let text = self.at..self.at + len as usize;
        self.at = text.end + 2;
        text
    }

    fn push_part(&self, part: Range<usize>) {
        self.stack.push_part(&self.stack.host().output, part);
    }

    fn push_wrapped(&mut self, field: &str, push: impl FnOnce(&mut Self)) {
        let table = self.stack.push_table(0, 1);
        self.stack.push_bytes(field.as_bytes());
        push(self);
        self.stack.raw_set(table);
    }

    fn push_array(&mut self, len: i64) {
        // RESP3's nulls leave holes, and the `#` of a table with holes depends on how it has grown.
        let may_have_holes = self.stack.host().bounds.protocol() == Protocol::Resp3;
        let table = self.stack.push_table(if may_have_holes { 0 } else { len as usize }, 0);
        for index in 1..=len {
            self.push_value();
            self.stack.set_element(table, index as i32);
        }
    }

    fn push_map(&mut self, len: i64, push_value: impl Fn(&mut Self)) {
        let table = self.stack.push_table(0, 0);
        for _ in 0..len {
            self.push_value();
            push_value(self);
            self.stack.raw_set(table);
        }
    }

    fn push_verbatim(&mut self, len: i64) {
        let (table, text) = (self.stack.push_table(0, 2), self.take_string(len));
        self.push_part(text.start + "txt:".len()..text.end);
        self.stack.set_field(table, "string");
        self.push_part(text.start..text.start + "txt".len());
        self.stack.set_field(table, "format");
    }

    fn push_command_error(&self, line: Range<usize>) {
        let stack = self.stack;
        self.push_part(line);
        let place = stack.top();
        stack.with_bytes(place, |message| push_error(stack, message));
        stack.replace(place);
        // It means nothing here, but a script that encodes the error gets the same text as in Redis.
        stack.push_boolean(true);
        stack.set_field(place, "ignore_error_stats_update");
    }
}

fn parse_double(text: &[u8]) -> f64 {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).unwrap_or(f64::NAN)
}
