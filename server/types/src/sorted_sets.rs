//! Sorted sets: a tree of the members in order, and a
//! table of their scores. While the tree has no page, the table is empty, and a
//! member is found by going through the tree.
//!
//! ```text
//! the root:       | the table's length: varint | table | tree |
//! a tree's cell:  | the score's length: 1 byte | score | member |
//! a score:        a double's bits, big-endian, with no zeros at the end
//! ```

use std::cmp::Ordering;
use std::ops::{Deref, DerefMut, Range};

use locokv_store::{Encoding, Entry, ValueType};
use smallvec::SmallVec;

use crate::error::Result;
use crate::sizes::Sizes;
use crate::storage::block::{self, Block};
use crate::storage::table::Table;
use crate::storage::tree::{Order, Seek, Tree};
use crate::storage::{root, varint};

/// The most members, and the longest, that Redis keeps in a listpack.
const COMPACT_MEMBERS: u64 = 128;
const COMPACT_BYTES: usize = 64;
/// How many members of a range are looked up behind one doorbell.
const REMOVED_AT_ONCE: usize = 128;

/// A key's sorted set, which is empty if the key is absent. Changes must be [saved](SortedSet::save).
/// No score is NaN.
pub struct SortedSet<E> {
    entry: E,
    sizes: &'static Sizes,
    /// `None` until it has been needed.
    scores: Option<Table>,
    tree: Tree,
    encoding: Encoding,
    is_changed: bool,
}

impl<'v, E: Deref<Target = Entry<'v>>> SortedSet<E> {
    #[inline]
    pub fn open(entry: E, sizes: &'static Sizes) -> Result<Self> {
        let mut root = root::open(&entry, ValueType::SortedSet)?;
        let scores = root.as_mut().map(varint::take_bytes).filter(|table| !table.is_empty());
        let scores = scores.map(|table| Table::open(Some(table), true, sizes));
        let tree = Tree::open(root, Order::Sorted(separator_len), sizes);
        Ok(Self {
            encoding: entry.attributes().encoding,
            entry,
            sizes,
            scores,
            tree,
            is_changed: false,
        })
    }

    pub fn entry(&self) -> &Entry<'v> {
        &self.entry
    }

    #[inline]
    pub fn len(&self) -> u64 {
        self.tree.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn score(&self, member: &[u8]) -> Result<Option<f64>> {
        let Some(mut cells) = self.tree.packed() else {
            return self.table().get(&self.entry, member, score_of);
        };
        let is_its = |cell: &&[u8]| {
            let own = &cell[1 + usize::from(cell[0])..];
            own.len() == member.len() && own.last() == member.last() && own == member
        };
        Ok(cells.find(is_its).map(|cell| split(cell).0))
    }

    /// Gets the pages with some members' scores together, if they would otherwise take a round trip each.
    #[inline]
    pub fn prefetch<'m>(&self, members: impl Iterator<Item = &'m [u8]>) -> Result<()> {
        self.scores.as_ref().map_or(Ok(()), |table| table.prefetch(&self.entry, members))
    }

    pub fn rank(&self, member: &[u8]) -> Result<Option<u64>> {
        let rank =
            |score| self.tree.rank_after(&self.entry, &|cell| compare(cell, score, member).is_lt());
        self.score(member)?.map(rank).transpose()
    }

    /// How many members at the start have a score that is `before`.
    pub fn rank_after_scores(&self, is_before: impl Fn(f64) -> bool) -> Result<u64> {
        self.tree.rank_after(&self.entry, &|cell| is_before(split(cell).0))
    }

    /// How many members at the start are `before`. That means something only if all have one score.
    pub fn rank_after_members(&self, is_before: impl Fn(&[u8]) -> bool) -> Result<u64> {
        self.tree.rank_after(&self.entry, &|cell| is_before(split(cell).1))
    }

    /// Shows `read` the member with a rank that the set has, and its score.
    pub fn get<T>(&self, rank: u64, read: impl FnOnce(&[u8], f64) -> T) -> Result<T> {
        self.tree.get(&self.entry, rank, |cell| read(split(cell).1, split(cell).0))
    }

    /// Shows the members with some ranks and their scores, for as long as `visit` gives true.
    pub fn for_each(
        &self,
        ranks: Range<u64>,
        is_reversed: bool,
        mut visit: impl FnMut(&[u8], f64) -> Result<bool>,
    ) -> Result<()> {
        self.tree.for_each(&self.entry, ranks, is_reversed, |cell| {
            let (score, member) = split(cell);
            visit(member, score)
        })
    }

    /// Shows about `count` members from `cursor` on, and gives the next cursor, which is zero at the end.
    pub fn scan(
        &self,
        cursor: u64,
        count: u64,
        mut visit: impl FnMut(&[u8], f64) -> Result<()>,
    ) -> Result<u64> {
        let mut visit = |member: &[u8], score| visit(member, score).map(|()| true);
        if self.encoding == Encoding::Natural || self.tree.packed().is_some() {
            return self.for_each(0..self.len(), false, visit).map(|()| 0);
        }
        self.table()
            .scan(&self.entry, cursor, count, |member, score| visit(member, score_of(score)))
    }

    /// Whether Redis would keep it in a listpack.
    pub fn is_compact(&self) -> bool {
        self.encoding == Encoding::Natural
    }

    #[inline]
    fn table(&self) -> &Table {
        self.scores.as_ref().expect("a tree with pages has a table")
    }
}

