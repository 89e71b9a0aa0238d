//! A slot: the bytes in an arena that hold one key and its value.
//!
//! ```text
//! | seal: 62 bits, state: 2 bits |
//! | version: 64 bits             |   another for each write of the key: the epoch, then its lock's sequence
//! | value length: 32 bits, key length: 17, database: 4, is a page: 1, has an expiry: 1, encoding: 2, type: 3, is a root: 1 |
//! | expires at: 64 bits          |   only if it has one
//! | root's head, or page's stamp |   only in [those](super::pages)
//! | value checksum: 64 bits      |   only in a long image
//! | key | value | padding to a word |
//! ```
//!
//! An *image* is these bytes before they are written to a slot. The *seal* is a checksum that is
//! mixed with the slot's address, so a key's copies differ only in their seals.
//!
//! In a short image the seal covers all that follows it. In a long one it stops after the key, and
//! covers the value only through the value's checksum. The head can then be trusted by itself, so an
//! overwrite or a delete need not fetch the old value.

use std::ops::Range;

use loco_core::objects::Seal;
use loco_core::{Address, Buffer};

use super::item::{Attributes, Encoding, Item, Part, ValueType};
use super::key_hash::Database;
use super::location::{Location, Size};
use super::pages::{NAME_BYTES, RootHead};
use super::words::WORD;

pub(crate) const HEADER_BYTES: usize = 3 * WORD;
/// The longest short image.
const SHORT_BYTES: usize = 512;
/// glibc copies more than about 2 KiB with `rep movsb`, which takes four times as long on AMD's Zen 3.
const COPY_STEP_BYTES: usize = 2 << 10;

const DATABASE_SHIFT: u32 = 49;
const IS_PAGE: u64 = 1 << 53;
const HAS_EXPIRY: u64 = 1 << 54;
const ENCODING_SHIFT: u32 = 55;
const TYPE_SHIFT: u32 = 57;
const IS_ROOT: u64 = 1 << 60;
/// The most that comes before a key.
pub(crate) const MAX_KEY_START: usize = HEADER_BYTES + 2 * WORD + RootHead::BYTES;
/// The most that a page's slot holds besides the page.
pub const PAGE_OVERHEAD_BYTES: usize = HEADER_BYTES + 2 * WORD + NAME_BYTES;

/// How much of a key an operation needs to know.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Load {
    /// Whether it exists. This spares fetching a long value.
    Presence,
    /// Its value.
    Value,
}

/// A slot goes through these in order, though it may skip some and pending may recur.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    /// Being inserted. The key does not exist yet.
    Fresh = 0,
    /// About to change, as part of a move or of a multi-key commit. Readers must try again.
    Pending = 1,
    Live = 2,
    /// The key was deleted or has moved.
    Retired = 3,
}

/// Whose slot a reader is looking for.
#[derive(Clone, Copy)]
pub(crate) struct Name<'a> {
    pub database: Database,
    pub is_page: bool,
    pub key: &'a [u8],
}

/// A slot's first word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SealWord(u64);

/// What a reader makes of its copy of a slot.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Reading {
    /// The slot holds another key, or is no slot any more.
    Foreign,
    /// The copy crossed a write.
    Torn,
    /// `value` lies beyond the copy if only the head was fetched.
    Whole { seal: SealWord, value: Range<usize> },
}

/// The bytes of a slot, before they are tied to a place.
pub(crate) struct Image {
    bytes: Buffer,
    checksum: u64,
}

/// Where the parts of an image are.
#[derive(Clone, Copy)]
struct Shape {
    is_long: bool,
    key_start: usize,
    value_start: usize,
    end: usize,
}

impl SealWord {
    pub fn new(word: u64) -> Self {
        Self(word)
    }

    #[inline]
    pub fn of(image: &[u8]) -> Self {
        Self(word(image, 0))
    }

    #[inline]
    pub fn state(self) -> State {
        [State::Fresh, State::Pending, State::Live, State::Retired]
            [(self.0 & Seal::TAG_MASK) as usize]
    }

    /// The seal of the same bytes, in the same state, once they are at `to` and not at `from`.
    pub fn moved(self, from: Address, to: Address) -> [u8; WORD] {
        Seal::at(to, Seal::at(from, self.0)).to_ne_bytes()
    }

