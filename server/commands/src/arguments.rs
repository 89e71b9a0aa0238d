//! Arguments that several commands parse alike.

use std::ops::Range;
use std::time::Duration;

use locokv_resp::{Arguments, parse_integer};
use locokv_store::Database;
use locokv_types::scores;

use crate::refusal::Refusal;

#[inline]
pub(crate) fn integer(text: &[u8]) -> Result<i64, Refusal> {
    parse_integer(text).ok_or(Refusal::Value(locokv_types::Error::NotAnInteger))
}

/// An integer of at least `least`. Anything else is refused in these words.
pub(crate) fn at_least(least: u64, text: &[u8], problem: &str) -> Result<u64, Refusal> {
    let count = parse_integer(text).and_then(|count| u64::try_from(count).ok());
    count.filter(|&count| count >= least).ok_or_else(|| Refusal::other(problem))
}

/// How many members a pop is to take, if it says.
pub(crate) fn pop_count(arguments: Arguments<'_>) -> Result<Option<u64>, Refusal> {
    arguments
        .from(2)
        .next()
        .map(|text| at_least(0, text, "value is out of range, must be positive"))
        .transpose()
}

/// The ranks among `len` that two indexes name. Both are included, and a negative one counts from the end.
pub(crate) fn ranks_between(start: i64, end: i64, len: u64) -> Range<u64> {
    let [first, last] =
        [start, end].map(|index| if index < 0 { index + len as i64 } else { index });
    let end = last.saturating_add(1).clamp(0, len as i64) as u64;
    (first.max(0) as u64).min(end)..end
}

/// As C's `strtoul`, which takes a sign, and takes nothing for zero.
pub(crate) fn parse_cursor(text: &[u8]) -> Result<u64, Refusal> {
    let cursor = str::from_utf8(text).ok().and_then(|text| match text.strip_prefix('-') {
        _ if text.is_empty() => Some(0),
        Some(digits) => digits.parse().ok().map(u64::wrapping_neg),
        None => text.parse().ok(),
    });
    cursor.ok_or_else(|| Refusal::other("invalid cursor"))
}

/// An option's name in lower case, or nothing if it is too long to be one.
#[inline]
pub(crate) fn word(text: &[u8]) -> smallvec::SmallVec<[u8; 24]> {
    if text.len() > 24 {
        Default::default()
    } else {
        text.iter().map(u8::to_ascii_lowercase).collect()
    }
}

/// COPY's options: the destination's database if one is named, and whether to replace a key.
pub(crate) fn copy_options(arguments: Arguments<'_>) -> Result<(Option<Database>, bool), Refusal> {
    let (mut options, mut rest) = ((None, false), arguments.from(3));
    while let Some(option) = rest.next() {
        match &word(option)[..] {
            b"replace" => options.1 = true,
            b"db" => options.0 = Some(parse_database(rest.next().ok_or(Refusal::Syntax)?)?),
            _ => return Err(Refusal::Syntax),
        }
    }
    Ok(options)
}

pub(crate) fn parse_database(text: &[u8]) -> Result<Database, Refusal> {
    let index = i32::try_from(integer(text)?);
    let index = index.map_err(|_| {
        Refusal::other(format_args!(
            "value is out of range, value must between {} and {}",
            i32::MIN,
            i32::MAX
        ))
    })?;
    Database::new(index.into()).ok_or_else(|| Refusal::other("DB index is out of range"))
}

/// Whether the arguments from `place` on are SYNC, ASYNC or nothing.
pub(crate) fn is_flush_mode(arguments: Arguments<'_>, place: usize) -> bool {
    arguments.len() <= place + 1
        && arguments.from(place).all(|mode| matches!(&word(mode)[..], b"sync" | b"async"))
}

/// How long a pop may block, from a number of seconds. Zero is for ever.
pub(crate) fn timeout_seconds(text: &[u8]) -> Result<Duration, Refusal> {
    let seconds = scores::parse(text);
    let seconds =
        seconds.ok_or_else(|| Refusal::other("timeout is not a float or out of range"))?;
    // Redis converts it as C does, which makes a number that is too large negative.
    timeout_ms(if seconds * 1e3 < i64::MAX as f64 { (seconds * 1e3).ceil() as i64 } else { -1 })
}

pub(crate) fn timeout_ms(milliseconds: i64) -> Result<Duration, Refusal> {
    let milliseconds = u64::try_from(milliseconds);
    milliseconds.map(Duration::from_millis).map_err(|_| Refusal::other("timeout is negative"))
}

/// The place of the key that SORT stores to, if any. It skips the options' operands, which may be called STORE.
pub(crate) fn sort_destination(arguments: Arguments<'_>) -> Range<usize> {
    let (mut key, mut place) = (0..0, 2);
    while place + 1 < arguments.len() {
        place += match &word(&arguments[place])[..] {
            b"store" => {
                key = place + 1..place + 2;
                2
            }
            b"by" | b"get" => 2,
            b"limit" => 3,
            _ => 1,
        };
    }
    key
}
