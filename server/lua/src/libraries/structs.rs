//! The `struct` library: values to and from the bytes of C structures.

use super::define;
use crate::bounds::VALUE_STEPS;
use crate::c_rules::{to_long, until_nul};
use crate::vm::Stack;

const MAX_INTEGER_BYTES: usize = 32;
/// What `!` means with no number after it.
const NATURAL_ALIGNMENT: usize = 8;

/// A format string, as far as it has not been read.
struct Format<'s> {
    stack: &'s Stack<'s>,
    rest: &'s [u8],
    is_big_endian: bool,
    alignment: usize,
    /// `size` takes a letter or a digit that means nothing as a field of no bytes.
    skips_unknown_letters: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Field {
    Signed,
    Unsigned,
    Float,
    Double,
    Padding,
    /// A string of the field's size. A size of 0 stands for one that the data gives.
    Characters,
    /// A string that ends with a NUL.
    Terminated,
}

pub(super) fn open(stack: &Stack<'_>, library: usize) {
    define::functions(stack, library, &[("pack", pack), ("unpack", unpack), ("size", size)]);
}

fn pack(stack: &Stack<'_>) -> usize {
    let (mut format, start, mut place) = (Format::new(stack), stack.text_len(), 1);
    // A missing argument is reported as a nil.
    stack.push_nil();
    while let Some((field, size)) = format.next_field() {
        let padding = format.padding(stack.text_len() - start, field, size);
        stack.append(&[0; MAX_INTEGER_BYTES][..padding]);
        place += usize::from(field != Field::Padding);
        match field {
            Field::Padding => stack.append(&[0]),
            Field::Float => {
                format.append((stack.expect_number(place) as f32).to_bits().into(), size)
            }
            Field::Double => format.append(stack.expect_number(place).to_bits(), size),
            Field::Signed | Field::Unsigned => {
                format.append(to_bits(stack.expect_number(place)), size)
            }
            Field::Characters | Field::Terminated => {
                let text = stack.expect_bytes(place);
                let text = if size == 0 { Some(text) } else { text.get(..size) };
                stack.append(
                    text.unwrap_or_else(|| stack.fail_argument(place + 1, "string too short")),
                );
                stack.append(if field == Field::Terminated { &[0] } else { &[] });
            }
        }
    }
    stack.push_text(start);
    1
}

/// C's cast to `unsigned long`, by way of `long` for a negative number.
fn to_bits(number: f64) -> u64 {
    const TOP_BIT: u64 = 1 << 63;
    match number >= TOP_BIT as f64 {
        true => to_long(number - TOP_BIT as f64) as u64 ^ TOP_BIT,
        false => to_long(number) as u64,
    }
}

fn unpack(stack: &Stack<'_>) -> usize {
    let (mut format, data) = (Format::new(stack), stack.expect_bytes(2));
    let Some(mut at) = (stack.optional_long(3).unwrap_or(1) as usize).checked_sub(1) else {
        stack.fail_argument(3, "offset must be 1 or greater")
    };
    let take = |at: usize, size: usize| {
        let bytes = data.get(at..).and_then(|rest| rest.get(..size));
        bytes.unwrap_or_else(|| stack.fail_argument(2, "data string too short"))
    };
    let arguments = stack.top();
    while let Some((field, size)) = format.next_field() {
        at = at.saturating_add(format.padding(at, field, size));
        let mut bytes = take(at, size);
        if !stack.reserve(2) {
            stack.fail("stack overflow (too many results)");
        }
        match field {
            Field::Padding => {}
            Field::Float => stack.push_number(f32::from_bits(format.read(bytes) as u32).into()),
            Field::Double => stack.push_number(f64::from_bits(format.read(bytes))),
            Field::Unsigned => stack.push_number(format.read(bytes) as f64),
            Field::Signed => {
                let unused_bits = (64 - 8 * size as i32).rem_euclid(64);
                stack.push_number(
                    ((format.read(bytes) << unused_bits) as i64 >> unused_bits) as f64,
                );
            }
            Field::Characters => {
                if size == 0 {
                    let size = stack.number(stack.top()).filter(|_| stack.top() > arguments);
                    let size =
                        size.unwrap_or_else(|| stack.fail("format 'c0' needs a previous size"));
                    stack.pop(1);
                    bytes = take(at, to_bits(size) as usize);
                }
                stack.push_bytes(bytes);
            }
            Field::Terminated => {
                let len = memchr::memchr(0, &data[at..]);
                let len = len.unwrap_or_else(|| stack.fail("unfinished string in data"));
                bytes = take(at, len + 1);
                stack.push_bytes(&bytes[..len]);
            }
        }
        at += bytes.len();
    }
    stack.push_number(at as f64 + 1.0);
    stack.top() - arguments
}

