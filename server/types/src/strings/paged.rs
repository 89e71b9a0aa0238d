//! A key's string, whether it is one slot or has pages.
//!
//! ```text
//! the root:  | bytes in a page: varint |        its length is in the root's head
//! ```
//!
//! Page `n` holds the `n`th part, and all but the last are full. A string that is written whole gets pages
//! only if it is very long, since one slot is the quickest to write and read whole. One that is changed in
//! part gets them as soon as it is longer than a page.

use std::borrow::Cow;
use std::ops::Range;

use locokv_store::{Attributes, Encoding, Entry, ValueType};

use crate::error::Result;
use crate::sizes::Sizes;
use crate::storage::root::check_type;
use crate::storage::varint;

/// Its length, with nothing loaded. Zero if the key is absent.
#[inline(always)]
pub fn len(entry: &Entry<'_>) -> Result<usize> {
    check_type(entry, ValueType::String).map(|()| entry.string_len())
}

/// Shows the parts of a range that the string has, in order, for as long as `visit` gives true.
#[inline]
pub fn for_each_part(
    entry: &Entry<'_>,
    range: Range<usize>,
    mut visit: impl FnMut(&[u8]) -> bool,
) -> Result<()> {
    if !entry.is_paged() {
        visit(&entry.value().unwrap_or_default()[range]);
        return Ok(());
    }
    let mut parts = parts_of(range, page_bytes(entry));
    while let Some((number, within)) = parts.next() {
        if !visit(&entry.page_before(number, parts.clone().map(|(number, _)| number))?[within]) {
            break;
        }
    }
    Ok(())
}

/// A range that the string has. It is copied only if the string has pages.
#[inline(always)]
pub fn read<'e>(entry: &'e Entry<'_>, range: Range<usize>) -> Result<Cow<'e, [u8]>> {
    if !entry.is_paged() {
        return Ok(entry.value().unwrap_or_default()[range].into());
    }
    read_pages(entry, range).map(Cow::Owned)
}

fn read_pages(entry: &Entry<'_>, range: Range<usize>) -> Result<Vec<u8>> {
    entry.expect_pages(range.len())?;
    let mut bytes = Vec::with_capacity(range.len());
    for_each_part(entry, range, |part| {
        bytes.extend_from_slice(part);
        true
    })?;
    Ok(bytes)
}

/// Whether the key holds this string.
pub fn equals(entry: &Entry<'_>, mut wanted: &[u8]) -> Result<bool> {
    if len(entry)? != wanted.len() || !entry.exists() {
        return Ok(false);
    }
    for_each_part(entry, 0..wanted.len(), |part| {
        wanted.strip_prefix(part).map(|rest| wanted = rest).is_some()
    })?;
    Ok(wanted.is_empty())
}

/// Replaces whatever the key holds.
#[inline(always)]
pub fn replace<'v>(
    entry: &mut Entry<'v>,
    sizes: &Sizes,
    value: impl Into<Cow<'v, [u8]>>,
    attributes: Attributes,
) {
    match value.into() {
        value if value.len() <= sizes.whole_string_bytes => entry.set_with(value, attributes),
        value => spread(entry, sizes, &value, attributes),
    }
}

/// How much memory [`replace`] takes for a value of `len` bytes.
#[inline]
pub fn replace_cost(sizes: &Sizes, len: usize) -> usize {
    if len <= sizes.whole_string_bytes { 0 } else { len }
}

/// Overwrites the bytes from `offset` on. A string that is too short is padded with zeros first, and an
/// absent key's starts empty. It keeps its expiry.
pub fn write(entry: &mut Entry<'_>, sizes: &Sizes, offset: usize, mut bytes: &[u8]) -> Result<()> {
    let (old_len, end) = (len(entry)?, offset + bytes.len());
    let attributes = Attributes { encoding: Encoding::Raw, ..entry.attributes() };
    if !entry.is_paged() {
        if old_len.max(end) <= sizes.sequence_bytes {
            overwrite(entry.edit(), offset, bytes);
            return Ok(());
        }
        let old = entry.take_value();
        spread(entry, sizes, &old, attributes);
    }
    let page_bytes = page_bytes(entry);
    let mut parts = parts_of(offset.min(old_len)..end, page_bytes);
    while let Some((number, within)) = parts.next() {
        let start = offset.saturating_sub(number as usize * page_bytes).min(within.end);
        let part = bytes.split_off(..within.end - start).expect("the parts add up");
        if number as usize * page_bytes >= old_len {
            entry.add_page(number, Vec::with_capacity(within.end), 0);
        } else {
            let stored = parts
                .clone()
                .map(|(number, _)| number)
                .take_while(|&next| next as usize * page_bytes < old_len);
            entry.page_before(number, stored)?;
        }
        entry.edit_page(number, |page, room| {
            overwrite(page, start, part);
            // A string that has grown once is likely to grow again.
            *room = (page_bytes - page.len()).min(end / 8);
        })?;
    }
    entry.set_string_len(old_len.max(end));
    entry.set_attributes(attributes);
    Ok(())
}

/// About how much memory [`write()`] takes until it is committed.
pub fn write_cost(entry: &Entry<'_>, offset: usize, bytes: usize) -> usize {
    offset + bytes - offset.min(entry.string_len())
        + if entry.is_paged() { 0 } else { 2 * entry.len() }
}

/// Makes `value` the key's new string, in pages.
fn spread(entry: &mut Entry<'_>, sizes: &Sizes, value: &[u8], attributes: Attributes) {
    let mut root = Vec::new();
    varint::push(&mut root, sizes.sequence_bytes as u64);
    entry.set_with(root, attributes);
    value
        .chunks(sizes.sequence_bytes)
        .zip(0..)
        .for_each(|(part, number)| entry.add_page(number, part.to_vec(), 0));
    entry.set_string_len(value.len());
}

fn overwrite(value: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    let end = offset + bytes.len();
    value.resize(end.max(value.len()), 0);
    value[offset..end].copy_from_slice(bytes);
}

fn page_bytes(entry: &Entry<'_>) -> usize {
    varint::take(&mut entry.value().expect("it has a root")) as usize
}

/// The pages that a range touches, each with its part of the range.
fn parts_of(
    range: Range<usize>,
    page_bytes: usize,
) -> impl Iterator<Item = (u64, Range<usize>)> + Clone {
    let numbers = if range.is_empty() {
        0..0
    } else {
        range.start / page_bytes..range.end.div_ceil(page_bytes)
    };
    numbers.map(move |number| {
        let start = number * page_bytes;
        (number as u64, range.start.saturating_sub(start)..page_bytes.min(range.end - start))
    })
}
