//! Commands on a value's bits. Bit 0 is the highest of the first byte.

use super::strings::{clamp_range, grown};
use super::{Call, Outcome, Refusal, integer, word};
use locokv_resp::{Arguments, parse_integer};
use locokv_store::{Attributes, Encoding};

pub(super) fn getbit(mut call: Call<'_, '_>) -> Outcome {
    let offset = bit_offset(&call, parse_integer(&call.arguments[2]))?;
    call.reply.flag(bit(call.entries[0].value().unwrap_or_default(), offset));
    Ok(())
}

pub(super) fn setbit(mut call: Call<'_, '_>) -> Outcome {
    let offset = bit_offset(&call, parse_integer(&call.arguments[2]))?;
    let Some(wanted @ (0 | 1)) = parse_integer(&call.arguments[3]) else {
        return Err(Refusal::other("bit is not an integer or out of range"));
    };
    let (entry, len) = (&call.entries[0], (offset / 8) as usize + 1);
    let old = bit(entry.value().unwrap_or_default(), offset);
    // Otherwise it is no write, and does not disturb a WATCH.
    if old != (wanted == 1) || entry.len() < len {
        put_bit(grown(&mut call, len)?, offset, wanted == 1);
    }
    call.reply.flag(old);
    Ok(())
}

pub(super) fn bitcount(Call { arguments, entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    let Some(value) = entries[0].value() else {
        reply.count(0);
        return Ok(());
    };
    let (start, end) = match arguments.len() {
        2 => (0, -1),
        4 | 5 => (integer(&arguments[2])?, integer(&arguments[3])?),
        _ => return Err(Refusal::Syntax),
    };
    let range = if end < start && start < 0 {
        None
    } else {
        bit_range(value, start, end, unit_bits(arguments, 4)?)
    };
    reply.count(range.map_or(0, |range| {
        masked_bytes(value, range).map(|(_, byte, mask)| (byte & mask).count_ones() as usize).sum()
    }));
    Ok(())
}

pub(super) fn bitpos(Call { arguments, entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    let wanted @ (0 | 1) = integer(&arguments[2])? else {
        return Err(Refusal::other("The bit argument must be 1 or 0."));
    };
    let Some(value) = entries[0].value() else {
        reply.integer(-wanted);
        return Ok(());
    };
    if arguments.len() > 6 {
        return Err(Refusal::Syntax);
    }
    let optional = |place| arguments.from(place).next().map(integer).transpose();
    let (start, unit, end) = (optional(3)?, unit_bits(arguments, 5)?, optional(4)?);
    let position =
        bit_range(value, start.unwrap_or(0), end.unwrap_or(-1), unit).and_then(|range| {
            let mut hits = masked_bytes(value, range)
                .map(|(index, byte, mask)| (index, if wanted == 1 { byte } else { !byte } & mask));
            let found = hits
                .find(|&(_, hits)| hits != 0)
                .map(|(index, hits)| index * 8 + u64::from(hits.leading_zeros()));
            // With no end given, the value is taken to go on in zeros.
            found.or((wanted == 0 && end.is_none()).then_some(range.1 + 1))
        });
    reply.integer(position.map_or(-1, |position| position as i64));
    Ok(())
}

pub(super) fn bitop(Call { arguments, mut entries, mut reply, .. }: Call<'_, '_>) -> Outcome {
    let combine: fn(u8, u8) -> u8 = match &word(&arguments[1])[..] {
        b"and" => |left, right| left & right,
        b"or" => |left, right| left | right,
        b"xor" => |left, right| left ^ right,
        b"not" if arguments.len() == 4 => |_, right| !right,
        b"not" => return Err(Refusal::other("BITOP NOT must be called with a single source key.")),
        _ => return Err(Refusal::Syntax),
    };
    let sources: Vec<_> =
        entries.iter().skip(1).map(|entry| entry.value().unwrap_or_default()).collect();
    let len = sources.iter().map(|source| source.len()).max().unwrap_or(0);
    if len * sources.len() > super::MAX_LOAD_BYTES {
        return Err(Refusal::TooMuchAtOnce);
    }
    // Each operation starts from the byte that leaves the first source as it is.
    let mut result = vec![if combine(0xff, 0) == 0 { 0xff } else { 0 }; len];
    for source in sources {
        let padded = source.iter().copied().chain(std::iter::repeat(0));
        result.iter_mut().zip(padded).for_each(|(byte, other)| *byte = combine(*byte, other));
    }
    match len {
        0 => entries[0].delete(),
        _ => entries[0].set_with(result, Attributes { expires_at: None, encoding: Encoding::Raw }),
    }
    reply.count(len);
    Ok(())
}

pub(super) fn bit_offset(call: &Call<'_, '_>, offset: Option<i64>) -> Result<u64, Refusal> {
    let offset = offset
        .and_then(|offset| u64::try_from(offset).ok())
        .filter(|offset| call.check_length(offset / 8 + 1).is_ok());
    offset.ok_or_else(|| Refusal::other("bit offset is not an integer or out of range"))
}

pub(super) fn bit(value: &[u8], offset: u64) -> bool {
    value.get((offset / 8) as usize).is_some_and(|byte| byte & (0x80 >> (offset % 8)) != 0)
}

pub(super) fn put_bit(value: &mut [u8], offset: u64, is_set: bool) {
    let (byte, mask) = (&mut value[(offset / 8) as usize], 0x80 >> (offset % 8));
    *byte = if is_set { *byte | mask } else { *byte & !mask };
}

/// How many bits an index counts, by the option at `place`.
fn unit_bits(arguments: Arguments<'_>, place: usize) -> Result<u64, Refusal> {
    match arguments.from(place).next().map(word).as_deref() {
        None | Some(b"byte") => Ok(8),
        Some(b"bit") => Ok(1),
        Some(_) => Err(Refusal::Syntax),
    }
}

/// The first and the last bit.
fn bit_range(value: &[u8], start: i64, end: i64, unit: u64) -> Option<(u64, u64)> {
    let (first, last) = clamp_range(start, end, (value.len() as u64 * 8 / unit) as i64)?;
    Some((first * unit, (last + 1) * unit - 1))
}

/// Each byte that the range touches, with its index and the mask of its bits in the range.
fn masked_bytes(value: &[u8], (first, last): (u64, u64)) -> impl Iterator<Item = (u64, u8, u8)> {
    (first / 8..).zip(&value[(first / 8) as usize..=(last / 8) as usize]).map(
        move |(index, &byte)| {
            let head = if index == first / 8 { 0xff >> (first % 8) } else { 0xff };
            let tail = if index == last / 8 { 0xff << (7 - last % 8) } else { 0xff };
            (index, byte, head & tail)
        },
    )
}
