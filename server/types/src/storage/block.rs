//! A block: a sequence of byte strings, called cells.
//!
//! ```text
//! | width: 2 bits, count: 14 | each cell's length, in 1, 2 or 4 bytes | each cell's bytes |
//! ```
//!
//! Numbers are little-endian. The lengths stand apart, so a cell is found by a sum that the compiler
//! vectorizes, from whichever end is nearer. A short cell costs one byte beyond its own.

use std::ops::Range;

const HEAD_BYTES: usize = 2;
const COUNT_BITS: u32 = 14;
pub(crate) const EMPTY: [u8; HEAD_BYTES] = [0; HEAD_BYTES];

/// Some cells in a row. As an iterator it gives them up from either end.
#[derive(Clone)]
pub(crate) struct Block<'a> {
    lengths: &'a [u8],
    cells: &'a [u8],
    /// A length takes `1 << shift` bytes.
    shift: u32,
}

impl<'a> Block<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        let (head, rest) = bytes.split_first_chunk().expect("a block has a head");
        let (head, shift) = (u16::from_le_bytes(*head), u32::from(head[1]) >> (COUNT_BITS - 8));
        let (lengths, cells) = rest.split_at(usize::from(head % (1 << COUNT_BITS)) << shift);
        Self { lengths, cells, shift }
    }

    #[inline]
    pub fn get(&self, index: usize) -> &'a [u8] {
        &self.cells[self.offset(index)..][..self.length(index)]
    }

    #[inline]
    pub fn slice(&self, range: Range<usize>) -> Self {
        let (start, lengths) = (self.offset(range.start), self.lengths_of(range));
        Self { lengths, cells: &self.cells[start..][..sum(lengths, self.shift)], shift: self.shift }
    }

    /// How many cells at the start are `before`. All others must not be.
    #[inline]
    pub fn partition_point(&self, is_before: impl Fn(&[u8]) -> bool) -> usize {
        let (mut low, mut high, mut offset) = (0, self.len(), 0);
        while low < high {
            let middle = low.midpoint(high);
            let start = offset + sum(self.lengths_of(low..middle), self.shift);
            let end = start + self.length(middle);
            if is_before(&self.cells[start..end]) {
                (low, offset) = (middle + 1, end);
            } else {
                high = middle;
            }
        }
        low
    }

    /// The first of every `stride` cells that is `wanted`, by its index, and the cells after it.
    #[inline]
    pub fn find_every(&self, stride: usize, wanted: &[u8]) -> Option<(usize, Self)> {
        let mut rest = self.clone();
        while let Some(cell) = rest.next() {
            // Members often differ only near their ends, and this spares most a call.
            if cell.len() == wanted.len() && cell.last() == wanted.last() && cell == wanted {
                return Some((self.len() - rest.len() - 1, rest));
            } else if stride == 2 {
                rest.next();
            }
        }
        None
    }

    #[inline]
    fn offset(&self, index: usize) -> usize {
        match 2 * index <= self.len() {
            true => sum(self.lengths_of(0..index), self.shift),
            false => self.cells.len() - sum(self.lengths_of(index..self.len()), self.shift),
        }
    }

    #[inline(always)]
    fn length(&self, index: usize) -> usize {
        match self.shift {
            0 => self.lengths[index].into(),
            _ => sum(self.lengths_of(index..index + 1), self.shift),
        }
    }

    #[inline]
    fn lengths_of(&self, range: Range<usize>) -> &'a [u8] {
        &self.lengths[range.start << self.shift..range.end << self.shift]
    }
}

impl<'a> Iterator for Block<'a> {
    type Item = &'a [u8];

    #[inline(always)]
    fn next(&mut self) -> Option<&'a [u8]> {
        let len = (!self.lengths.is_empty()).then(|| self.length(0))?;
        self.lengths = &self.lengths[1 << self.shift..];
        self.cells.split_off(..len)
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        let len = self.lengths.len() >> self.shift;
        (len, Some(len))
    }
}

impl DoubleEndedIterator for Block<'_> {
    #[inline(always)]
    fn next_back(&mut self) -> Option<Self::Item> {
        let last = self.len().checked_sub(1)?;
        let len = self.length(last);
        self.lengths = self.lengths_of(0..last);
        self.cells.split_off(self.cells.len() - len..)
    }
}

