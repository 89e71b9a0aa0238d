//! The change to one key, on all its copies.

use loco_core::NodeId;
use loco_core::objects::LockId;

use crate::layout::record::{MAX_HEAD_BYTES, MAX_IMAGE_BYTES, Places, Redo};
use crate::layout::slot::{self, Image, SealWord, State};
use crate::layout::wal::{LogEntry, Logged};
use crate::layout::{Attributes, Item, KeyHash, Location, Part, Route, Size, Slots, ValueType};
use crate::operation::{Context, Found, Key, StoredPage};

/// A value moves to a smaller slot only if that saves at least this much.
const SHRINK_BYTES: usize = 128;

pub(crate) struct Mutation {
    pub hash: KeyHash,
    pub(super) route: Route,
    /// The key's live slots. `None` for an insert.
    old: Option<Old>,
    /// `None` for a delete.
    image: Option<Image>,
    slack: Slack,
    version: u64,
    /// For the write-ahead log: the sequence of its lock, and for a delete the key.
    pub turn: u64,
    deleted: Box<[u8]>,
    /// Whether it only deletes a key that has expired.
    pub is_expiry: bool,
    /// The bytes of the pages that the key's old value leaves behind, if it does.
    pub dropped_page_bytes: Option<u64>,
    /// The slots that the image is going to, unless it overwrites the old ones.
    pub(super) reserved: Option<Slots>,
    /// Whether those are announced to the indexes.
    pub(super) is_indexed: bool,
    /// The longest image that the change's redo record can carry. A longer value has to move.
    pub(super) max_image_bytes: usize,
}

/// How much larger than its image a slot may be.
#[derive(Clone, Copy)]
pub(crate) enum Slack {
    /// For a string: a new slot has none, and an old one is left once it is twice the size.
    Halving,
    /// For what grows by small steps: a new slot has this much room, and an old one is left once it has
    /// a quarter more.
    Room(usize),
}

#[derive(Clone, Copy)]
struct Old {
    slots: Slots,
    /// The primary's.
    seal: SealWord,
    version: u64,
}

impl Slack {
    #[inline]
    pub fn of(attributes: Attributes) -> Self {
        match attributes.value_type {
            ValueType::String => Self::Halving,
            _ => Self::Room(attributes.room.into()),
        }
    }

    #[inline]
    fn new_slot_bytes(self, len: usize) -> usize {
        if let Self::Room(room) = self { len + room } else { len }
    }

    #[inline]
    fn is_exceeded(self, old: &Slots, len: usize) -> bool {
        old.primary.capacity()
            >= match self {
                Self::Halving => len + len.max(SHRINK_BYTES),
                Self::Room(room) => (len + room) * 5 / 4 + SHRINK_BYTES,
            }
    }
}

impl Mutation {
    #[inline]
    pub fn new(
        key: &Key<'_>,
        old: Option<(&Found, Slots)>,
        image: Option<(Image, Slack)>,
        version: u64,
    ) -> Self {
        let old = old.map(|(found, slots)| Old {
            slots,
            seal: found.seal(),
            version: slot::version(found.bytes()),
        });
        Self::with((key.hash, key.bytes), key.route, old, image, version)
    }

    /// The change to a page of `key`.
    pub fn of_page(
        key: &Key<'_>,
        name: (KeyHash, &[u8]),
        old: Option<(StoredPage, Slots)>,
        image: Option<(Image, Slack)>,
        version: u64,
    ) -> Self {
        let old = old.map(|(StoredPage { seal, version, .. }, slots)| Old { slots, seal, version });
        Self::with(name, key.route, old, image, version)
    }

    #[inline]
    fn with(
        (hash, key): (KeyHash, &[u8]),
        route: Route,
        old: Option<Old>,
        image: Option<(Image, Slack)>,
        version: u64,
    ) -> Self {
        let (image, slack) = image.unzip();
        Self {
            hash,
            route,
            old,
            deleted: if image.is_none() { key.into() } else { Box::default() },
            turn: 0,
            is_expiry: false,
            image,
            slack: slack.unwrap_or(Slack::Halving),
            version,
            dropped_page_bytes: None,
            reserved: None,
            is_indexed: false,
            max_image_bytes: max_image_bytes(route),
        }
    }

