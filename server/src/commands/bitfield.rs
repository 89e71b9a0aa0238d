//! BITFIELD: integers of any width at any bit offset.

use super::bitmaps::{bit, bit_offset, put_bit};
use super::strings::grown;
use super::{Call, Outcome, Refusal, integer, word};
use locokv_resp::parse_integer;

struct Operation {
    field: Field,
    change: Option<Change>,
    overflow: Overflow,
}

#[derive(Clone, Copy)]
struct Field {
    offset: u64,
    width: u32,
    is_signed: bool,
}

#[derive(Clone, Copy)]
enum Change {
    Set(i64),
    Add(i64),
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

pub(super) fn bitfield(call: Call<'_, '_>) -> Outcome {
    run(parse(&call)?, call)
}

pub(super) fn bitfield_ro(call: Call<'_, '_>) -> Outcome {
    let operations = parse(&call)?;
    if operations.iter().any(|operation| operation.change.is_some()) {
        return Err(Refusal::other("BITFIELD_RO only supports the GET subcommand"));
    }
    run(operations, call)
}

fn run(operations: Vec<Operation>, mut call: Call<'_, '_>) -> Outcome {
    let changing = operations.iter().filter(|operation| operation.change.is_some());
    let len = changing
        .map(|Operation { field, .. }| (field.offset + u64::from(field.width)).div_ceil(8))
        .max()
        .unwrap_or(0);
    call.check_length(len)?;
    if call.entries[0].len() < len as usize {
        grown(&mut call, len as usize)?;
    }
    let (entry, reply) = (&mut call.entries[0], &mut call.reply);
    reply.array(operations.len());
    for Operation { field, change, overflow } in operations {
        let old = field.read(entry.value().unwrap_or_default());
        let wanted = change.map_or(old, |change| match change {
            Change::Set(value) if field.is_signed => value.into(),
            Change::Set(value) => (value as u64).into(),
            Change::Add(amount) => old + i128::from(amount),
        });
        let Some(new) = field.fit(wanted, overflow) else {
            reply.null();
            continue;
        };
        if new != old {
            field.write(entry.edit(), new);
        }
        reply.integer(if matches!(change, Some(Change::Set(_))) { old } else { new } as i64);
    }
    Ok(())
}

fn parse(call: &Call<'_, '_>) -> Result<Vec<Operation>, Refusal> {
    let (mut operations, mut overflow, mut rest) =
        (Vec::new(), Overflow::Wrap, call.arguments.from(2));
    while let Some(name) = rest.next().map(word) {
        let remaining = rest.len();
        let mut next = || rest.next().expect("there are enough");
        let change: Option<fn(i64) -> Change> = match (&name[..], remaining) {
            (b"get", 2..) => None,
            (b"set", 3..) => Some(Change::Set),
            (b"incrby", 3..) => Some(Change::Add),
            (b"overflow", 1..) => {
                overflow = match &word(next())[..] {
                    b"wrap" => Overflow::Wrap,
                    b"sat" => Overflow::Saturate,
                    b"fail" => Overflow::Fail,
                    _ => return Err(Refusal::other("Invalid OVERFLOW type specified")),
                };
                continue;
            }
            _ => return Err(Refusal::Syntax),
        };
        let field = Field::parse(call, next(), next())?;
        let change = change.map(|change| integer(next()).map(change)).transpose()?;
        operations.push(Operation { field, change, overflow });
    }
    Ok(operations)
}

impl Field {
    fn parse(call: &Call<'_, '_>, kind: &[u8], offset: &[u8]) -> Result<Self, Refusal> {
        let (is_signed, width) = match (kind.first(), kind.get(1..).and_then(parse_integer)) {
            (Some(b'i'), Some(width @ 1..=64)) => (true, width),
            (Some(b'u'), Some(width @ 1..=63)) => (false, width),
            _ => {
                return Err(Refusal::other(
                    "Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
                ));
            }
        };
        let offset = match offset {
            [b'#', index @ ..] => parse_integer(index).and_then(|index| index.checked_mul(width)),
            _ => parse_integer(offset),
        };
        Ok(Self { offset: bit_offset(call, offset)?, width: width as u32, is_signed })
    }

    fn read(self, value: &[u8]) -> i128 {
        let bits = (self.offset..)
            .take(self.width as usize)
            .fold(0, |bits, offset| bits << 1 | i128::from(bit(value, offset)));
        self.wrap(bits)
    }

    fn write(self, value: &mut [u8], number: i128) {
        (self.offset..)
            .zip((0..self.width).rev())
            .for_each(|(offset, shift)| put_bit(value, offset, number >> shift & 1 == 1));
    }

    fn fit(self, number: i128, overflow: Overflow) -> Option<i128> {
        match overflow {
            Overflow::Wrap => Some(self.wrap(number)),
            Overflow::Saturate => {
                Some(number.clamp(self.least(), self.least() + (1 << self.width) - 1))
            }
            Overflow::Fail => Some(number).filter(|&number| self.wrap(number) == number),
        }
    }

    fn wrap(self, number: i128) -> i128 {
        (number - self.least()).rem_euclid(1 << self.width) + self.least()
    }

    fn least(self) -> i128 {
        if self.is_signed { -(1 << (self.width - 1)) } else { 0 }
    }
}