    /// The bytes that put the slot in another state.
    #[inline]
    pub fn marked(self, state: State) -> [u8; WORD] {
        (self.0 & !Seal::TAG_MASK | state as u64).to_ne_bytes()
    }
}

impl Image {
    #[inline]
    pub fn new(item: Item<'_>, version: u64, seal: Seal) -> Self {
        let (mut bytes, len) = (Buffer::new(), item.image_len());
        bytes.reserve_exact(len);
        // A long value is not worth zeroing first.
        bytes.resize(Shape::of(item.form()).value_start, 0);
        item.value.chunks(COPY_STEP_BYTES).for_each(|step| bytes.extend_from_slice(step));
        bytes.resize(len, 0);
        write_around_value(&mut bytes, item, version, seal);
        Self { checksum: word(&bytes, 0), bytes }
    }

    /// The image whose [unsealed](Image::unsealed) bytes these are.
    pub fn from_bytes(unsealed: &[u8]) -> Self {
        let mut bytes = Buffer::new();
        bytes.extend_from_slice(unsealed);
        Self { checksum: word(unsealed, 0), bytes }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn is_volatile(&self) -> bool {
        word(&self.bytes, 2) & HAS_EXPIRY != 0
    }

    /// The bytes, with the bare checksum for a seal.
    #[inline]
    pub fn unsealed(&mut self) -> &[u8] {
        self.bytes[..WORD].copy_from_slice(&self.checksum.to_ne_bytes());
        &self.bytes
    }

    #[inline]
    pub fn seal_at(&self, place: Address) -> SealWord {
        SealWord(Seal::at(place, self.checksum))
    }

    pub fn as_last_sealed(&self) -> &[u8] {
        &self.bytes
    }

    /// The bytes to put at `place`.
    #[inline]
    pub fn sealed(&mut self, place: Address, state: State) -> &[u8] {
        let seal = self.seal_at(place).marked(state);
        self.bytes[..WORD].copy_from_slice(&seal);
        &self.bytes
    }
}

/// Writes an [unsealed](Image::unsealed) image over so many zeros as it [takes](Item::image_len).
#[inline(always)]
pub(crate) fn write_image(image: &mut [u8], item: Item<'_>, version: u64, seal: Seal) {
    let shape = Shape::of(item.form());
    image[shape.value_start..shape.end].copy_from_slice(item.value);
    write_around_value(image, item, version, seal);
}

#[inline(always)]
fn write_around_value(image: &mut [u8], item: Item<'_>, version: u64, seal: Seal) {
    let (form, words) = (item.form(), image.as_chunks_mut().0);
    let shape = Shape::of(form);
    words[1..3].copy_from_slice(&[version, form].map(u64::to_ne_bytes));
    if let Some(expires_at) = item.attributes.expires_at {
        words[3] = expires_at.to_ne_bytes();
    }
    let part_start = part_start(form) / WORD;
    match item.part {
        Part::Whole => {}
        Part::Root(head) => words[part_start..].as_flattened_mut()[..RootHead::BYTES]
            .copy_from_slice(&head.to_bytes()),
        Part::Page { stamp } => words[part_start] = stamp.to_ne_bytes(),
    }
    if shape.is_long {
        words[shape.key_start / WORD - 1] = seal.checksum(item.value).to_ne_bytes();
    }
    image[shape.key_start..shape.value_start].copy_from_slice(item.key);
    let checksum = seal.checksum(&image[shape.sealed()]);
    image[..WORD].copy_from_slice(&checksum.to_ne_bytes());
}

/// Shows `use_it` an unsealed image as it is when live at `place`.
#[inline(always)]
pub(crate) fn with_seal(image: &mut [u8], place: Address, use_it: impl FnOnce(&[u8])) {
    let checksum = word(image, 0);
    image[..WORD].copy_from_slice(&SealWord(Seal::at(place, checksum)).marked(State::Live));
    use_it(image);
    image[..WORD].copy_from_slice(&checksum.to_ne_bytes());
}

/// How much of the slot at `location` a reader of `key` must fetch.
#[inline]
pub(crate) fn fetch_len(location: Location, key: &[u8], load: Load) -> usize {
    match load {
        Load::Value => location.capacity(),
        Load::Presence => location
            .capacity()
            .min(SHORT_BYTES.max(MAX_KEY_START + key.len().next_multiple_of(WORD))),
    }
}

#[inline]
pub(crate) fn version(copy: &[u8]) -> u64 {
    word(copy, 1)
}

#[inline]
pub(crate) fn attributes(copy: &[u8]) -> Attributes {
    let form = word(copy, 2);
    Attributes {
        expires_at: (form & HAS_EXPIRY != 0).then(|| word(copy, 3)),
        value_type: value_type(copy),
        encoding: Encoding::from_bits(form >> ENCODING_SHIFT),
        room: 0,
    }
}

#[inline]
pub(crate) fn value_type(copy: &[u8]) -> ValueType {
    ValueType::from_bits(word(copy, 2) >> TYPE_SHIFT).unwrap_or_default()
}

#[inline]
pub(crate) fn is_root(copy: &[u8]) -> bool {
    word(copy, 2) & IS_ROOT != 0
}

#[inline]
pub(crate) fn part(copy: &[u8]) -> Part {
    let form = word(copy, 2);
    match form & (IS_ROOT | IS_PAGE) {
        0 => Part::Whole,
        IS_PAGE => Part::Page { stamp: word(copy, part_start(form) / WORD) },
        _ => Part::Root(RootHead::from_bytes(
            copy[part_start(form)..].first_chunk().expect("a whole head"),
        )),
    }
}

/// The checksum of the value, if the image is long.
#[inline]
pub(crate) fn value_checksum(copy: &[u8]) -> Option<u64> {
    let shape = Shape::of(word(copy, 2));
    shape.is_long.then(|| word(copy, shape.key_start / WORD - 1))
}

/// Where the key ends in the slot that starts with `header`. Nothing is validated.
pub(crate) fn key_end(header: &[u8]) -> usize {
    Shape::of(word(header, 2)).value_start
}

/// Whose slot `copy` says that it is, if it is long enough. Nothing is validated.
pub(crate) fn name(copy: &[u8]) -> Option<Name<'_>> {
    let (form, shape) = (word(copy, 2), Shape::of(word(copy, 2)));
    let key = copy.get(shape.key_start..shape.value_start)?;
    Some(Name {
        database: Database::wrapping(form >> DATABASE_SHIFT),
        is_page: form & IS_PAGE != 0,
        key,
    })
}

