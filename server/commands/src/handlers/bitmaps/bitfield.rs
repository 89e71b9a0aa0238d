//! BITFIELD: integers of any width at any bit offset.

use locokv_resp::parse_integer;
use locokv_types::bitmaps::{Field, Overflow, Update};

use super::bits::{bit_offset, pad};
use crate::arguments::{integer, word};
use crate::config::Events;
use crate::dispatch::{Call, Outcome};

use crate::refusal::Refusal;

struct Operation {
    field: Field,
    update: Option<Update>,
    overflow: Overflow,
}

pub(crate) fn bitfield(call: Call<'_, '_>) -> Outcome {
    run(parse(&call)?, call)
}

pub(crate) fn bitfield_ro(call: Call<'_, '_>) -> Outcome {
    let operations = parse(&call)?;
    if operations.iter().any(|operation| operation.update.is_some()) {
        return Err(Refusal::other("BITFIELD_RO only supports the GET subcommand"));
    }
    run(operations, call)
}

fn run(operations: Vec<Operation>, mut call: Call<'_, '_>) -> Outcome {
    let changing = operations.iter().filter(|operation| operation.update.is_some());
    let len = changing.map(|operation| operation.field.end_bytes()).max().unwrap_or(0);
    call.check_length(len)?;
    let (has_grown, mut has_changed) =
        (pad(&mut call.entries[0], len as usize, call.session)?, false);
    let (entry, reply) = (&mut call.entries[0], &mut call.reply);
    reply.array(operations.len());
    for Operation { field, update, overflow } in operations {
        let old = field.read(entry)?;
        let Some(new) = update.map_or(Some(old), |update| field.updated(old, update, overflow))
        else {
            reply.null();
            continue;
        };
        if new != old {
            field.write(entry, call.session.sizes(), new)?;
        }
        has_changed |= update.is_some() && (has_grown || new != old);
        reply.integer(if matches!(update, Some(Update::Set(_))) { old } else { new } as i64);
    }
    call.session.emit_if(has_changed, Events::STRING, "setbit");
    Ok(())
}

fn parse(call: &Call<'_, '_>) -> Result<Vec<Operation>, Refusal> {
    let (mut operations, mut overflow, mut rest) =
        (Vec::new(), Overflow::Wrap, call.arguments.from(2));
    while let Some(name) = rest.next().map(word) {
        let remaining = rest.len();
        let mut next = || rest.next().expect("there are enough");
        let update: Option<fn(i64) -> Update> = match (&name[..], remaining) {
            (b"get", 2..) => None,
            (b"set", 3..) => Some(Update::Set),
            (b"incrby", 3..) => Some(Update::Add),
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
        let field = parse_field(call, next(), next())?;
        let update = update.map(|update| integer(next()).map(update)).transpose()?;
        operations.push(Operation { field, update, overflow });
    }
    Ok(operations)
}

fn parse_field(call: &Call<'_, '_>, kind: &[u8], offset: &[u8]) -> Result<Field, Refusal> {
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
    Ok(Field { offset: bit_offset(call, offset)?, width: width as u32, is_signed })
}
