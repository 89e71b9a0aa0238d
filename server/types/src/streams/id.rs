//! The ids of entries.
//!
//! ```text
//! | milliseconds: varint | sequence number: varint |
//! ```
//!
//! Ids compare as these bytes do, and none is a prefix of another.

use locokv_resp::parse_integer;
use smallvec::SmallVec;

use super::error::StreamError;
use crate::storage::varint;

/// The longest text that Redis tries to read as an id.
const MAX_TEXT_BYTES: usize = 127;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id {
    pub ms: u64,
    pub sequence: u64,
}

/// The id that a client asks a new entry to have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NewId {
    /// `*`
    Automatic,
    /// `5-*`
    InMillisecond(u64),
    Exact(Id),
}

impl Id {
    pub const ZERO: Self = Self { ms: 0, sequence: 0 };
    pub const MAX: Self = Self { ms: u64::MAX, sequence: u64::MAX };

    /// Reads `5-1`, or `5`, which gets `default_sequence`.
    pub fn parse(text: &[u8], default_sequence: u64) -> Option<Self> {
        let (ms, sequence) = split(text)?;
        Some(Self { ms, sequence: sequence.map_or(Some(default_sequence), parse_part)? })
    }

    #[inline]
    pub fn text(self) -> impl AsRef<[u8]> {
        let (mut text, mut digits) = (SmallVec::<[u8; 64]>::new(), itoa::Buffer::new());
        text.extend_from_slice(digits.format(self.ms).as_bytes());
        text.push(b'-');
        text.extend_from_slice(digits.format(self.sequence).as_bytes());
        text
    }

    pub fn next(self) -> Option<Self> {
        self.to_number().checked_add(1).map(Self::from_number)
    }

    pub fn previous(self) -> Option<Self> {
        self.to_number().checked_sub(1).map(Self::from_number)
    }

    #[inline]
    pub(super) fn push_to(self, out: &mut Vec<u8>) {
        varint::push(out, self.ms);
        varint::push(out, self.sequence);
    }

    #[inline]
    pub(super) fn take(bytes: &mut &[u8]) -> Self {
        Self { ms: varint::take(bytes), sequence: varint::take(bytes) }
    }

    fn to_number(self) -> u128 {
        u128::from(self.ms) << 64 | u128::from(self.sequence)
    }

    fn from_number(number: u128) -> Self {
        Self { ms: (number >> 64) as u64, sequence: number as u64 }
    }
}

impl NewId {
    pub fn parse(text: &[u8]) -> Option<Self> {
        if text == b"*" {
            return Some(Self::Automatic);
        }
        match split(text)? {
            (ms, Some(b"*")) => Some(Self::InMillisecond(ms)),
            _ => Id::parse(text, 0).map(Self::Exact),
        }
    }

    /// The id that this stands for in a stream whose last is `last`.
    pub(super) fn after(self, last: Id, now_ms: u64) -> Result<Id, StreamError> {
        let next = last.next().ok_or(StreamError::IdsExhausted)?;
        let id = match self {
            Self::Automatic => next.max(Id { ms: now_ms, sequence: 0 }),
            Self::InMillisecond(ms) if ms == next.ms => next,
            Self::InMillisecond(ms) => Id { ms, sequence: 0 },
            Self::Exact(id) => id,
        };
        if id > last { Ok(id) } else { Err(StreamError::IdNotRising) }
    }
}

/// The milliseconds, and the text behind the dash. As in Redis, a zero byte ends the text.
fn split(text: &[u8]) -> Option<(u64, Option<&[u8]>)> {
    let text = (text.len() <= MAX_TEXT_BYTES).then_some(text)?.split(|&byte| byte == 0).next()?;
    let mut parts = text.splitn(2, |&byte| byte == b'-');
    Some((parse_part(parts.next()?)?, parts.next()))
}

/// Redis takes whatever C's `strtoull` does, except a plain negative integer: ` +07` is 7, and `-01` wraps.
fn parse_part(text: &[u8]) -> Option<u64> {
    if let Some(number) = parse_integer(text) {
        return number.try_into().ok();
    }
    let start = text.iter().position(|byte| !matches!(byte, b' ' | b'\t'..=b'\r'))?;
    let (is_negative, digits) = match &text[start..] {
        [b'-', digits @ ..] => (true, digits),
        [b'+', digits @ ..] | digits => (false, digits),
    };
    let digits = digits.first()?.is_ascii_digit().then_some(digits)?;
    let number: u64 = str::from_utf8(digits).ok()?.parse().ok()?;
    Some(if is_negative { number.wrapping_neg() } else { number })
}