    #[inline]
    pub fn is_insert(&self) -> bool {
        self.old.is_none()
    }

    /// Whether the new value goes into the old slots, and no index needs to hear of it.
    #[inline]
    pub fn is_overwrite(&self) -> bool {
        self.image.is_some() && self.wants_slot().is_none() && self.dropped_page_bytes.is_none()
    }

    /// Whether one put makes the change.
    #[inline]
    pub fn is_sole_overwrite(&self) -> bool {
        self.is_overwrite() && self.route.backups().is_empty()
    }

    #[inline]
    pub fn lock(&self) -> LockId {
        self.route.lock_of(self.hash)
    }

    /// The primary's slot and its bytes, once it has been overwritten.
    pub fn overwritten(&self) -> Option<(Location, &[u8])> {
        Some((self.old?.slots.primary, self.image.as_ref()?.as_last_sealed()))
    }

    #[inline]
    pub fn wants_slot(&self) -> Option<Size> {
        let len = self.image.as_ref()?.len();
        let shrinks = self.old.is_some_and(|old| self.slack.is_exceeded(&old.slots, len));
        (self.needs_slot() || shrinks).then(|| Size::holding(self.slack.new_slot_bytes(len)))
    }

    #[inline]
    pub fn needs_slot(&self) -> bool {
        self.image.as_ref().map(Image::len).is_some_and(|len| {
            self.old.is_none_or(|old| !fits(&old.slots, len, self.is_volatile()))
                || len > self.max_image_bytes
        })
    }

    /// How many bytes the key gains, once the pages that it drops are freed. An expiry's word does not count.
    #[inline]
    pub fn growth(&self) -> isize {
        let held = self.old.map_or(0, |old| old.slots.primary.capacity() + 8);
        let stays = self.image.is_some() && !self.needs_slot();
        let own = if stays { 0 } else { self.image_bytes() as isize - held as isize };
        own - self.dropped_page_bytes.unwrap_or(0) as isize
    }

    #[inline]
    pub fn image_bytes(&self) -> usize {
        self.image.as_ref().map_or(0, Image::len)
    }

    #[inline]
    pub fn is_volatile(&self) -> bool {
        self.image.as_ref().is_some_and(Image::is_volatile)
    }

    pub fn indexed(&self) -> Option<Slots> {
        self.reserved.filter(|_| self.is_indexed)
    }

    /// The old slots, if the key leaves them.
    pub fn vacated(&self) -> Option<Slots> {
        self.old.filter(|_| self.image.is_none() || self.reserved.is_some()).map(|old| old.slots)
    }

    #[inline(always)]
    pub fn places(&self, slots: Option<Slots>) -> Places {
        let mut places = Places::new();
        if let Some(slots) = slots {
            slots.on(self.route.nodes()).for_each(|place| places.push(place));
        }
        places
    }

    #[inline]
    pub fn log_entry(&self) -> LogEntry<'_> {
        let change = match &self.image {
            Some(image) => Logged::Put(slot::item(image.as_last_sealed())),
            None => Logged::Delete(Item {
                database: self.hash.database(),
                key: &self.deleted,
                value: &[],
                attributes: Attributes::default(),
                part: if self.hash.is_page() { Part::Page { stamp: 0 } } else { Part::Whole },
            }),
        };
        LogEntry { partition: self.hash.partition(), turn: self.turn, change }
    }

    /// The nodes that must log it: all that hold the key, but for those whose disks it is being loaded from.
    #[inline]
    pub fn logging_nodes(&self, context: &Context) -> impl Iterator<Item = NodeId> {
        let config = context.node().epoch_config.as_ref().filter(|_| self.route.is_loading);
        let stored = config.map_or(0, |config| config.stored_copies[self.hash.partition().index()]);
        (0..)
            .zip(self.route.nodes())
            .filter(move |(rank, _)| stored >> rank & 1 == 0)
            .map(|(_, &node)| node)
    }

    /// About how long its part of the record is.
    #[inline]
    pub fn redo_bytes(&self) -> usize {
        MAX_HEAD_BYTES + if self.reserved.is_none() { self.image_bytes() } else { 0 }
    }

    #[inline]
    pub fn redo(&mut self) -> Redo<'_> {
        Redo {
            hash: self.hash,
            before: self.old.map_or(0, |old| old.version),
            after: self.version,
            old: self.places(self.old.map(|old| old.slots)),
            new: self.places(self.reserved),
            image: self
                .image
                .as_mut()
                .filter(|_| self.reserved.is_none())
                .map_or(&[], Image::unsealed),
        }
    }
}

