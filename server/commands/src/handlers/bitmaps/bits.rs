//! Commands on single bits, on ranges of bits and on whole bitmaps.

use locokv_resp::{Arguments, parse_integer};
use locokv_store::{Attributes, Encoding, Entry};
use locokv_types::bitmaps::{self, Field, Operator, Unit};
use locokv_types::strings;

use crate::arguments::{integer, word};
use crate::config::Events;
use crate::dispatch::{Call, Outcome};
use crate::handlers::strings::{replace, write};
use crate::memory::MAX_LOAD_BYTES;
use crate::refusal::Refusal;
use crate::session::Session;

pub(crate) fn getbit(mut call: Call<'_, '_>) -> Outcome {
    let offset = bit_offset(&call, parse_integer(&call.arguments[2]))?;
    call.reply.flag(Field::bit(offset).read(&call.entries[0])? == 1);
    Ok(())
}

pub(crate) fn setbit(mut call: Call<'_, '_>) -> Outcome {
    let offset = bit_offset(&call, parse_integer(&call.arguments[2]))?;
    let Some(wanted @ (0 | 1)) = parse_integer(&call.arguments[3]) else {
        return Err(Refusal::other("bit is not an integer or out of range"));
    };
    let (field, entry) = (Field::bit(offset), &mut call.entries[0]);
    let old = field.read(entry)?;
    let has_grown = pad(entry, field.end_bytes() as usize, call.session)?;
    call.session.emit_if(has_grown || old != wanted.into(), Events::STRING, "setbit");
    // Otherwise it is no write, and does not disturb a WATCH.
    if old != wanted.into() {
        field.write(entry, call.session.sizes(), wanted.into())?;
    }
    call.reply.flag(old == 1);
    Ok(())
}

/// Adds zeros until the string has at least `len` bytes. Gives whether it was shorter.
pub(super) fn pad(entry: &mut Entry<'_>, len: usize, session: &Session) -> Result<bool, Refusal> {
    if strings::len(entry)? < len {
        write(entry, len, &[], session).map(|()| true)
    } else {
        Ok(false)
    }
}

pub(crate) fn bitcount(Call { arguments, entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    strings::len(&entries[0])?;
    if !entries[0].exists() {
        reply.count(0);
        return Ok(());
    }
    let (start, end) = match arguments.len() {
        2 => (0, -1),
        4 | 5 => (integer(&arguments[2])?, integer(&arguments[3])?),
        _ => return Err(Refusal::Syntax),
    };
    // A reversed range counts nothing, whatever its unit is, and even if that is misspelt.
    let is_reversed = end < start && start < 0;
    reply.count(if is_reversed {
        0
    } else {
        bitmaps::count_ones(&entries[0], start, end, parse_unit(arguments, 4)?)?
    });
    Ok(())
}

pub(crate) fn bitpos(Call { arguments, entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    let wanted @ (0 | 1) = integer(&arguments[2])? else {
        return Err(Refusal::other("The bit argument must be 1 or 0."));
    };
    strings::len(&entries[0])?;
    if !entries[0].exists() {
        reply.integer(-wanted);
        return Ok(());
    } else if arguments.len() > 6 {
        return Err(Refusal::Syntax);
    }
    let optional = |place| arguments.from(place).next().map(integer).transpose();
    let (start, unit, end) = (optional(3)?, parse_unit(arguments, 5)?, optional(4)?);
    let position = bitmaps::position(&entries[0], wanted == 1, start.unwrap_or(0), end, unit)?;
    reply.integer(position.map_or(-1, |position| position as i64));
    Ok(())
}

pub(crate) fn bitop(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let operator = match &word(&arguments[1])[..] {
        b"and" => Operator::And,
        b"or" => Operator::Or,
        b"xor" => Operator::Xor,
        b"not" if arguments.len() == 4 => Operator::Not,
        b"not" => return Err(Refusal::other("BITOP NOT must be called with a single source key.")),
        _ => return Err(Refusal::Syntax),
    };
    let sources: Vec<_> = entries.iter().skip(1).collect();
    let len =
        sources.iter().try_fold(0, |most, source| strings::len(source).map(|len| len.max(most)))?;
    if len * sources.len() > MAX_LOAD_BYTES {
        return Err(Refusal::TooMuchAtOnce);
    }
    let _result = session.reserve_briefly(len)?;
    match bitmaps::combine(operator, &sources)? {
        result if result.is_empty() => entries[0].delete(),
        result => replace(
            &mut entries[0],
            result,
            Attributes { encoding: Encoding::Raw, ..Attributes::default() },
            session,
        )?,
    }
    session.emit_stored(Events::STRING, "set", 0);
    reply.count(len);
    Ok(())
}

pub(super) fn bit_offset(call: &Call<'_, '_>, offset: Option<i64>) -> Result<u64, Refusal> {
    let offset = offset
        .and_then(|offset| u64::try_from(offset).ok())
        .filter(|offset| call.check_length(offset / 8 + 1).is_ok());
    offset.ok_or_else(|| Refusal::other("bit offset is not an integer or out of range"))
}

/// What an index counts, by the option at `place`.
fn parse_unit(arguments: Arguments<'_>, place: usize) -> Result<Unit, Refusal> {
    match arguments.from(place).next().map(word).as_deref() {
        None | Some(b"byte") => Ok(Unit::Byte),
        Some(b"bit") => Ok(Unit::Bit),
        Some(_) => Err(Refusal::Syntax),
    }
}
