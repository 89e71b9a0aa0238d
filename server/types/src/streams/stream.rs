//! Opening and saving a stream's root.
//!
//! ```text
//! | whether any entry has had pages: 1 byte | history | base milliseconds: varint | last number: varint |
//! | length: varint | master names | length: varint | the groups' tree, unless empty | the entries' tree |
//! ```

use std::ops::{Deref, DerefMut};

use locokv_store::{Encoding, Entry, ValueType};

use super::history::History;
use super::map::Map;
use crate::error::Result;
use crate::sizes::Sizes;
use crate::storage::{root, varint};

/// About the most that the numbers in a root take.
const MAX_NUMBERS_BYTES: usize = 96;

/// A key's stream, which is empty if the key is absent. Changes must be [saved](Stream::save).
pub struct Stream<E> {
    pub(super) entry: E,
    pub(super) sizes: &'static Sizes,
    pub(super) head: Head,
    pub(super) entries: Map,
    pub(super) groups: Map,
    pub(super) is_changed: bool,
}

/// What a root has beside its trees.
#[derive(Default)]
pub(super) struct Head {
    /// If not, a range can be removed without being read.
    pub has_long_entries: bool,
    pub history: History,
    /// No entry is older, and their cells count from here.
    pub base_ms: u64,
    /// The last that a group or a consumer was given.
    pub last_number: u64,
    pub master_names: Vec<u8>,
}

impl<'v, E: Deref<Target = Entry<'v>>> Stream<E> {
    #[inline]
    pub fn open(entry: E, sizes: &'static Sizes) -> Result<Self> {
        let mut root = root::open(&entry, ValueType::Stream)?;
        let head = root.as_mut().map(Head::take).unwrap_or_default();
        let groups = root.as_mut().map(varint::take_bytes).filter(|tree| !tree.is_empty());
        let (groups, entries) = (Map::open(groups, false, sizes), Map::open(root, true, sizes));
        Ok(Self { entry, sizes, head, entries, groups, is_changed: false })
    }

    /// A stream exists from its first change on, with or without entries.
    #[inline]
    pub fn exists(&self) -> bool {
        self.is_changed || self.entry.exists()
    }

    #[inline]
    pub fn len(&self) -> u64 {
        self.entries.tree.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn history(&self) -> History {
        self.head.history
    }

    pub fn page_count(&self) -> u64 {
        self.entry.page_count()
    }
}

impl<'v, E: DerefMut<Target = Entry<'v>>> Stream<E> {
    #[inline]
    pub fn save(mut self) {
        if !self.is_changed {
            return;
        }
        let bytes =
            MAX_NUMBERS_BYTES + self.head.master_names.len() + self.entries.tree.saved_bytes();
        let (mut root, mut groups) = (Vec::with_capacity(bytes), Vec::new());
        self.head.push_to(&mut root);
        if self.groups.tree.len() > 0 {
            self.groups.tree.write_to(&mut groups);
        }
        varint::push_bytes(&mut root, &groups);
        self.entries.tree.write_to(&mut root);
        let cells = self.entries.tree.root_cells() + self.groups.tree.root_cells();
        root::save(&mut self.entry, ValueType::Stream, Encoding::Natural, root, cells);
    }
}

impl Head {
    fn take(bytes: &mut &[u8]) -> Self {
        Self {
            has_long_entries: varint::take(bytes) == 1,
            history: History::take(bytes),
            base_ms: varint::take(bytes),
            last_number: varint::take(bytes),
            master_names: varint::take_bytes(bytes).to_vec(),
        }
    }

    fn push_to(&self, out: &mut Vec<u8>) {
        out.push(self.has_long_entries.into());
        self.history.push_to(out);
        varint::push(out, self.base_ms);
        varint::push(out, self.last_number);
        varint::push_bytes(out, &self.master_names);
    }
}
