//! What a caller sees of its keys, and how it says what should become of them.

use std::borrow::Cow;
use std::ops::{Index, IndexMut, Range};

use loco_core::Buffer;

use super::paged::PagedChange;
use crate::layout::slot::{self, SealWord};
use crate::layout::{Attributes, Encoding, Location, Part, RootHead, ValueType};

/// One key as an operation found it, with the changes that the operation has made since.
#[derive(Debug, Default)]
pub struct Entry<'value> {
    pub(crate) found: Option<Found>,
    pub(crate) change: Change<'value>,
}

/// The entries of several keys, in the order in which they were given. A key that was given twice
/// has one entry, in both places.
#[derive(Debug)]
pub struct Entries<'a, 'value> {
    #[doc(hidden)]
    pub distinct: &'a mut [Entry<'value>],
    #[doc(hidden)]
    pub places: &'a [usize],
}

/// A live slot, and a validated copy of it.
#[derive(Debug)]
pub(crate) struct Found {
    pub location: Location,
    pub copy: Buffer,
    /// Where in `copy` the slot starts, and where its value is.
    pub start: usize,
    pub value: Range<usize>,
}

#[derive(Clone, Debug, Default)]
pub enum Change<'value> {
    #[default]
    None,
    Set(Cow<'value, [u8]>, Attributes),
    /// The key gets or keeps a value with pages.
    Paged(Box<PagedChange>),
    Delete,
}

impl Found {
    /// One with no slot yet, whose bytes will be in `copy`.
    #[inline]
    pub fn in_buffer(copy: Buffer) -> Self {
        Self { location: Location::from_bits(0), copy, start: 0, value: 0..0 }
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.copy[self.start..]
    }

    #[inline]
    pub fn seal(&self) -> SealWord {
        SealWord::of(self.bytes())
    }

    #[inline]
    pub fn attributes(&self) -> Attributes {
        slot::attributes(self.bytes())
    }

    #[inline]
    pub fn is_root(&self) -> bool {
        slot::is_root(self.bytes())
    }

    #[inline]
    pub fn root_head(&self) -> Option<RootHead> {
        slot::part(self.bytes()).root_head()
    }
}

impl<'value> Entry<'value> {
    #[inline]
    pub(crate) fn new(found: Option<Found>) -> Self {
        Self { found, change: Change::None }
    }

    /// Whether the key exists.
    #[inline]
    pub fn exists(&self) -> bool {
        match self.change {
            Change::None => self.found.is_some(),
            Change::Set(..) | Change::Paged(_) => true,
            Change::Delete => false,
        }
    }

    /// The value, if the key exists.
    ///
    /// # Panics
    /// May panic if the entry was loaded with [`Load::Presence`](crate::Load::Presence).
    #[inline]
    pub fn value(&self) -> Option<&[u8]> {
        match &self.change {
            Change::None => self
                .found
                .as_ref()
                .map(|found| found.copy.get(found.value.clone()).expect("the value was loaded")),
            Change::Set(value, _) => Some(value),
            Change::Paged(paged) => Some(&paged.root),
            Change::Delete => None,
        }
    }

    /// Gives the key this value when the write commits.
    #[inline]
    pub fn set(&mut self, value: impl Into<Cow<'value, [u8]>>) {
        self.set_with(value, Attributes::default());
    }

    /// Removes the key when the write commits.
    #[inline]
    pub fn delete(&mut self) {
        self.change = if self.found.is_some() { Change::Delete } else { Change::None };
    }
}

#[doc(hidden)]
impl<'value> Entry<'value> {
    #[inline(always)]
    pub fn set_with(&mut self, value: impl Into<Cow<'value, [u8]>>, attributes: Attributes) {
        // With nothing left to drop, the new change is built in place and not copied from the stack.
        if !matches!(self.change, Change::None) {
            self.change = Change::None;
        }
        self.change = Change::Set(value.into(), attributes);
    }

    /// The length of the value, or of its root, which is known without loading it. Zero if it is absent.
    #[inline]
    #[expect(clippy::len_without_is_empty, reason = "`exists` is the question to ask")]
    pub fn len(&self) -> usize {
        match &self.change {
            Change::None => self.found.as_ref().map_or(0, |found| found.value.len()),
            Change::Set(value, _) => value.len(),
            Change::Paged(paged) => paged.root.len(),
            Change::Delete => 0,
        }
    }

    #[inline(always)]
    pub fn attributes(&self) -> Attributes {
        match &self.change {
            Change::None => self.found.as_ref().map(Found::attributes).unwrap_or_default(),
            Change::Set(_, attributes) => *attributes,
            Change::Paged(paged) => paged.attributes,
            Change::Delete => Attributes::default(),
        }
    }

    /// `None` if the key is absent.
    #[inline(always)]
    pub fn value_type(&self) -> Option<ValueType> {
        match &self.change {
            Change::None => self.found.as_ref().map(|found| slot::value_type(found.bytes())),
            Change::Set(_, attributes) => Some(attributes.value_type),
            Change::Paged(paged) => Some(paged.attributes.value_type),
            Change::Delete => None,
        }
    }

