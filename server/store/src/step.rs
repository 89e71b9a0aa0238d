//! The change to one key, on all its copies.

use loco_core::NodeId;
use loco_core::objects::LockId;

use super::entry::Found;
use super::placement::{KeyHash, Route};
use super::record::{MAX_IMAGE_BYTES, Places, Redo};
use super::slot::{self, Image, Location, SealWord, Size, Slots, State};
use super::{Key, Worker};

/// A value moves to a smaller slot if that halves the slot and saves at least this much.
const SHRINK_BYTES: usize = 128;

pub(super) struct Step {
    pub hash: KeyHash,
    pub route: Route,
    /// The key's live slots. `None` for an insert.
    old: Option<Old>,
    /// `None` for a delete.
    image: Option<Image>,
    version: u64,
    /// The slots that the image is going to, unless it overwrites the old ones.
    pub reserved: Option<Slots>,
    /// Whether those are announced.
    pub is_introduced: bool,
    /// The longest image that the change's redo record can carry. A longer value has to move.
    pub max_image_bytes: usize,
}

#[derive(Clone, Copy)]
struct Old {
    slots: Slots,
    /// The primary's.
    seal: SealWord,
    version: u64,
}

impl Step {
    #[inline]
    pub fn new(
        key: &Key<'_>,
        old: Option<(&Found, Slots)>,
        image: Option<Image>,
        version: u64,
    ) -> Self {
        let old = old.map(|(found, slots)| Old {
            slots,
            seal: found.seal(),
            version: slot::version(&found.copy),
        });
        Self {
            hash: key.hash,
            route: key.route,
            old,
            image,
            version,
            reserved: None,
            is_introduced: false,
            max_image_bytes: if key.route.backups().is_empty() {
                usize::MAX
            } else {
                MAX_IMAGE_BYTES
            },
        }
    }

    #[inline]
    pub fn is_insert(&self) -> bool {
        self.old.is_none()
    }

    /// Whether the new value goes into the old slots, so that no index changes.
    #[inline]
    pub fn is_overwrite(&self) -> bool {
        self.image.is_some() && self.wants_slot().is_none()
    }

    /// Whether one put makes the change.
    #[inline]
    pub fn is_sole_overwrite(&self) -> bool {
        self.is_overwrite() && self.route.backups().is_empty()
    }

    #[inline]
    pub fn lock(&self) -> LockId {
        LockId { node: self.route.primary(), index: self.hash.lock() }
    }

    /// The primary's slot and its bytes, once it has been overwritten.
    pub fn overwritten(&self) -> Option<(Location, &[u8])> {
        Some((self.old?.slots.primary, self.image.as_ref()?.as_last_sealed()))
    }

    #[inline]
    pub fn wants_slot(&self) -> Option<Size> {
        let len = self.image.as_ref()?.len();
        let shrinks =
            self.old.is_some_and(|old| old.slots.primary.capacity() >= len + len.max(SHRINK_BYTES));
        (self.needs_slot() || shrinks).then(|| Size::holding(len))
    }

    #[inline]
    pub fn needs_slot(&self) -> bool {
        self.image.as_ref().map(Image::len).is_some_and(|len| {
            self.old.is_none_or(|old| {
                old.slots.primary.capacity() < len || old.slots.is_volatile != self.is_volatile()
            }) || len > self.max_image_bytes
        })
    }

    /// How many bytes the key gains, if it cannot stay in place. An expiry's word does not count.
    #[inline]
    pub fn growth(&self) -> isize {
        let held = self.old.map_or(0, |old| old.slots.primary.capacity() + 8);
        let stays = self.image.is_some() && !self.needs_slot();
        if stays { 0 } else { self.image_bytes() as isize - held as isize }
    }

    #[inline]
    pub fn image_bytes(&self) -> usize {
        self.image.as_ref().map_or(0, Image::len)
    }

    #[inline]
    pub fn is_volatile(&self) -> bool {
        self.image.as_ref().is_some_and(Image::is_volatile)
    }

    pub fn introduced(&self) -> Option<Slots> {
        self.reserved.filter(|_| self.is_introduced)
    }

    /// The old slots, if the key leaves them.
    pub fn vacated(&self) -> Option<Slots> {
        self.old.filter(|_| self.image.is_none() || self.reserved.is_some()).map(|old| old.slots)
    }

    pub fn places(&self, slots: Option<Slots>) -> Places {
        slots.into_iter().flat_map(|slots| slots.on(self.route.nodes())).collect()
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
impl Step {
    /// Writes the reserved slots, not yet live.
    pub fn write_reserved(&mut self, worker: &Worker) {
        for (rank, (node, location)) in self.places(self.reserved).into_iter().enumerate() {
            let state = if rank == 0 && self.old.is_some() { State::Pending } else { State::Fresh };
            self.write(worker, node, location, state);
        }
    }

    pub fn mark_old(&self, worker: &Worker, state: State) {
        if let Some(Old { slots, seal, .. }) = self.old {
            let address = worker.node().address(self.route.primary(), slots.primary);
            worker.thread().put(address, &seal.marked(state));
        }
    }

    pub fn mark_new(&self, worker: &Worker, state: State) {
        let copies = if state == State::Live { usize::MAX } else { 1 };
        for (node, location) in self.places(self.introduced()).into_iter().take(copies) {
            let address = worker.node().address(node, location);
            let image = self.image.as_ref().expect("a new slot has an image");
            worker.thread().put(address, &image.seal_at(address).marked(state));
        }
    }

    #[inline]
    pub fn overwrite_primary(&mut self, worker: &Worker) {
        let old = self.old.expect("an overwrite has an old slot");
        self.write(worker, self.route.primary(), old.slots.primary, State::Live);
    }

    #[inline]
    pub fn overwrite_backups(&mut self, worker: &Worker) {
        let (old, route) = (self.old.expect("an overwrite has an old slot"), self.route);
        for (node, location) in old.slots.on(route.nodes()).skip(1) {
            self.write(worker, node, location, State::Live);
        }
    }

    /// Makes the change, on every copy.
    pub fn publish(&mut self, worker: &Worker) {
        if self.vacated().is_some() || self.is_insert() {
            self.mark_old(worker, State::Retired);
            // Without this, the primary's own CPU could see the new slot live while the old one still is.
            if self.old.is_some() && self.introduced().is_some() {
                worker.thread().put_fence(self.route.primary());
            }
            self.mark_new(worker, State::Live);
        } else {
            self.overwrite_backups(worker);
            self.overwrite_primary(worker);
        }
    }

    #[inline]
    fn write(&mut self, worker: &Worker, node: NodeId, location: Location, state: State) {
        let address = worker.node().address(node, location);
        let image = self.image.as_mut().expect("a delete writes no slot");
        worker.thread().put(address, image.sealed(address, state));
    }
}
