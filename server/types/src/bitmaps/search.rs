//! Counting and finding bits in a range. A negative index counts from the end.

use locokv_store::Entry;

use crate::error::Result;
use crate::strings::{self, clamp_range};

/// What the indexes of a range count.
#[derive(Clone, Copy)]
pub enum Unit {
    Bit = 1,
    Byte = 8,
}

pub fn count_ones(entry: &Entry<'_>, start: i64, end: i64, unit: Unit) -> Result<usize> {
    let Some((first, last)) = bit_range(entry, start, end, unit)? else { return Ok(0) };
    let mut count = 0;
    entry.expect_pages((last - first) as usize / 8)?;
    for_each_masked(entry, (first, last), |_, bytes, mask| {
        let (words, rest) = bytes.as_chunks();
        count +=
            words.iter().map(|&word| u64::from_ne_bytes(word).count_ones() as usize).sum::<usize>();
        count += rest.iter().map(|byte| (byte & mask).count_ones() as usize).sum::<usize>();
        true
    })?;
    Ok(count)
}

/// The offset of the first bit in the range that is `wanted`. With no `end`, the value is taken to
/// go on in zeros.
pub fn position(
    entry: &Entry<'_>,
    wanted: bool,
    start: i64,
    end: Option<i64>,
    unit: Unit,
) -> Result<Option<u64>> {
    let Some(range) = bit_range(entry, start, end.unwrap_or(-1), unit)? else { return Ok(None) };
    let mut found = None;
    for_each_masked(entry, range, |first, bytes, mask| {
        let mut hits = (first..)
            .zip(bytes)
            .map(|(index, &byte)| (index, if wanted { byte } else { !byte } & mask));
        found = hits
            .find(|&(_, hits)| hits != 0)
            .map(|(index, hits)| index * 8 + u64::from(hits.leading_zeros()));
        found.is_none()
    })?;
    Ok(found.or((!wanted && end.is_none()).then_some(range.1 + 1)))
}

/// The first and the last bit.
fn bit_range(entry: &Entry<'_>, start: i64, end: i64, unit: Unit) -> Result<Option<(u64, u64)>> {
    let (unit, bits) = (unit as u64, strings::len(entry)? as u64 * 8);
    Ok(clamp_range(start, end, (bits / unit) as i64)
        .map(|(first, last)| (first * unit, (last + 1) * unit - 1)))
}

/// Shows the bytes that a range touches, for as long as `visit` gives true: each run with the index of its
/// first byte, and the mask of each byte's bits in the range. Only a run of one byte lacks any.
fn for_each_masked(
    entry: &Entry<'_>,
    (first, last): (u64, u64),
    mut visit: impl FnMut(u64, &[u8], u8) -> bool,
) -> Result<()> {
    let (head, tail, start, end) =
        (0xff >> (first % 8), 0xff << (7 - last % 8), first / 8, last / 8);
    let runs = match start == end {
        true => vec![(start..end + 1, head & tail)],
        false => vec![(start..start + 1, head), (start + 1..end, 0xff), (end..end + 1, tail)],
    };
    let mut goes_on = true;
    for (run, mask) in runs {
        let mut index = run.start;
        strings::for_each_part(entry, run.start as usize..run.end as usize, |part| {
            goes_on = visit(index, part, mask);
            index += part.len() as u64;
            goes_on
        })?;
        if !goes_on {
            break;
        }
    }
    Ok(())
}
