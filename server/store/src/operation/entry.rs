//! What a caller sees of its keys, and how it says what should become of them.

use std::borrow::Cow;
use std::ops::{Index, IndexMut, Range};

use loco_core::Buffer;

use crate::layout::Location;
use crate::layout::slot::{self, Attributes, Encoding, SealWord};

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
            Change::Set(..) => true,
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
    #[inline]
    pub fn set_with(&mut self, value: impl Into<Cow<'value, [u8]>>, attributes: Attributes) {
        self.change = Change::Set(value.into(), attributes);
    }

    /// The value's length, which is known without loading it. Zero if the key does not exist.
    #[inline]
    #[expect(clippy::len_without_is_empty, reason = "`exists` is the question to ask")]
    pub fn len(&self) -> usize {
        match &self.change {
            Change::None => self.found.as_ref().map_or(0, |found| found.value.len()),
            Change::Set(value, _) => value.len(),
            Change::Delete => 0,
        }
    }

    #[inline]
    pub fn attributes(&self) -> Attributes {
        match &self.change {
            Change::None => self.found.as_ref().map(Found::attributes).unwrap_or_default(),
            Change::Set(_, attributes) => *attributes,
            Change::Delete => Attributes::default(),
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

    /// The value, to be changed in place. It keeps its expiry, and an absent key's starts empty.
    pub fn edit(&mut self) -> &mut Vec<u8> {
        let attributes = Attributes { encoding: Encoding::Raw, ..self.attributes() };
        self.change = Change::Set(self.take_value(), attributes);
        let Change::Set(value, _) = &mut self.change else { unreachable!("it was just set") };
        value.to_mut()
    }

    /// A number that changes with each write of the key. `None` if it did not exist when it was read.
    #[inline]
    pub fn version(&self) -> Option<u64> {
        self.found.as_ref().filter(|_| self.exists()).map(|found| slot::version(found.bytes()))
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
