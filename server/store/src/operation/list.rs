//! What a write keeps for each of its keys. The protocol is written once for any number of keys, and
//! these types let a write of one key compile to code with no loops and no allocation.

use smallvec::SmallVec;

/// How many keys there may be.
pub(crate) trait Count {
    type List<T>: List<T>;
}

pub(crate) enum Single {}

pub(crate) enum Several {}

pub(crate) trait List<T>: Default + IntoIterator<Item = T> {
    fn with_capacity(capacity: usize) -> Self;

    fn push(&mut self, item: T);

    fn as_mut_slice(&mut self) -> &mut [T];

    fn into_small_vec(self) -> SmallVec<[T; 1]>;
}

impl Count for Single {
    type List<T> = Option<T>;
}

impl Count for Several {
    type List<T> = Vec<T>;
}

impl<T> List<T> for Option<T> {
    #[inline]
    fn with_capacity(_: usize) -> Self {
        None
    }

    #[inline]
    fn push(&mut self, item: T) {
        assert!(self.is_none(), "a single key has one of each");
        *self = Some(item);
    }

    #[inline]
    fn as_mut_slice(&mut self) -> &mut [T] {
        self.as_mut_slice()
    }

    #[inline]
    fn into_small_vec(self) -> SmallVec<[T; 1]> {
        self.map_or_else(SmallVec::new, |item| SmallVec::from_buf([item]))
    }
}

impl<T> List<T> for Vec<T> {
    #[inline]
    fn with_capacity(capacity: usize) -> Self {
        Self::with_capacity(capacity)
    }

    #[inline]
    fn push(&mut self, item: T) {
        self.push(item);
    }

    #[inline]
    fn as_mut_slice(&mut self) -> &mut [T] {
        self
    }

    #[inline]
    fn into_small_vec(self) -> SmallVec<[T; 1]> {
        SmallVec::from_vec(self)
    }
}