/// Whether Redis would keep so many members in a listpack, if one is so long.
#[inline]
pub fn fits_listpack(count: u64, member_bytes: usize) -> bool {
    count <= COMPACT_MEMBERS && member_bytes <= COMPACT_BYTES
}

impl<'v, E: DerefMut<Target = Entry<'v>>> SortedSet<E> {
    /// Says that a new set is about to get so many members, and one so long. If Redis would not keep it in a listpack,
    /// all of them keep the sign of a zero.
    pub fn expect_members(&mut self, count: u64, longest_bytes: usize) {
        if !fits_listpack(count, longest_bytes) {
            self.encoding = Encoding::Raw;
        }
    }

    /// Gives a member a score. `old` must be the [one that it has](SortedSet::score).
    pub fn set(&mut self, member: &[u8], old: Option<f64>, score: f64) -> Result<()> {
        self.expect_members(self.len() + u64::from(old.is_none()), member.len());
        // A listpack keeps no sign with a zero.
        let score = if self.is_compact() { score + 0.0 } else { score };
        let (bits, mut cell) = (score.to_bits(), SmallVec::<[u8; 64]>::new());
        let digits = &bits.to_be_bytes()[..8 - bits.trailing_zeros() as usize / 8];
        cell.push(digits.len() as u8);
        cell.extend_from_slice(digits);
        cell.extend_from_slice(member);
        if let (None, Some(table)) = (self.tree.packed(), &mut self.scores) {
            table.insert(&mut self.entry, member, digits, |_| ())?;
        }
        self.edit_tree(|tree, entry| {
            old.map_or(Ok(()), |old| remove_cell(tree, entry, old, member))?;
            tree.insert(entry, Seek::After(&|cell| compare(cell, score, member).is_le()), &cell)
        })
    }

    /// Gives whether it was a member.
    pub fn remove(&mut self, member: &[u8]) -> Result<bool> {
        let score = match (self.tree.packed(), &mut self.scores) {
            (None, Some(table)) => table.remove(&mut self.entry, member, score_of)?,
            _ => self.score(member)?,
        };
        let remove = |score| self.edit_tree(|tree, entry| remove_cell(tree, entry, score, member));
        Ok(score.map(remove).transpose()?.is_some())
    }

