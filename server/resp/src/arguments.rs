//! A request's words.

use std::ops::{Index, Range};

/// One request: the command's name, then its arguments.
#[derive(Clone, Copy)]
pub struct Arguments<'a> {
    pub(super) buffer: &'a [u8],
    pub(super) ranges: &'a [Range<usize>],
}

/// A request that outlives the bytes it came in.
#[derive(Default)]
pub struct OwnedArguments {
    buffer: Vec<u8>,
    ranges: Vec<Range<usize>>,
}

impl<'a> Arguments<'a> {
    /// `ranges` are the places of the words in `buffer`, in rising order.
    #[inline]
    pub fn new(buffer: &'a [u8], ranges: &'a [Range<usize>]) -> Self {
        Self { buffer, ranges }
    }

    #[inline]
    pub fn len(self) -> usize {
        self.ranges.len()
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// Like indexing, but for as long as the buffer lives.
    #[inline]
    pub fn get(self, index: usize) -> &'a [u8] {
        &self.buffer[self.ranges[index].clone()]
    }

    /// About how many bytes the request took.
    #[inline]
    pub fn wire_len(self) -> usize {
        self.ranges[self.len() - 1].end - self.ranges[0].start
    }

    /// The arguments from `first` on.
    #[inline]
    pub fn from(self, first: usize) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone {
        (first..self.len()).map(move |index| self.get(index))
    }

    /// The request that starts after the first `count` arguments.
    pub fn skip(self, count: usize) -> Self {
        Self { ranges: &self.ranges[count..], ..self }
    }

    pub fn to_owned(self) -> OwnedArguments {
        let mut owned = OwnedArguments {
            buffer: Vec::with_capacity(self.wire_len()),
            ranges: Vec::with_capacity(self.len()),
        };
        self.from(0).for_each(|argument| owned.push(argument));
        owned
    }
}

impl OwnedArguments {
    pub fn push(&mut self, argument: &[u8]) {
        self.ranges.push(self.buffer.len()..self.buffer.len() + argument.len());
        self.buffer.extend_from_slice(argument);
    }

    pub fn bytes(&self) -> usize {
        self.buffer.len()
    }

    pub fn borrow(&self) -> Arguments<'_> {
        Arguments { buffer: &self.buffer, ranges: &self.ranges }
    }
}

impl<'a> FromIterator<&'a [u8]> for OwnedArguments {
    fn from_iter<Words: IntoIterator<Item = &'a [u8]>>(words: Words) -> Self {
        let mut owned = Self::default();
        words.into_iter().for_each(|word| owned.push(word));
        owned
    }
}

impl Index<usize> for Arguments<'_> {
    type Output = [u8];

    #[inline]
    fn index(&self, index: usize) -> &[u8] {
        self.get(index)
    }
}
