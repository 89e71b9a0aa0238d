//! A client's string as a cell. Its first byte says which form it has:
//!
//! ```text
//! as it is:    | bytes |                                          the first is below 0xf8, as in all UTF-8
//! escaped:     | 0xf8 | bytes |
//! an integer:  | 0xf9 | zigzag, little-endian, with no zeros at the end |
//! in pages:    | 0xfa | varints: first page's number negated, pages, bytes |
//! ```
//!
//! A long element has pages to itself, so that changing its neighbours does not copy it.
//!
//! Where most elements are integers, a [`Coding`] moves the extra byte from those to the others:
//!
//! ```text
//! an integer:  | zigzag, little-endian, with no zeros at the end |
//! any other:   | its cell, as above | 0 |
//! ```

use std::borrow::Cow;
use std::ops::{Deref, Range};

use locokv_resp::parse_integer;
use locokv_store::Entry;

use super::varint;
use crate::error::Result;
use crate::sizes::Sizes;

const ESCAPED: u8 = 0xf8;
const INTEGER: u8 = 0xf9;
const IN_PAGES: u8 = 0xfa;

/// Bytes that are borrowed, or short, or else on the heap.
pub(crate) enum Bytes<'a> {
    Short([u8; 20], u8),
    Any(Cow<'a, [u8]>),
}

impl Deref for Bytes<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Short(bytes, len) => &bytes[..usize::from(*len)],
            Self::Any(bytes) => bytes,
        }
    }
}

/// How a collection stores its cells.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Coding {
    Plain,
    BareIntegers,
}

impl Coding {
    /// The better one for elements that are like `text`.
    #[inline]
    pub fn suiting(text: &[u8]) -> Self {
        if parse_integer(text).is_some() { Self::BareIntegers } else { Self::Plain }
    }

    /// What is stored for `text`, whose cell this is.
    #[inline]
    pub fn encode<'a>(self, text: &[u8], cell: Bytes<'a>) -> Bytes<'a> {
        if self == Self::Plain {
            return cell;
        }
        match parse_integer(text).filter(|_| !has_pages(&cell)) {
            Some(number) => zigzag_behind(&[], number),
            None => Bytes::Any([&cell[..], &[0]].concat().into()),
        }
    }

    /// A cell with the string that `stored` was [encoded](Self::encode) from.
    #[inline]
    pub fn decode(self, stored: &[u8]) -> Bytes<'_> {
        match (self, stored) {
            (Self::Plain, cell) | (Self::BareIntegers, [cell @ .., 0]) => Bytes::Any(cell.into()),
            (Self::BareIntegers, digits) => {
                let mut cell = [INTEGER; _];
                cell[1..=digits.len()].copy_from_slice(digits);
                Bytes::Short(cell, 1 + digits.len() as u8)
            }
        }
    }
}

/// The one cell of a string that is never put in pages, so that equal strings have equal cells.
#[inline]
pub(crate) fn inline_cell(text: &[u8]) -> Bytes<'_> {
    let may_be_integer = (3..=20).contains(&text.len()) && text[1..].iter().all(u8::is_ascii_digit);
    match (text, may_be_integer.then(|| parse_integer(text)).flatten()) {
        (_, Some(number)) => zigzag_behind(&[INTEGER], number),
        ([ESCAPED..=u8::MAX, ..], _) => Bytes::Any([&[ESCAPED], text].concat().into()),
        _ => Bytes::Any(text.into()),
    }
}

#[inline]
pub(crate) fn inline_text(cell: &[u8]) -> Bytes<'_> {
    match cell {
        [INTEGER, digits @ ..] => {
            let zigzag = digits.iter().rfold(0, |number, &digit| number << 8 | u64::from(digit));
            let (number, mut digits) =
                ((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64), itoa::Buffer::new());
            let (digits, mut text) = (digits.format(number).as_bytes(), [0; _]);
            text[..digits.len()].copy_from_slice(digits);
            Bytes::Short(text, digits.len() as u8)
        }
        [ESCAPED, text @ ..] | text => Bytes::Any(text.into()),
    }
}

/// The cell of a string, which must be [released](release) when it is dropped.
#[inline]
pub(crate) fn cell<'a>(entry: &mut Entry<'_>, sizes: &Sizes, text: &'a [u8]) -> Bytes<'a> {
    if text.len() <= sizes.element_bytes {
        return inline_cell(text);
    }
    let parts = text.chunks(sizes.sequence_bytes);
    let (first, mut cell) = (entry.allocate_pages(parts.len() as u64), vec![IN_PAGES]);
    for number in [first.wrapping_neg(), parts.len() as u64, text.len() as u64] {
        varint::push(&mut cell, number);
    }
    parts.zip(0..).for_each(|(part, index)| entry.add_page(first + index, part.to_vec(), 0));
    Bytes::Any(cell.into())
}

#[inline]
pub(crate) fn text<'a>(entry: &Entry<'_>, cell: &'a [u8]) -> Result<Bytes<'a>> {
    let Some((first, mut indexes, len)) = pages_of(cell) else { return Ok(inline_text(cell)) };
    entry.expect_pages(len)?;
    let mut text = Vec::with_capacity(len);
    while let Some(index) = indexes.next() {
        text.extend_from_slice(
            &entry.page_before(first + index, indexes.clone().map(|next| first + next))?,
        );
    }
    Ok(Bytes::Any(text.into()))
}

/// The length of a cell's string, with no page read.
pub(crate) fn text_len(cell: &[u8]) -> usize {
    pages_of(cell).map_or_else(|| inline_text(cell).len(), |(.., len)| len)
}

/// Whether a cell's string is `wanted`. It reads pages only if the lengths agree.
#[inline]
pub(crate) fn is(entry: &Entry<'_>, cell: &[u8], wanted: &[u8]) -> Result<bool> {
    Ok(if has_pages(cell) {
        text_len(cell) == wanted.len() && *text(entry, cell)? == *wanted
    } else {
        *inline_text(cell) == *wanted
    })
}

#[inline]
pub(crate) fn has_pages(cell: &[u8]) -> bool {
    cell.first() == Some(&IN_PAGES)
}

/// Removes a cell's pages, if it has any.
#[inline]
pub(crate) fn release(entry: &mut Entry<'_>, cell: &[u8]) {
    if let Some((first, indexes, _)) = pages_of(cell) {
        indexes.for_each(|index| entry.remove_page(first + index));
    }
}

#[inline]
fn zigzag_behind(prefix: &[u8], number: i64) -> Bytes<'static> {
    let (zigzag, mut bytes) = ((number << 1 ^ number >> 63) as u64, [0; _]);
    bytes[..prefix.len()].copy_from_slice(prefix);
    bytes[prefix.len()..][..8].copy_from_slice(&zigzag.to_le_bytes());
    Bytes::Short(bytes, prefix.len() as u8 + 8 - zigzag.leading_zeros() as u8 / 8)
}

/// The number of its first page, the indexes of all, and its length.
#[inline]
fn pages_of(cell: &[u8]) -> Option<(u64, Range<u64>, usize)> {
    let mut rest = cell.strip_prefix(&[IN_PAGES])?;
    let [first, count, len] = [(); 3].map(|()| varint::take(&mut rest));
    Some((first.wrapping_neg(), 0..count, len as usize))
}