/// What a copy of the slot at `place` holds, if it is live and not torn. Without its value, that is empty.
pub(crate) fn open(copy: &[u8], load: Load, seal: Seal, place: Address) -> Option<Item<'_>> {
    let name @ Name { database, key, .. } = name(copy)?;
    let Reading::Whole { seal, value } = examine(copy, name, load, Some(seal), place) else {
        return None;
    };
    let value = if load == Load::Value { &copy[value] } else { &[] };
    (seal.state() == State::Live).then(|| Item {
        database,
        key,
        value,
        attributes: attributes(copy),
        part: part(copy),
    })
}

/// Whether a copy of the slot at `place` is whole, and not yet or no longer live.
pub(crate) fn is_vacant(copy: &[u8], load: Load, seal: Seal, place: Address) -> bool {
    let reading = name(copy).map(|name| examine(copy, name, load, Some(seal), place));
    matches!(reading, Some(Reading::Whole { seal, .. }) if matches!(seal.state(), State::Fresh | State::Retired))
}

/// What an image of this node's own making holds.
#[inline]
pub(crate) fn item(image: &[u8]) -> Item<'_> {
    let (form, shape) = (word(image, 2), Shape::of(word(image, 2)));
    Item {
        database: Database::wrapping(form >> DATABASE_SHIFT),
        key: &image[shape.key_start..shape.value_start],
        value: &image[shape.value_start..shape.end],
        attributes: attributes(image),
        part: part(image),
    }
}

/// How much of an arena one copy of a key or a page takes, without its room to grow.
pub(crate) fn footprint(
    key_len: usize,
    value_len: usize,
    attributes: Attributes,
    part: Part,
) -> usize {
    Size::holding(Shape::of((key_len as u64) << 32 | value_form(value_len, attributes, part)).end)
        .bytes()
}