fn size(stack: &Stack<'_>) -> usize {
    let (mut format, mut total) = (Format { skips_unknown_letters: true, ..Format::new(stack) }, 0);
    while let Some((field, size)) = format.next_field() {
        match (field, size) {
            (Field::Terminated, _) => stack.fail_argument(1, "option 's' has no fixed size"),
            (Field::Characters, 0) => stack.fail_argument(1, "option 'c0' has no fixed size"),
            _ => total += format.padding(total, field, size) + size,
        }
    }
    stack.push_number(total as f64);
    1
}

impl<'s> Format<'s> {
    fn new(stack: &'s Stack<'s>) -> Self {
        let (rest, is_big_endian) = (until_nul(stack.expect_bytes(1)), cfg!(target_endian = "big"));
        Self { stack, rest, is_big_endian, alignment: 1, skips_unknown_letters: false }
    }

    /// The next field, and its size.
    fn next_field(&mut self) -> Option<(Field, usize)> {
        loop {
            self.stack.spend(VALUE_STEPS);
            let &option = self.rest.split_off_first()?;
            let integer = if option.is_ascii_lowercase() { Field::Signed } else { Field::Unsigned };
            match option {
                b'b' | b'B' => return Some((integer, 1)),
                b'h' | b'H' => return Some((integer, 2)),
                b'l' | b'L' | b'T' => return Some((integer, 8)),
                b'i' | b'I' => return Some((integer, self.take_integer_size())),
                b'f' => return Some((Field::Float, 4)),
                b'd' => return Some((Field::Double, 8)),
                b'x' => return Some((Field::Padding, 1)),
                b'c' => return Some((Field::Characters, self.take_number().unwrap_or(1))),
                b's' => return Some((Field::Terminated, 0)),
                b'<' | b'>' => self.is_big_endian = option == b'>',
                b'!' => self.alignment = self.take_alignment(),
                b' ' => {}
                _ if self.skips_unknown_letters && option.is_ascii_alphanumeric() => {}
                _ => {
                    let option = char::from(option);
                    self.stack.fail_argument(1, format_args!("invalid format option '{option}'"))
                }
            }
        }
    }

    fn take_number(&mut self) -> Option<usize> {
        let len = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let digits = self.rest.split_off(..len).filter(|digits| !digits.is_empty())?;
        let number = str::from_utf8(digits).ok().and_then(|digits| digits.parse::<i32>().ok());
        Some(number.unwrap_or_else(|| self.stack.fail("integral size overflow")) as usize)
    }

    fn take_integer_size(&mut self) -> usize {
        match self.take_number().unwrap_or(4) {
            size @ ..=MAX_INTEGER_BYTES => size,
            size => self.stack.fail(format_args!(
                "integral size {size} is larger than limit of {MAX_INTEGER_BYTES}"
            )),
        }
    }

    fn take_alignment(&mut self) -> usize {
        match self.take_number().unwrap_or(NATURAL_ALIGNMENT) {
            alignment if alignment.is_power_of_two() => alignment,
            alignment => self.stack.fail(format_args!("alignment {alignment} is not a power of 2")),
        }
    }

    /// How many bytes come between `offset` and a field.
    fn padding(&self, offset: usize, field: Field, size: usize) -> usize {
        if size == 0 || field == Field::Characters {
            return 0;
        }
        let alignment = size.min(self.alignment);
        (alignment - (offset & (alignment - 1))) & (alignment - 1)
    }

    fn append(&self, bits: u64, size: usize) {
        let mut bytes = [0; MAX_INTEGER_BYTES];
        bytes[..8].copy_from_slice(&bits.to_le_bytes());
        if self.is_big_endian {
            bytes[..size].reverse();
        }
        self.stack.append(&bytes[..size]);
    }

    /// The low 64 bits of an integer.
    fn read(&self, bytes: &[u8]) -> u64 {
        let shift_in = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
        if self.is_big_endian {
            bytes.iter().fold(0, shift_in)
        } else {
            bytes.iter().rfold(0, shift_in)
        }
    }
}
