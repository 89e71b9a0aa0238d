//! A hash table of members, each with a value or all with none.
//!
//! ```text
//! packed:               | 0 | block |
//! packed, once paged:   | 1 | seed: 8 bytes | block |
//! paged:                | 2 | seed: 8 bytes | varints: buckets, members, bytes of cells |
//! ```
//!
//! A block holds each member and then its value, in the order in which they came. A paged table uses
//! linear hashing (Litwin): bucket `n` is page `n`, and it grows or shrinks by one bucket at a time. So a
//! look-up reads one page whatever the size, and no write rehashes more than a bucket for each member that
//! it adds. A bucket's slot is as large as it needs, so there are no overflow pages.
//!
//! The hash is XXH3, with a seed that is the table's secret. A scan counts through the hashes from their
//! low end's reverse, so a bucket's two halves come right after each other. It thus finds every member that
//! is there throughout, however the table is resized between its steps.

use locokv_store::Entry;
use rand::Rng;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::block::{self, Block};
use super::{root, varint};
use crate::error::Result;
use crate::sizes::Sizes;

/// Beyond so many, buckets get fuller as well as more, since only 2^18 pages have hashes of their own.
const MANY_BUCKETS: u64 = 1 << 16;
const MAX_FULLNESS: u64 = 16;

pub(crate) struct Table {
    sizes: &'static Sizes,
    /// The cells for each member: one or two.
    stride: usize,
    /// All cells, if there are no buckets.
    packed: Vec<u8>,
    /// It outlasts the buckets, since a scan may.
    seed: Option<u64>,
    buckets: u64,
    len: u64,
    /// Of the cells in the buckets.
    bytes: u64,
}

impl Table {
    /// An empty one, if there are no `bytes`.
    #[inline]
    pub fn open(bytes: Option<&[u8]>, has_values: bool, sizes: &'static Sizes) -> Self {
        let stride = 1 + usize::from(has_values);
        let (form, mut rest) =
            bytes.map_or((0, &block::EMPTY[..]), |bytes| (bytes[0], &bytes[1..]));
        let seed = (form > 0).then(|| {
            let seed = rest.split_off(..8).expect("a whole seed");
            u64::from_le_bytes(seed.try_into().expect("it has eight bytes"))
        });
        if form < 2 {
            let len = (Block::new(rest).len() / stride) as u64;
            return Self {
                sizes,
                stride,
                packed: root::copy(rest),
                seed,
                buckets: 0,
                len,
                bytes: 0,
            };
        }
        let [buckets, len, bytes] = [(); 3].map(|()| varint::take(&mut rest));
        Self { sizes, stride, packed: Vec::new(), seed, buckets, len, bytes }
    }

    #[inline]
    pub fn into_bytes(mut self) -> Vec<u8> {
        let Some(seed) = self.seed else {
            self.packed.insert(0, 0);
            return self.packed;
        };
        let mut bytes = Vec::with_capacity(40 + self.packed.len());
        bytes.push(1 + u8::from(self.buckets > 0));
        bytes.extend_from_slice(&seed.to_le_bytes());
        match self.buckets {
            0 => bytes.extend_from_slice(&self.packed),
            _ => [self.buckets, self.len, self.bytes]
                .into_iter()
                .for_each(|count| varint::push(&mut bytes, count)),
        }
        bytes
    }

