//! What a script returns, as a reply.

use locokv_resp::{Protocol, Reply};

use crate::bounds::VALUE_STEPS;
use crate::c_rules::{to_long, until_nul};
use crate::vm::{Kind, Stack};

const MAX_DEPTH: usize = 1000;

/// Pops a value, and writes it. A table can hold another many times over, so the reply is under the
/// script's bounds too.
pub(crate) fn write_reply(stack: &Stack<'_>, reply: &mut Reply<'_>) {
    Writer { stack, start: reply.output.len(), reply }.write(0);
}

/// Writes an error or a status, whose text need not be UTF-8. Line breaks become spaces, so that the
/// text cannot end the reply and forge another.
pub(crate) fn write_line(reply: &mut Reply<'_>, kind: u8, parts: &[&[u8]]) {
    reply.part(&[kind]);
    let start = reply.output.len();
    parts.iter().for_each(|part| reply.part(part));
    let breaks = reply.output[start..].iter_mut().filter(|byte| matches!(byte, b'\r' | b'\n'));
    breaks.for_each(|byte| *byte = b' ');
    reply.part(b"\r\n");
}

struct Writer<'s, 'o> {
    stack: &'s Stack<'s>,
    reply: &'s mut Reply<'o>,
    start: usize,
}

impl Writer<'_, '_> {
    fn write(&mut self, depth: usize) {
        let (stack, value) = (self.stack, self.stack.top());
        let bounds = &stack.host().bounds;
        stack.stop_unless(bounds.has_room_for(self.reply.output.len() - self.start));
        stack.spend(VALUE_STEPS);
        match stack.kind(value) {
            Kind::String => drop(stack.with_bytes(value, |text| self.reply.bulk(text))),
            Kind::Number => match to_long(stack.expect_number(value)) {
                count @ 0.. => self.reply.count(count as usize),
                negative => self.reply.integer(negative),
            },
            Kind::Boolean if bounds.protocol() == Protocol::Resp3 => {
                self.reply.boolean(stack.is_true(value));
            }
            Kind::Boolean if stack.is_true(value) => self.reply.count(1),
            Kind::Table if depth == MAX_DEPTH => self.reply.error("ERR reached lua stack limit"),
            Kind::Table => self.write_table(value, depth + 1),
            _ => self.reply.null(),
        }
        stack.set_top(value - 1);
    }

    fn write_table(&mut self, table: usize, depth: usize) {
        let stack = self.stack;
        if self.write_scalar(table).is_some() {
        } else if let Some(map) = self.field(table, "map", Kind::Table) {
            self.reply.map(self.count_pairs(map));
            stack.push_nil();
            while stack.next(map) {
                stack.push_copy(map + 1);
                self.write(depth);
                self.write(depth);
            }
        } else if let Some(set) = self.field(table, "set", Kind::Table) {
            self.reply.set(self.count_pairs(set));
            stack.push_nil();
            while stack.next(set) {
                stack.pop(1);
                stack.push_copy(set + 1);
                self.write(depth);
            }
        } else {
            let len = self.count_elements(table);
            self.reply.array(len as usize);
            for index in 1..=len {
                stack.push_element(table, index);
                self.write(depth);
            }
        }
    }

    /// Writes a table that stands for one of the types of reply that Lua lacks.
    fn write_scalar(&mut self, table: usize) -> Option<()> {
        let stack = self.stack;
        if let Some(text) = self.field(table, "err", Kind::String) {
            stack.with_bytes(text, |text| {
                let text = until_nul(text);
                let end = text.iter().rposition(|byte| !matches!(byte, b'\r' | b'\n'));
                write_line(self.reply, b'-', &[&text[..end.map_or(0, |last| last + 1)]]);
            })
        } else if let Some(text) = self.field(table, "ok", Kind::String) {
            stack.with_bytes(text, |text| write_line(self.reply, b'+', &[until_nul(text)]))
        } else if let Some(number) = self.field(table, "double", Kind::Number) {
            stack.number(number).map(|number| self.reply.score(number))
        } else if let Some(digits) = self.field(table, "big_number", Kind::String) {
            stack.with_bytes(digits, |digits| {
                self.reply.big_number(&String::from_utf8_lossy(digits))
            })
        } else {
            let verbatim = self.field(table, "verbatim_string", Kind::Table)?;
            let format = stack
                .with_bytes(self.field(verbatim, "format", Kind::String)?, |format| {
                    std::array::from_fn(|place| format.get(place).copied().unwrap_or(b' '))
                })?;
            let text = self.field(verbatim, "string", Kind::String)?;
            stack.with_bytes(text, |text| self.reply.verbatim(format, text))
        }
    }

    /// Pushes a field if it is of this kind, and gives its place.
    fn field(&self, table: usize, name: &str, kind: Kind) -> Option<usize> {
        let place = self.stack.push_field(table, name);
        let is_of_kind = self.stack.kind(place) == kind;
        self.stack.pop(usize::from(!is_of_kind));
        is_of_kind.then_some(place)
    }

    fn count_pairs(&self, table: usize) -> usize {
        let (stack, mut count) = (self.stack, 0);
        stack.spend_instructions(1);
        stack.push_nil();
        while stack.next(table) {
            stack.spend(VALUE_STEPS);
            stack.pop(1);
            count += 1;
        }
        count
    }

    /// An array ends at its first nil.
    fn count_elements(&self, table: usize) -> i32 {
        let (stack, mut len) = (self.stack, 0);
        while stack.kind(stack.push_element(table, len + 1)) != Kind::Nil {
            stack.spend(VALUE_STEPS);
            stack.pop(1);
            len += 1;
        }
        stack.pop(1);
        len
    }
}
