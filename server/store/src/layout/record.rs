//! Redo records: enough for any node to finish a commit on its own copies. All fields are words.
//!
//! ```text
//! a commit:  | 0 | then for each key:
//!            | hash: 42 bits, image words: 18, old places: 2, new places: 2 |
//!            | version before | version after | old places | new places | image |
//! a flush:   | 1 | epoch | round | the database, or all ones | interval | count |
//! a touch:   | 2 | hashes |
//! a place:   | location: 48 bits, node: 8 bits |
//! ```
//!
//! A key with an image is overwritten in its old places. Otherwise it leaves those, and its new
//! places, which hold their images already, go live. A change applies only to a slot whose version
//! is one that the change found or left there. So records may be replayed in any order, and any
//! number of times.
//!
//! A touch only names keys for the write-ahead log, where a change needs no record otherwise.

use loco_core::{Buffer, NodeId};
use smallvec::SmallVec;

use super::key_hash::{Database, KeyHash};
use super::location::{Location, Slots};
use super::placement::{Epoch, MAX_BACKUPS};
use super::words::{WORD, encode_words, push_words, take_word};

/// The longest image that a record carries. A longer value moves, which at that length costs no more.
pub const MAX_IMAGE_BYTES: usize = 16 << 10;

/// The most that a record takes for an overwrite, besides its image.
pub(crate) const MAX_HEAD_BYTES: usize = 8 * (5 + MAX_BACKUPS);

pub(crate) type Places = SmallVec<[(NodeId, Location); 1 + MAX_BACKUPS]>;

/// A change's places, the primary first, as they lie in a record.
pub(crate) struct EncodedPlaces<'a>(std::slice::Iter<'a, [u8; WORD]>);

#[derive(Debug, PartialEq)]
pub(crate) enum Record<'a> {
    Commit(Vec<Redo<'a>>),
    Flush(Flush),
    Touch(Vec<KeyHash>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Flush {
    pub epoch: Epoch,
    pub round: u64,
    pub database: Option<Database>,
    /// In the write-ahead log: its interval or else zero, and its number in its epoch.
    pub interval: u64,
    pub count: u32,
}

/// The change to one key.
#[derive(Debug, PartialEq)]
pub(crate) struct Redo<'a> {
    pub hash: KeyHash,
    pub before: u64,
    pub after: u64,
    pub old: Places,
    pub new: Places,
    pub image: &'a [u8],
}

/// The record of a commit that changes nothing yet.
#[inline]
pub(crate) fn start_commit() -> Buffer {
    encode_words([0])
}

#[inline]
pub(crate) fn encode_commit<'a>(
    changes: impl IntoIterator<Item = Redo<'a>>,
    likely_bytes: usize,
) -> Buffer {
    let mut bytes = start_commit();
    bytes.reserve(likely_bytes);
    for Redo { hash, before, after, old, new, image } in changes {
        push_words(&mut bytes, [head_word(hash, image.len(), old.len(), new.len()), before, after]);
        push_words(&mut bytes, old.iter().copied().map(place_word));
        push_words(&mut bytes, new.iter().copied().map(place_word));
        bytes.extend_from_slice(image);
    }
    bytes
}

/// Adds an overwrite to a commit's record, and gives the zeros that its image is to replace.
#[inline(always)]
pub(crate) fn push_overwrite<'a>(
    record: &'a mut Vec<u8>,
    hash: KeyHash,
    [before, after]: [u64; 2],
    (slots, nodes): (&Slots, &[NodeId]),
    image_len: usize,
) -> &'a mut [u8] {
    let (mut head, mut count) = ([0; MAX_HEAD_BYTES / WORD], 0);
    for (rank, &node) in nodes.iter().enumerate().take(1 + MAX_BACKUPS) {
        if let Some(location) = slots.column(rank) {
            head[3 + count] = place_word((node, location));
            count += 1;
        }
    }
    head[..3].copy_from_slice(&[head_word(hash, image_len, count, 0), before, after]);
    let (start, image_start) = (record.len(), record.len() + (3 + count) * WORD);
    record.resize(image_start + image_len, 0);
    // An image is longer than the words that this has too many, and those are zero.
    record[start..start + MAX_HEAD_BYTES]
        .copy_from_slice(head.map(u64::to_ne_bytes).as_flattened());
    &mut record[image_start..]
}