/// The puts. Readers see only primaries, so a backup's slot is never pending or retired.
impl Mutation {
    /// Writes the reserved slots, not yet live.
    pub fn write_reserved(&mut self, context: &Context) {
        let (Some(slots), route) = (self.reserved, self.route) else { return };
        for (rank, (node, location)) in slots.on(route.nodes()).enumerate() {
            let state = if rank == 0 && self.old.is_some() { State::Pending } else { State::Fresh };
            self.write(context, node, location, state);
        }
    }

    pub fn mark_old(&self, context: &Context, state: State) {
        if let Some(Old { slots, seal, .. }) = self.old {
            let address = context.node().arenas.address(self.route.primary(), slots.primary);
            context.thread().put(address, &seal.marked(state));
        }
    }

    pub fn mark_new(&self, context: &Context, state: State) {
        let copies = if state == State::Live { usize::MAX } else { 1 };
        let Some(slots) = self.indexed() else { return };
        for (node, location) in slots.on(self.route.nodes()).take(copies) {
            let address = context.node().arenas.address(node, location);
            let image = self.image.as_ref().expect("a new slot has an image");
            context.thread().put(address, &image.seal_at(address).marked(state));
        }
    }

    #[inline]
    pub fn overwrite_primary(&mut self, context: &Context) {
        let old = self.old.expect("an overwrite has an old slot");
        self.write(context, self.route.primary(), old.slots.primary, State::Live);
    }

    #[inline]
    fn overwrite_backups(&mut self, context: &Context) {
        let (old, route) = (self.old.expect("an overwrite has an old slot"), self.route);
        for (node, location) in old.slots.on(route.nodes()).skip(1) {
            self.write(context, node, location, State::Live);
        }
    }

    /// Makes the change, on every copy.
    pub fn publish(&mut self, context: &Context) {
        if self.vacated().is_some() || self.is_insert() {
            self.mark_old(context, State::Retired);
            // Without this, the primary's own CPU could see the new slot live while the old one still is.
            if self.old.is_some() && self.indexed().is_some() {
                context.thread().put_fence(self.route.primary());
            }
            self.mark_new(context, State::Live);
        } else {
            self.overwrite_backups(context);
            self.overwrite_primary(context);
        }
    }

    #[inline]
    fn write(&mut self, context: &Context, node: NodeId, location: Location, state: State) {
        let address = context.node().arenas.address(node, location);
        let image = self.image.as_mut().expect("a delete writes no slot");
        context.thread().put(address, image.sealed(address, state));
    }
}

/// Whether an image of `len` bytes overwrites a key's `old` slots. Otherwise the key moves.
#[inline]
pub(crate) fn stays_in_place(
    route: Route,
    old: &Slots,
    len: usize,
    attributes: Attributes,
) -> bool {
    fits(old, len, attributes.expires_at.is_some())
        && !Slack::of(attributes).is_exceeded(old, len)
        && len <= max_image_bytes(route)
}

#[inline]
fn fits(old: &Slots, len: usize, is_volatile: bool) -> bool {
    len <= old.primary.capacity() && old.is_volatile == is_volatile
}

#[inline]
fn max_image_bytes(route: Route) -> usize {
    if route.backups().is_empty() { usize::MAX } else { MAX_IMAGE_BYTES }
}