impl ExactSizeIterator for Block<'_> {
    #[inline]
    fn len(&self) -> usize {
        self.lengths.len() >> self.shift
    }
}

pub(crate) fn build<'a>(cells: impl Iterator<Item = &'a [u8]> + Clone) -> Vec<u8> {
    let measure = |(count, total, longest), cell: &[u8]| {
        (count + 1, total + cell.len(), cell.len().max(longest))
    };
    let (count, total, longest) = cells.clone().fold((0, 0, 0), measure);
    let shift = shift_for(longest);
    let mut bytes = Vec::with_capacity(HEAD_BYTES + (count << shift) + total);
    bytes.extend_from_slice(&head(count, shift));
    for cell in cells.clone() {
        bytes.extend_from_slice(&(cell.len() as u32).to_le_bytes()[..1 << shift]);
    }
    cells.for_each(|cell| bytes.extend_from_slice(cell));
    bytes
}

/// Replaces the cells in `range` with `new`.
pub(crate) fn splice(bytes: &mut Vec<u8>, range: Range<usize>, new: &[&[u8]]) {
    let block = Block::new(bytes);
    let (count, shift) = (block.len(), block.shift);
    if new.iter().any(|cell| shift_for(cell.len()) > shift) {
        let (before, after) = (block.slice(0..range.start), block.slice(range.end..count));
        *bytes = build(before.chain(new.iter().copied()).chain(after));
        return;
    }
    // The bytes between the range's lengths and its cells move, and so do those behind its cells.
    let cells_start = HEAD_BYTES + block.lengths.len() + block.offset(range.start);
    let middle = HEAD_BYTES + (range.end << shift)..cells_start;
    let tail = cells_start + sum(block.lengths_of(range.clone()), shift)..bytes.len();
    let new_middle = HEAD_BYTES + ((range.start + new.len()) << shift);
    let mut position = new_middle + middle.len();
    let new_tail = position + new.iter().map(|cell| cell.len()).sum::<usize>();
    let new_len = new_tail + tail.len();
    bytes.resize(new_len.max(bytes.len()), 0);
    let mut moves = [(middle, new_middle), (tail, new_tail)];
    if new.len() > range.len() {
        moves.reverse();
    }
    for (from, to) in moves.into_iter().filter(|(from, to)| from.start != *to) {
        bytes.copy_within(from, to);
    }
    bytes.truncate(new_len);
    bytes[..HEAD_BYTES].copy_from_slice(&head(count - range.len() + new.len(), shift));
    for (index, cell) in (range.start..).zip(new) {
        let length = (cell.len() as u32).to_le_bytes();
        match shift {
            0 => bytes[HEAD_BYTES + index] = length[0],
            _ => bytes[HEAD_BYTES + (index << shift)..][..1 << shift]
                .copy_from_slice(&length[..1 << shift]),
        }
        bytes[position..position + cell.len()].copy_from_slice(cell);
        position += cell.len();
    }
}

#[inline]
pub(crate) fn cell_mut(bytes: &mut [u8], index: usize) -> &mut [u8] {
    let block = Block::new(bytes);
    let (start, len) =
        (HEAD_BYTES + block.lengths.len() + block.offset(index), block.length(index));
    &mut bytes[start..start + len]
}

#[inline]
fn head(count: usize, shift: u32) -> [u8; HEAD_BYTES] {
    assert!(count < 1 << COUNT_BITS, "a block is split long before it has so many cells");
    (count as u16 | (shift as u16) << COUNT_BITS).to_le_bytes()
}

#[inline]
fn shift_for(len: usize) -> u32 {
    u32::from(len > u8::MAX.into()) + u32::from(len > u16::MAX.into())
}

#[inline]
fn sum(lengths: &[u8], shift: u32) -> usize {
    match shift {
        0 => lengths.iter().fold(0u32, |sum, &len| sum.wrapping_add(len.into())) as usize,
        1 => lengths.as_chunks().0.iter().map(|&len| usize::from(u16::from_le_bytes(len))).sum(),
        _ => lengths.as_chunks().0.iter().map(|&len| u32::from_le_bytes(len) as usize).sum(),
    }
}