/// Shows the hash, the places and the image of each change of a commit that only overwrites.
#[inline(always)]
pub(crate) fn for_each_overwrite(
    record: &mut [u8],
    mut visit: impl FnMut(KeyHash, EncodedPlaces<'_>, &mut [u8]),
) {
    let mut rest = &mut record[WORD..];
    while let Some(&head) = rest.first_chunk() {
        let head = u64::from_ne_bytes(head);
        let (before, after) = rest.split_at_mut((3 + (head >> 2 & 3) as usize) * WORD);
        let (image, later) = after.split_at_mut(image_len(head));
        let places = EncodedPlaces(before[3 * WORD..].as_chunks().0.iter());
        visit(KeyHash::from_bits(head >> 22), places, image);
        rest = later;
    }
}

impl Iterator for EncodedPlaces<'_> {
    type Item = (NodeId, Location);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.0.next().map(|&word| place_of(u64::from_ne_bytes(word)))
    }
}

#[inline]
fn head_word(hash: KeyHash, image_len: usize, old: usize, new: usize) -> u64 {
    hash.bits() << 22 | ((image_len / WORD) << 4 | old << 2 | new) as u64
}

#[inline]
fn image_len(head: u64) -> usize {
    (head >> 4) as usize % (1 << 18) * WORD
}

#[inline]
fn place_word((node, location): (NodeId, Location)) -> u64 {
    location.bits() << 8 | u64::from(node.0)
}

#[inline]
fn place_of(word: u64) -> (NodeId, Location) {
    (NodeId(word as u8), Location::from_bits(word >> 8))
}

pub(crate) fn encode_flush(Flush { epoch, round, database, interval, count }: Flush) -> Buffer {
    encode_words([1, epoch.0, round, scope_word(database), interval, count.into()])
}

#[inline]
pub(crate) fn encode_touch(hashes: impl IntoIterator<Item = KeyHash>) -> Buffer {
    encode_words([2].into_iter().chain(hashes.into_iter().map(KeyHash::bits)))
}

pub(crate) fn scope_word(database: Option<Database>) -> u64 {
    database.map_or(u64::MAX, |database| database.index() as u64)
}

impl<'a> Record<'a> {
    /// The bytes have passed their checksum, so a record that makes no sense is a bug.
    pub fn decode(mut bytes: &'a [u8]) -> Self {
        let bytes = &mut bytes;
        match take_word(bytes) {
            1 => {
                let [epoch, round, scope, interval, count] = [(); 5].map(|()| take_word(bytes));
                let (epoch, database) = (Epoch(epoch), Database::new(scope as i64));
                return Self::Flush(Flush {
                    epoch,
                    round,
                    database,
                    interval,
                    count: count as u32,
                });
            }
            2 => {
                let hashes =
                    bytes.chunks(WORD).map(|mut word| KeyHash::from_bits(take_word(&mut word)));
                return Self::Touch(hashes.collect());
            }
            _ => {}
        }
        let mut changes = Vec::new();
        while !bytes.is_empty() {
            let [head, before, after] = [(); 3].map(|()| take_word(bytes));
            let mut places =
                |count: u64| (0..count & 3).map(|_| place_of(take_word(bytes))).collect();
            let (old, new) = (places(head >> 2), places(head));
            let image = bytes.split_off(..image_len(head)).expect("a whole image");
            changes.push(Redo {
                hash: KeyHash::from_bits(head >> 22),
                before,
                after,
                old,
                new,
                image,
            });
        }
        Self::Commit(changes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_survive_their_encoding() {
        let place = (NodeId(255), Location::from_bits((1 << 48) - 1));
        let changes = || {
            let change = |old: usize, new: usize, image| Redo {
                hash: KeyHash::from_bits(u64::MAX),
                before: 7,
                after: u64::MAX,
                old: std::iter::repeat_n(place, old).collect(),
                new: std::iter::repeat_n(place, new).collect(),
                image,
            };
            vec![change(3, 0, &[9; MAX_IMAGE_BYTES][..]), change(0, 3, &[]), change(1, 2, &[])]
        };
        assert_eq!(Record::decode(&encode_commit(changes(), 0)), Record::Commit(changes()));
        let flush = Flush { epoch: Epoch(3), round: 4, database: None, interval: 5, count: 6 };
        assert_eq!(Record::decode(&encode_flush(flush)), Record::Flush(flush));
        let hashes = [7, u64::MAX].map(KeyHash::from_bits);
        assert_eq!(Record::decode(&encode_touch(hashes)), Record::Touch(hashes.into()));
    }
}
