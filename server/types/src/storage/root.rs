//! Opening and saving a collection's root.

use locokv_store::{Attributes, Encoding, Entry, ValueType};

use crate::error::{Error, Result};

/// What a root's copy leaves for one command to add.
const SPARE_BYTES: usize = 128;
const NEW_ROOM_BYTES: usize = 48;
const MAX_ROOM_BYTES: usize = 1 << 10;

/// The root of a key that must be of this type. `None` if the key is absent.
#[inline]
pub(crate) fn open<'e>(entry: &'e Entry<'_>, value_type: ValueType) -> Result<Option<&'e [u8]>> {
    check_type(entry, value_type).map(|()| entry.value())
}

/// Fails if the key exists and has another type.
#[inline(always)]
pub fn check_type(entry: &Entry<'_>, value_type: ValueType) -> Result<()> {
    if entry.value_type().is_none_or(|own| own == value_type) {
        Ok(())
    } else {
        Err(Error::WrongType)
    }
}

/// A copy of part of a root, to be changed.
#[inline]
pub(crate) fn copy(bytes: &[u8]) -> Vec<u8> {
    let mut copy = Vec::with_capacity(bytes.len() + SPARE_BYTES);
    copy.extend_from_slice(bytes);
    copy
}

/// Gives the key this root and keeps its expiry. `cells` is how many the root holds.
#[inline]
pub(crate) fn save(
    entry: &mut Entry<'_>,
    value_type: ValueType,
    encoding: Encoding,
    root: Vec<u8>,
    cells: usize,
) {
    // Many collections never grow after their first write, so a new one has room for one short member.
    let room = match entry.version() {
        Some(_) => room_for(root.len(), cells),
        None => NEW_ROOM_BYTES.min(root.len() / cells.max(1)),
    };
    entry.set_root(
        root,
        Attributes { value_type, encoding, room: room as u16, ..entry.attributes() },
    );
}

/// The room for growth that a slot of `len` bytes with so many members should have.
#[inline]
pub(crate) fn room_for(len: usize, members: usize) -> usize {
    (len / 6).max(2 * len / members.max(1)).min(MAX_ROOM_BYTES)
}