    /// Takes the value out, to be [set](Entry::set_with) again. An absent key's is empty.
    #[inline]
    pub fn take_value(&mut self) -> Cow<'value, [u8]> {
        match &mut self.change {
            Change::Set(value, _) => std::mem::take(value),
            _ => self.value().unwrap_or_default().to_vec().into(),
        }
    }

    /// A value with no pages, to be changed in place. It keeps its expiry, and an absent key's starts empty.
    pub fn edit(&mut self) -> &mut Vec<u8> {
        let attributes = Attributes { encoding: Encoding::Raw, ..self.attributes() };
        self.change = Change::Set(self.take_value(), attributes);
        let Change::Set(value, _) = &mut self.change else { unreachable!("it was just set") };
        value.to_mut()
    }

    /// Gives an existing key other attributes.
    pub fn set_attributes(&mut self, attributes: Attributes) {
        match self.is_paged() {
            true => self.paged_mut().attributes = attributes,
            false => self.change = Change::Set(self.take_value(), attributes),
        }
    }

    /// Replaces the value's root and keeps its pages. If it has none, that is the whole value.
    #[inline]
    pub fn set_root(&mut self, root: Vec<u8>, attributes: Attributes) {
        if self.page_count() == 0 {
            return self.set_with(root, attributes);
        }
        let paged = self.paged_mut();
        (paged.root, paged.attributes) = (root, attributes);
    }

    /// Whether the value has pages. [`Entry::value`] is then only its root.
    #[inline(always)]
    pub fn is_paged(&self) -> bool {
        match &self.change {
            Change::None => self.found.as_ref().is_some_and(Found::is_root),
            change => matches!(change, Change::Paged(_)),
        }
    }

    #[inline]
    pub fn root_head(&self) -> Option<RootHead> {
        match &self.change {
            Change::None => self.found.as_ref()?.root_head(),
            Change::Paged(paged) => Some(paged.head),
            Change::Set(..) | Change::Delete => None,
        }
    }

    #[inline]
    pub fn page_count(&self) -> u64 {
        match &self.change {
            Change::Paged(paged) => paged.head.pages,
            _ => self.root_head().map_or(0, |head| head.pages),
        }
    }

    /// The length of a string, with or without pages. It is known without loading anything.
    #[inline(always)]
    pub fn string_len(&self) -> usize {
        if self.is_paged() {
            self.root_head().map_or(0, |head| head.len as usize)
        } else {
            self.len()
        }
    }

    /// For a string with pages.
    pub fn set_string_len(&mut self, len: usize) {
        self.paged_mut().head.len = len as u64;
    }

    /// About how much of an arena one copy of the key takes, with its pages.
    pub fn footprint(&self, key_len: usize) -> usize {
        let head = self.root_head();
        let own = slot::footprint(
            key_len,
            self.len(),
            self.attributes(),
            head.map_or(Part::Whole, Part::Root),
        );
        let added = match &self.change {
            Change::Paged(paged) => paged.changed_bytes,
            _ => 0,
        };
        own + head.map_or(0, |head| head.bytes as usize) + added
    }

    /// The changes to the value's pages. A value that had none becomes the root of a new one.
    #[inline]
    pub(crate) fn paged_mut(&mut self) -> &mut PagedChange {
        if !matches!(self.change, Change::Paged(_)) {
            let (attributes, head) = (self.attributes(), self.root_head());
            let paged = PagedChange::new(self.take_value().into_owned(), attributes, head);
            self.change = Change::Paged(Box::new(paged));
        }
        let Change::Paged(paged) = &mut self.change else { unreachable!("it was just set") };
        paged
    }

    /// For an entry that has just been read: whether its key is stored, and past its expiry.
    #[inline]
    pub(crate) fn has_expired(&self) -> bool {
        matches!(self.change, Change::Delete)
    }

    /// Whether looking at it may need pages that are stored.
    #[inline]
    pub fn has_stored_pages(&self) -> bool {
        self.found.as_ref().is_some_and(Found::is_root)
    }

    /// A number that changes with each write of the key. `None` if it did not exist when it was read.
    #[inline]
    pub fn version(&self) -> Option<u64> {
        self.found.as_ref().filter(|_| self.exists()).map(|found| slot::version(found.bytes()))
    }

    #[inline]
    pub fn is_unchanged(&self) -> bool {
        matches!(self.change, Change::None)
    }

    /// What has been done to the entry so far. Putting an earlier one back undoes what came after.
    #[inline]
    pub fn change_mut(&mut self) -> &mut Change<'value> {
        &mut self.change
    }

    /// The same entry, borrowing nothing.
    pub fn into_owned(self) -> Entry<'static> {
        let change = match self.change {
            Change::None => Change::None,
            Change::Set(value, attributes) => Change::Set(value.into_owned().into(), attributes),
            Change::Paged(paged) => Change::Paged(paged),
            Change::Delete => Change::Delete,
        };
        Entry { found: self.found, change }
    }
}

impl<'value> Entries<'_, 'value> {
    /// The entries in order.
    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Entry<'value>> {
        self.places.iter().map(|&place| &self.distinct[place])
    }
}

#[doc(hidden)]
impl<'a, 'value> Entries<'a, 'value> {
    #[inline]
    pub fn one(entry: &'a mut Entry<'value>) -> Self {
        Self { distinct: std::slice::from_mut(entry), places: &[0] }
    }

    #[inline]
    pub fn none() -> Self {
        Self { distinct: &mut [], places: &[] }
    }

    /// Some of the entries, by their places.
    #[inline]
    pub fn part(&mut self, range: Range<usize>) -> Entries<'_, 'value> {
        Entries { distinct: self.distinct, places: &self.places[range] }
    }

    #[inline]
    #[expect(clippy::len_without_is_empty, reason = "a command knows whether it has keys")]
    pub fn len(&self) -> usize {
        self.places.len()
    }
}

impl<'value> Index<usize> for Entries<'_, 'value> {
    type Output = Entry<'value>;

    #[inline]
    fn index(&self, index: usize) -> &Entry<'value> {
        &self.distinct[self.places[index]]
    }
}

impl<'value> IndexMut<usize> for Entries<'_, 'value> {
    #[inline]
    fn index_mut(&mut self, index: usize) -> &mut Entry<'value> {
        &mut self.distinct[self.places[index]]
    }
}
