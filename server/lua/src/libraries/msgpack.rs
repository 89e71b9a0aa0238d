//! The `cmsgpack` library: MessagePack, without the types for binary data and extensions.

use rmp::{Marker, encode};

use super::define;
use crate::bounds::VALUE_STEPS;
use crate::c_rules::to_long;
use crate::readonly::see_through;
use crate::vm::{Kind, Stack};

/// A table this deep is packed as nil, which is what ends a table that holds itself.
const MAX_PACK_DEPTH: usize = 16;
const MAX_UNPACK_DEPTH: usize = 1000;

pub(super) fn open(stack: &Stack<'_>, library: usize) {
    define::functions(
        stack,
        library,
        &[
            ("pack", pack),
            ("unpack", |stack| unpack(stack, 0, 0)),
            ("unpack_one", |stack| unpack(stack, 1, stack.optional_long(2).unwrap_or(0))),
            ("unpack_limit", |stack| {
                unpack(stack, stack.expect_long(2), stack.optional_long(3).unwrap_or(0))
            }),
        ],
    );
    define::strings(stack, library, &[("_NAME", "cmsgpack"), ("_VERSION", "lua-cmsgpack 0.4.0")]);
}

fn pack(stack: &Stack<'_>) -> usize {
    if stack.top() == 0 {
        stack.fail_argument(0, "MessagePack pack needs input.");
    }
    let start = stack.text_len();
    for place in 1..=stack.top() {
        stack.push_copy(place);
        pack_value(stack, 0);
    }
    stack.push_text(start);
    1
}

/// Writing to a vector cannot fail.
fn write<T, E>(stack: &Stack<'_>, write: impl FnOnce(&mut Vec<u8>) -> Result<T, E>) {
    stack.append_with(|text| drop(write(text)));
}

/// Pops a value, and packs it.
fn pack_value(stack: &Stack<'_>, depth: usize) {
    let value = stack.top();
    stack.spend(VALUE_STEPS);
    match stack.kind(value) {
        Kind::String => drop(stack.with_bytes(value, |bytes| {
            write(stack, |text| encode::write_str_len(text, bytes.len() as u32));
            stack.append(bytes);
        })),
        Kind::Number => match stack.expect_number(value) {
            whole if to_long(whole) as f64 == whole => {
                write(stack, |text| encode::write_sint(text, to_long(whole)));
            }
            short if f64::from(short as f32) == short => {
                write(stack, |text| encode::write_f32(text, short as f32));
            }
            double => write(stack, |text| encode::write_f64(text, double)),
        },
        Kind::Boolean => {
            let is_true = stack.is_true(value);
            write(stack, |text| encode::write_bool(text, is_true));
        }
        Kind::Table if depth < MAX_PACK_DEPTH => pack_table(stack, value, depth + 1),
        _ => write(stack, encode::write_nil),
    }
    stack.pop(1);
}

/// A table is an array if its keys are 1 to some number. An empty one is an array too.
fn pack_table(stack: &Stack<'_>, table: usize, depth: usize) {
    see_through(stack, table);
    stack.spend_instructions(1);
    let (mut count, mut highest) = (0u32, Some(0));
    stack.push_nil();
    while stack.next(table) {
        stack.spend(VALUE_STEPS);
        highest = highest.and_then(|highest| Some(stack.array_index(table + 1)?.max(highest)));
        count += 1;
        stack.pop(1);
    }
    if highest == Some(count.into()) {
        write(stack, |text| encode::write_array_len(text, count));
        for index in 1..=count {
            stack.push_element(table, index as i32);
            pack_value(stack, depth);
        }
        return;
    }
    write(stack, |text| encode::write_map_len(text, count));
    stack.push_nil();
    while stack.next(table) {
        stack.push_copy(table + 1);
        pack_value(stack, depth);
        pack_value(stack, depth);
    }
}

