//! Arguments that several commands parse alike.

use locokv_resp::{Arguments, parse_integer};
use locokv_store::Database;

use crate::refusal::Refusal;

#[inline]
pub(crate) fn integer(text: &[u8]) -> Result<i64, Refusal> {
    parse_integer(text).ok_or(Refusal::Value(locokv_types::Error::NotAnInteger))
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