    pub fn remove_range(&mut self, ranks: Range<u64>) -> Result<()> {
        if ranks.is_empty() {
            return Ok(());
        } else if ranks == (0..self.len()) {
            self.entry.delete();
            (self.tree, self.scores) =
                (Tree::open(None, Order::Sorted(separator_len), self.sizes), None);
            return Ok(());
        }
        if let (None, Some(table)) = (self.tree.packed(), &mut self.scores) {
            self.tree.expect(&self.entry, ranks.end - ranks.start)?;
            for start in ranks.clone().step_by(REMOVED_AT_ONCE) {
                let mut members = Vec::new();
                self.tree.for_each(
                    &self.entry,
                    start..ranks.end.min(start + REMOVED_AT_ONCE as u64),
                    false,
                    |cell| {
                        members.push(split(cell).1.to_vec());
                        Ok(true)
                    },
                )?;
                table.prefetch(&self.entry, members.iter().map(Vec::as_slice))?;
                members.iter().try_for_each(|member| {
                    table.remove(&mut self.entry, member, |_| ()).map(drop)
                })?;
            }
        }
        self.edit_tree(|tree, entry| tree.remove_range(entry, ranks))
    }

    /// A sorted set that is left empty stops existing.
    #[inline]
    pub fn save(mut self) {
        if self.is_changed && self.is_empty() {
            self.entry.delete();
        } else if self.is_changed {
            let mut root = Vec::new();
            varint::push_bytes(&mut root, &self.scores.map(Table::into_bytes).unwrap_or_default());
            self.tree.write_to(&mut root);
            root::save(
                &mut self.entry,
                ValueType::SortedSet,
                self.encoding,
                root,
                self.tree.root_cells(),
            );
        }
    }

    /// Changes the tree, and fills or empties the table if the tree gains its first page or loses its last.
    #[inline]
    fn edit_tree(
        &mut self,
        edit: impl FnOnce(&mut Tree, &mut Entry<'v>) -> Result<()>,
    ) -> Result<()> {
        let was_packed = self.tree.packed().is_some();
        self.is_changed = true;
        edit(&mut self.tree, &mut self.entry)?;
        if was_packed == self.tree.packed().is_some() {
            return Ok(());
        }
        let table = self.scores.get_or_insert_with(|| Table::open(None, true, self.sizes));
        table.clear(&mut self.entry);
        let mut cells = Vec::new();
        self.tree.for_each(
            &self.entry,
            0..if was_packed { self.tree.len() } else { 0 },
            false,
            |cell| {
                cells.push(cell.to_vec());
                Ok(true)
            },
        )?;
        cells.iter().try_for_each(|cell| {
            let (score, member) = cell[1..].split_at(cell[0].into());
            table.insert(&mut self.entry, member, score, |_| ()).map(drop)
        })
    }
}

fn remove_cell(tree: &mut Tree, entry: &mut Entry<'_>, score: f64, member: &[u8]) -> Result<()> {
    tree.edit_leaf(
        entry,
        Seek::After(&|cell| compare(cell, score, member).is_le()),
        &mut |bytes, after| {
            assert!(
                compare(Block::new(bytes).get(after - 1), score, member).is_eq(),
                "the table and the tree agree"
            );
            block::splice(bytes, after - 1..after, &[]);
        },
    )
}

#[inline]
fn compare(cell: &[u8], score: f64, member: &[u8]) -> Ordering {
    let (own_score, own_member) = split(cell);
    own_score.partial_cmp(&score).expect("no score is NaN").then_with(|| own_member.cmp(member))
}

#[inline]
fn split(cell: &[u8]) -> (f64, &[u8]) {
    let (score, member) = cell[1..].split_at(cell[0].into());
    match cell[1..].first_chunk() {
        Some(&word) => {
            let kept = !u64::MAX.unbounded_shr(8 * u32::from(cell[0]));
            (f64::from_bits(u64::from_be_bytes(word) & kept), member)
        }
        None => (score_of(score), member),
    }
}

#[inline]
fn score_of(digits: &[u8]) -> f64 {
    f64::from_bits(digits.iter().rfold(0, |bits, &digit| bits >> 8 | u64::from(digit) << 56))
}

/// The score, and as much of the member as sets it apart.
fn separator_len(last: &[u8], first: &[u8]) -> usize {
    let ((last_score, last_member), (score, member)) = (split(last), split(first));
    let shared = || last_member.iter().zip(member).take_while(|(one, other)| one == other).count();
    first.len() - member.len() + if last_score == score { shared() + 1 } else { 0 }
}