impl<'a> Item<'a> {
    pub fn footprint(&self) -> u64 {
        footprint(self.key.len(), self.value.len(), self.attributes, self.part) as u64
    }

    #[inline]
    pub(crate) fn name(&self) -> Name<'a> {
        Name { database: self.database, is_page: self.part.is_page(), key: self.key }
    }

    #[inline(always)]
    pub(crate) fn image_len(&self) -> usize {
        Shape::of(self.form()).end.next_multiple_of(WORD)
    }

    /// The third word of its image.
    #[inline(always)]
    fn form(&self) -> u64 {
        self.name().bits() | value_form(self.value.len(), self.attributes, self.part)
    }
}

impl Name<'_> {
    /// The bits of the third word that do not change while a key lives.
    #[inline]
    fn bits(self) -> u64 {
        let bits = (self.key.len() as u64) << 32 | (self.database.index() as u64) << DATABASE_SHIFT;
        bits | if self.is_page { IS_PAGE } else { 0 }
    }
}

/// The bits of the third word that describe the value.
#[inline(always)]
fn value_form(len: usize, attributes: Attributes, part: Part) -> u64 {
    let part = match part {
        Part::Whole => 0,
        Part::Root(_) => IS_ROOT,
        Part::Page { .. } => IS_PAGE,
    };
    len as u64
        | attributes.expires_at.map_or(0, |_| HAS_EXPIRY)
        | (attributes.encoding as u64) << ENCODING_SHIFT
        | (attributes.value_type as u64) << TYPE_SHIFT
        | part
}

/// Where a root's head or a page's stamp is.
#[inline(always)]
fn part_start(form: u64) -> usize {
    HEADER_BYTES + if form & HAS_EXPIRY == 0 { 0 } else { WORD }
}

/// Validates a copy of the slot at `place` for a reader of `name`. With no `seal`, it trusts the copy.
#[inline(always)]
pub(crate) fn examine(
    copy: &[u8],
    name: Name<'_>,
    load: Load,
    seal: Option<Seal>,
    place: Address,
) -> Reading {
    let form = word(copy, 2);
    if (form % HAS_EXPIRY) >> 32 << 32 != name.bits() {
        return Reading::Foreign;
    }
    let shape = Shape::of(form);
    // Before the key is compared: an update between short and long shifts the key, so a torn copy
    // of our own slot could pass for another key's.
    if !is_intact(copy.get(shape.sealed()), Seal::at(place, word(copy, 0)), seal) {
        return Reading::Torn;
    }
    if copy[shape.key_start..shape.value_start] != *name.key {
        return Reading::Foreign;
    }
    let value = shape.value_start..shape.end;
    if shape.is_long
        && load == Load::Value
        && !is_intact(copy.get(value.clone()), word(copy, shape.key_start / WORD - 1), seal)
    {
        return Reading::Torn;
    }
    Reading::Whole { seal: SealWord::of(copy), value }
}

#[inline(always)]
fn is_intact(bytes: Option<&[u8]>, checksum: u64, seal: Option<Seal>) -> bool {
    match (bytes, seal) {
        (Some(bytes), Some(seal)) => checksum & !Seal::TAG_MASK == seal.checksum(bytes),
        (bytes, _) => bytes.is_some(),
    }
}

impl Shape {
    #[inline(always)]
    fn of(form: u64) -> Self {
        let (key_len, value_len) =
            (((form % (1 << DATABASE_SHIFT)) >> 32) as usize, form as u32 as usize);
        let head = part_start(form)
            + if form & IS_ROOT == 0 { 0 } else { RootHead::BYTES }
            + if form & IS_PAGE == 0 { 0 } else { WORD };
        let is_long = head + key_len + value_len > SHORT_BYTES;
        let key_start = head + if is_long { WORD } else { 0 };
        Self {
            is_long,
            key_start,
            value_start: key_start + key_len,
            end: key_start + key_len + value_len,
        }
    }

    #[inline]
    fn sealed(self) -> Range<usize> {
        WORD..if self.is_long { self.value_start } else { self.end }
    }
}