    #[inline]
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Shows `read` the member's value, or nothing if members have none.
    #[inline]
    pub fn get<T>(
        &self,
        entry: &Entry<'_>,
        member: &[u8],
        read: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>> {
        self.read_bucket(entry, self.bucket_of(member), |cells| {
            self.find(cells, member).map(|(_, value)| read(value))
        })
    }

    /// Gets the buckets of some members together, if they would otherwise take a round trip each.
    #[inline]
    pub fn prefetch<M: std::ops::Deref<Target = [u8]>>(
        &self,
        entry: &Entry<'_>,
        members: impl Iterator<Item = M>,
    ) -> Result<()> {
        if self.buckets == 0 {
            return Ok(());
        }
        Ok(entry.prefetch_pages(members.map(|member| self.bucket_of(&member)))?)
    }

    /// Adds a member or replaces its value, and shows `read` the old one.
    pub fn insert<T>(
        &mut self,
        entry: &mut Entry<'_>,
        member: &[u8],
        value: &[u8],
        read: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>> {
        let stride = self.stride;
        let old = self.edit_bucket(entry, self.bucket_of(member), |bytes| {
            let cells = Block::new(bytes);
            let Some((index, mut after)) = cells.find_every(stride, member) else {
                let end = cells.len();
                block::splice(bytes, end..end, &[member, value][..stride]);
                return None;
            };
            let old = if stride == 2 { after.next().expect("it has a value") } else { &[] };
            let old = (old.len(), read(old));
            if stride == 2 {
                block::splice(bytes, index + 1..index + 2, &[value]);
            }
            Some(old)
        })?;
        self.len += u64::from(old.is_none());
        if self.buckets > 0 {
            self.bytes += self.size_of(member, value);
            self.bytes -= old.as_ref().map_or(0, |(len, _)| (member.len() + len + stride) as u64);
        }
        self.resize(entry).map(|()| old.map(|(_, output)| output))
    }

    /// Removes a member, and shows `read` its value. If it is absent, no page changes.
    pub fn remove<T>(
        &mut self,
        entry: &mut Entry<'_>,
        member: &[u8],
        read: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>> {
        let (bucket, stride) = (self.bucket_of(member), self.stride);
        let found = self.read_bucket(entry, bucket, |cells| {
            self.find(cells, member)
                .map(|(index, value)| (index, self.size_of(member, value), read(value)))
        })?;
        let Some((index, size, output)) = found else { return Ok(None) };
        self.edit_bucket(entry, bucket, |bytes| block::splice(bytes, index..index + stride, &[]))?;
        self.len -= 1;
        self.bytes -= if self.buckets > 0 { size } else { 0 };
        self.resize(entry).map(|()| Some(output))
    }

    /// Removes all members.
    pub fn clear(&mut self, entry: &mut Entry<'_>) {
        (0..self.buckets).for_each(|bucket| entry.remove_page(bucket));
        (self.packed, self.buckets, self.len, self.bytes) = (block::EMPTY.into(), 0, 0, 0);
    }

    /// Shows each member and its value, for as long as `visit` gives true.
    pub fn for_each(
        &self,
        entry: &Entry<'_>,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<()> {
        if self.buckets == 0 {
            return self.visit_all(Block::new(&self.packed), &mut visit).map(drop);
        }
        for bucket in 0..self.buckets {
            let page = entry.page_before(bucket, bucket + 1..self.buckets)?;
            if !self.visit_all(Block::new(&page), &mut visit)? {
                break;
            }
        }
        Ok(())
    }

    /// Shows at least `count` members from `cursor` on, or all that are left. Gives the next cursor, which
    /// is zero at the end.
    pub fn scan(
        &self,
        entry: &Entry<'_>,
        mut cursor: u64,
        count: u64,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<u64> {
        if self.buckets == 0 {
            return self.for_each(entry, visit).map(|()| 0);
        }
        let mut seen = 0;
        loop {
            let next = |&cursor: &u64| Some(self.next_cursor(cursor)).filter(|&next| next != 0);
            let upcoming =
                std::iter::successors(next(&cursor), next).map(|cursor| self.bucket_for(cursor));
            let likely = (count - seen).saturating_mul(self.buckets) / self.len.max(1);
            let page =
                entry.page_before(self.bucket_for(cursor), upcoming.take(likely as usize))?;
            self.visit_all(Block::new(&page), &mut visit)?;
            seen += (Block::new(&page).len() / self.stride) as u64;
            cursor = self.next_cursor(cursor);
            if cursor == 0 || seen >= count {
                return Ok(cursor);
            }
        }
    }

    /// Shows a random member and its value. The table must not be empty.
    pub fn random<T>(
        &self,
        entry: &Entry<'_>,
        random: &mut impl Rng,
        read: impl FnOnce(&[u8], &[u8]) -> T,
    ) -> Result<T> {
        let read = |cells: Block<'_>, place: usize| {
            let mut cells = cells.slice(place * self.stride..(place + 1) * self.stride);
            read(cells.next().expect("it has a member"), cells.next().unwrap_or_default())
        };
        if self.buckets == 0 {
            return Ok(read(Block::new(&self.packed), random.random_range(0..self.len) as usize));
        }
        // A place is drawn as if all buckets were as full as the fullest are likely to be, so that a member
        // of a small one is no likelier than others. Those that are not split yet hold twice as many.
        let usual = self.len.div_ceil(1 << self.buckets.ilog2()) as usize;
        let places = usual + 3 * usual.isqrt() + 2;
        loop {
            let page = entry.page(random.random_range(0..self.buckets))?;
            let len = Block::new(&page).len() / self.stride;
            let place = random.random_range(0..places.max(len));
            if place < len {
                return Ok(read(Block::new(&page), place));
            }
        }
    }

    #[inline]
    fn find<'b>(&self, cells: Block<'b>, member: &[u8]) -> Option<(usize, &'b [u8])> {
        let (index, mut after) = cells.find_every(self.stride, member)?;
        Some((index, if self.stride == 2 { after.next()? } else { &[] }))
    }

    fn visit_all(
        &self,
        mut cells: Block<'_>,
        visit: &mut impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<bool> {
        while let Some(member) = cells.next() {
            let value = if self.stride == 2 { cells.next().expect("it has a value") } else { &[] };
            if !visit(member, value)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    #[inline]
    fn read_bucket<T>(
        &self,
        entry: &Entry<'_>,
        bucket: u64,
        read: impl FnOnce(Block<'_>) -> T,
    ) -> Result<T> {
        match self.buckets {
            0 => Ok(read(Block::new(&self.packed))),
            _ => Ok(read(Block::new(&entry.page(bucket)?))),
        }
    }

    #[inline]
    fn edit_bucket<T>(
        &mut self,
        entry: &mut Entry<'_>,
        bucket: u64,
        edit: impl FnOnce(&mut Vec<u8>) -> T,
    ) -> Result<T> {
        if self.buckets == 0 {
            return Ok(edit(&mut self.packed));
        }
        Ok(entry.edit_page(bucket, |bytes, room| {
            let output = edit(bytes);
            *room = self.room_for(bytes);
            output
        })?)
    }

    #[inline]
    fn resize(&mut self, entry: &mut Entry<'_>) -> Result<()> {
        if self.buckets == 0 {
            if self.packed.len() <= self.sizes.packed_bytes || self.len < 4 {
                return Ok(());
            }
            let packed = std::mem::take(&mut self.packed);
            self.seed.get_or_insert_with(self.sizes.new_seed);
            self.bytes = Block::new(&packed).map(|cell| cell.len() as u64 + 1).sum();
            self.buckets = 1;
            entry.add_page(0, packed, 0);
        }
        // However long its members are, most buckets have one.
        while self.bytes > self.capacity() && 2 * self.buckets < self.len {
            self.split(entry)?;
        }
        while self.buckets > 1 && (2 * self.bytes < self.capacity() || self.buckets > self.len) {
            self.merge(entry)?;
        }
        if self.buckets == 1 {
            self.packed = entry.page(0)?.to_vec();
            entry.remove_page(0);
            (self.buckets, self.bytes) = (0, 0);
        }
        Ok(())
    }

    /// How many bytes so many buckets are meant to hold.
    #[inline]
    fn capacity(&self) -> u64 {
        let usual = self.sizes.bucket_bytes as u64;
        self.buckets * (usual * self.buckets / MANY_BUCKETS).clamp(usual, usual * MAX_FULLNESS)
    }

    fn split(&mut self, entry: &mut Entry<'_>) -> Result<()> {
        let (new, old) = (self.buckets, sibling_of(self.buckets));
        self.buckets += 1;
        let (page, mut halves) = (entry.page(old)?, [Vec::new(), Vec::new()]);
        let mut cells = Block::new(&page);
        while let Some(member) = cells.next() {
            let half = &mut halves[usize::from(self.bucket_of(member) == new)];
            half.push(member);
            half.extend(cells.by_ref().take(self.stride - 1));
        }
        let [kept, moved] = halves.map(|half| block::build(half.into_iter()));
        drop(page);
        let room = self.room_for(&moved);
        entry.add_page(new, moved, room);
        self.edit_bucket(entry, old, |bytes| *bytes = kept)
    }

    fn merge(&mut self, entry: &mut Entry<'_>) -> Result<()> {
        self.buckets -= 1;
        let last = entry.page(self.buckets)?;
        entry.remove_page(self.buckets);
        let append =
            |bytes: &mut Vec<u8>| *bytes = block::build(Block::new(bytes).chain(Block::new(&last)));
        self.edit_bucket(entry, sibling_of(self.buckets), append)
    }

    #[inline]
    fn room_for(&self, bucket: &[u8]) -> usize {
        // Long members would leave more room than all of Redis's pointers take.
        let members = Block::new(bucket).len() / self.stride;
        root::room_for(bucket.len(), members).min(32 * members)
    }

    #[inline]
    fn size_of(&self, member: &[u8], value: &[u8]) -> u64 {
        (member.len() + value.len() + self.stride) as u64
    }

    #[inline]
    fn bucket_of(&self, member: &[u8]) -> u64 {
        match (self.buckets, self.seed) {
            (1.., Some(seed)) => self.bucket_for(xxh3_64_with_seed(member, seed)),
            _ => 0,
        }
    }

    #[inline]
    fn bucket_for(&self, hash: u64) -> u64 {
        hash & self.mask_for(hash)
    }

    /// The bits that choose the bucket of a hash. One that has been split takes one more.
    #[inline]
    fn mask_for(&self, hash: u64) -> u64 {
        let half = 1 << self.buckets.ilog2();
        if (hash % half) + half < self.buckets { 2 * half - 1 } else { half - 1 }
    }

    fn next_cursor(&self, cursor: u64) -> u64 {
        (cursor | !self.mask_for(cursor)).reverse_bits().wrapping_add(1).reverse_bits()
    }
}

/// The bucket that this one is split from, and merged into.
fn sibling_of(bucket: u64) -> u64 {
    bucket - (1 << bucket.ilog2())
}
