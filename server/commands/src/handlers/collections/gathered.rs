//! Members that a command holds in memory, in the order in which they came.

use std::hash::BuildHasher;
use std::ops::Range;

use hashbrown::{DefaultHashBuilder, HashTable};
use locokv_types::Result;

use super::memory::Meter;
use crate::session::Session;

pub(crate) struct Gathered<'s, V> {
    bytes: Vec<u8>,
    members: Vec<(Range<usize>, V)>,
    /// The places of those that were [added](Gathered::add_once).
    places: HashTable<usize>,
    hasher: DefaultHashBuilder,
    meter: Meter<'s>,
}

impl<'s, V> Gathered<'s, V> {
    pub fn new(session: &'s Session) -> Self {
        Self {
            bytes: Vec::new(),
            members: Vec::new(),
            places: HashTable::new(),
            hasher: DefaultHashBuilder::default(),
            meter: Meter::new(session),
        }
    }

    pub fn len(&self) -> usize {
        self.members.len()
    }

    pub fn get(&self, place: usize) -> (&[u8], &V) {
        let (range, value) = &self.members[place];
        (&self.bytes[range.clone()], value)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&[u8], &V)> + Clone {
        (0..self.len()).map(|place| self.get(place))
    }

    pub fn push(&mut self, member: &[u8], value: V) -> Result<()> {
        self.hold(member.len() + size_of::<(Range<usize>, V, usize)>())?;
        self.members.push((self.bytes.len()..self.bytes.len() + member.len(), value));
        self.bytes.extend_from_slice(member);
        Ok(())
    }

    /// Adds a member unless this has added it before. In that case it gives the value that it has.
    pub fn add_once(&mut self, member: &[u8], value: V) -> Result<Option<&mut V>> {
        let hash = self.hasher.hash_one(member);
        if let Some(&place) = self.places.find(hash, |&place| self.get(place).0 == member) {
            return Ok(Some(&mut self.members[place].1));
        }
        self.push(member, value)?;
        let Self { bytes, members, places, hasher, .. } = self;
        places.insert_unique(hash, members.len() - 1, |&place| {
            hasher.hash_one(&bytes[members[place].0.clone()])
        });
        Ok(None)
    }

    /// Counts memory that a value holds besides itself.
    pub fn hold(&mut self, bytes: usize) -> Result<()> {
        self.meter.add(bytes)
    }

    /// No more may be added afterwards.
    pub fn sort_by(&mut self, compare: impl Fn((&[u8], &V), (&[u8], &V)) -> std::cmp::Ordering) {
        let bytes = &self.bytes;
        self.members.sort_unstable_by(|(one, a), (other, b)| {
            compare((&bytes[one.clone()], a), (&bytes[other.clone()], b))
        });
    }
}