#[inline]
fn word(bytes: &[u8], index: usize) -> u64 {
    u64::from_ne_bytes(bytes.as_chunks().0[index])
}

#[cfg(test)]
mod tests {
    use loco_core::{Config, Manager, NodeId};
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    /// Every other length has an expiry, so that an update shifts the key in every way.
    fn item<'a>(key: &'a [u8], value: &'a [u8]) -> Item<'a> {
        let attributes =
            Attributes { expires_at: (value.len() % 2 == 1).then_some(7), ..Attributes::default() };
        Item { database: Database::default(), key, value, attributes, part: Part::Whole }
    }

    fn named(key: &[u8]) -> Name<'_> {
        Name { database: Database::default(), is_page: false, key }
    }

    fn seal_and_places() -> (Seal, Address, Address) {
        let manager = Manager::start(Config::alone(NodeId(1)), |_| {}).unwrap();
        let channel = manager.channel("test", manager.nodes());
        let region = channel.region("arena", 16).unwrap();
        (Seal::new(&channel), region.at(NodeId(1), 0), region.at(NodeId(1), 8))
    }

    #[test]
    fn a_key_and_value_of_16_bytes_take_56() {
        assert_eq!(
            Size::holding(Image::new(item(&[0; 16], &[0; 16]), 1, seal_and_places().0).len())
                .bytes(),
            56
        );
    }

    #[test]
    fn a_mixture_of_two_images_is_one_of_them_or_torn() {
        let (seal, place, _) = seal_and_places();
        let bytes = |most| vec(any::<u8>(), 0..most);
        locokv_testing::check(
            (bytes(40), bytes(700), bytes(700), vec(prop::bool::weighted(0.97), 100)),
            |(key, old, new, landed)| {
                let mut copy =
                    Image::new(item(&key, &old), 1, seal).sealed(place, State::Live).to_vec();
                copy.resize(800, 0);
                let mut update = Image::new(item(&key, &new), 2, seal);
                for (index, word) in update.sealed(place, State::Live).chunks(WORD).enumerate() {
                    if landed[index] {
                        copy[index * WORD..][..WORD].copy_from_slice(word);
                    }
                }
                match examine(&copy, named(&key), Load::Value, Some(seal), place) {
                    Reading::Whole { value, .. } => {
                        assert!(copy[value.clone()] == old || copy[value] == new)
                    }
                    reading => {
                        assert_eq!((reading, landed.contains(&false)), (Reading::Torn, true))
                    }
                }
            },
        );
    }

    #[test]
    fn a_live_slot_whose_first_word_is_overwritten_is_not_vacant() {
        let (seal, place, _) = seal_and_places();
        let mut image = Image::new(item(b"key", b"value"), 1, seal);
        for (state, expected) in [
            (State::Fresh, true),
            (State::Pending, false),
            (State::Live, false),
            (State::Retired, true),
        ] {
            assert_eq!(is_vacant(image.sealed(place, state), Load::Value, seal, place), expected);
        }
        let mut copy = image.sealed(place, State::Live).to_vec();
        for word in 0..4u64 {
            copy[..WORD].copy_from_slice(&word.to_le_bytes());
            assert!(!is_vacant(&copy, Load::Value, seal, place));
        }
    }

    #[test]
    fn an_image_is_good_only_for_its_key_in_its_place() {
        let (seal, place, elsewhere) = seal_and_places();
        for value in [&[7; 10][..], &[7; 5000]] {
            let copy = Image::new(item(b"key", value), 1, seal).sealed(place, State::Live).to_vec();
            let head = &copy[..copy.len().min(SHORT_BYTES)];
            assert!(matches!(
                examine(head, named(b"key"), Load::Presence, Some(seal), place),
                Reading::Whole { .. }
            ));
            assert_eq!(
                examine(head, named(b"kez"), Load::Presence, Some(seal), place),
                Reading::Foreign
            );
            assert_eq!(
                examine(head, named(b"keys"), Load::Presence, Some(seal), place),
                Reading::Foreign
            );
            assert_eq!(
                examine(head, named(b"key"), Load::Presence, Some(seal), elsewhere),
                Reading::Torn
            );
        }
    }
}