/// With a `limit` or an `offset`, the first result is the offset to go on from, or -1 at the end.
fn unpack(stack: &Stack<'_>, limit: i64, offset: i64) -> usize {
    stack.set_top(stack.top().min(1));
    let input = stack.expect_bytes(1);
    let (shown, len) = (offset as i32, input.len());
    if offset < 0 || limit < 0 {
        stack.fail(format_args!(
            "Invalid request to unpack with offset of {shown} and limit of {len}."
        ));
    }
    let Some(rest) = input.get(offset as usize..) else {
        stack.fail(format_args!("Start offset {shown} greater than input length {len}."))
    };
    let (mut reader, takes_all) = (Reader { stack, rest }, limit == 0 && offset == 0);
    while !reader.rest.is_empty() && (takes_all || stack.top() as i64 <= limit) {
        reader.push_value(0);
    }
    if !takes_all {
        stack.push_number(if reader.rest.is_empty() {
            -1.0
        } else {
            (len - reader.rest.len()) as f64
        });
        stack.insert(2);
    }
    stack.top() - 1
}

struct Reader<'s> {
    stack: &'s Stack<'s>,
    rest: &'s [u8],
}

impl<'s> Reader<'s> {
    fn push_value(&mut self, depth: usize) {
        let (stack, [marker]) = (self.stack, self.take());
        stack.spend(VALUE_STEPS);
        if depth > MAX_UNPACK_DEPTH || !stack.reserve(1) {
            stack.fail(
                "stack overflow (too many return values at once; use unpack_one or unpack_limit instead.)",
            );
        }
        match Marker::from_u8(marker) {
            Marker::Null => stack.push_nil(),
            Marker::True => stack.push_boolean(true),
            Marker::False => stack.push_boolean(false),
            marker @ (Marker::FixStr(_) | Marker::Str8 | Marker::Str16 | Marker::Str32) => {
                let len = self.take_len(marker);
                stack.push_bytes(self.take_bytes(len as usize));
            }
            marker @ (Marker::FixArray(_) | Marker::Array16 | Marker::Array32) => {
                // It grows as it does in Redis, since that decides the `#` of a table with nils.
                let table = stack.push_table(0, 0);
                for index in 1..=self.take_len(marker) {
                    self.push_value(depth + 1);
                    stack.set_element(table, index as i32);
                }
            }
            marker @ (Marker::FixMap(_) | Marker::Map16 | Marker::Map32) => {
                let table = stack.push_table(0, 0);
                for _ in 0..self.take_len(marker) {
                    self.push_value(depth + 1);
                    self.push_value(depth + 1);
                    stack.raw_set(table);
                }
            }
            marker => stack.push_number(self.take_number(marker)),
        }
    }

    fn take_len(&mut self, marker: Marker) -> u32 {
        match marker {
            Marker::FixStr(len) | Marker::FixArray(len) | Marker::FixMap(len) => len.into(),
            Marker::Str8 => u8::from_be_bytes(self.take()).into(),
            Marker::Str16 | Marker::Array16 | Marker::Map16 => {
                u16::from_be_bytes(self.take()).into()
            }
            _ => u32::from_be_bytes(self.take()),
        }
    }

    fn take_number(&mut self, marker: Marker) -> f64 {
        match marker {
            Marker::FixPos(number) => number.into(),
            Marker::FixNeg(number) => number.into(),
            Marker::U8 => u8::from_be_bytes(self.take()).into(),
            Marker::U16 => u16::from_be_bytes(self.take()).into(),
            Marker::U32 => u32::from_be_bytes(self.take()).into(),
            Marker::I8 => i8::from_be_bytes(self.take()).into(),
            Marker::I16 => i16::from_be_bytes(self.take()).into(),
            Marker::I32 => i32::from_be_bytes(self.take()).into(),
            // Redis reads both as signed.
            Marker::U64 | Marker::I64 => i64::from_be_bytes(self.take()) as f64,
            Marker::F32 => f32::from_be_bytes(self.take()).into(),
            Marker::F64 => f64::from_be_bytes(self.take()),
            _ => self.stack.fail("Bad data format in input."),
        }
    }

    fn take<const LEN: usize>(&mut self) -> [u8; LEN] {
        self.take_bytes(LEN).try_into().expect("it has that length")
    }

    fn take_bytes(&mut self, len: usize) -> &'s [u8] {
        self.rest.split_off(..len).unwrap_or_else(|| self.stack.fail("Missing bytes in input."))
    }
}
