//! The changes to a value that has pages, until they are committed.

use std::sync::Arc;

use hashbrown::HashMap;

use crate::layout::slot::{PAGE_OVERHEAD_BYTES, SealWord};
use crate::layout::{Attributes, Location, RootHead};

#[derive(Clone, Debug)]
pub struct PagedChange {
    pub(crate) root: Vec<u8>,
    pub(crate) attributes: Attributes,
    /// Its count of pages is up to date. Its bytes and its stamp are as they were stored.
    pub(crate) head: RootHead,
    /// Whether it is a new value, none of whose pages is stored.
    pub(crate) is_new: bool,
    pub(crate) pages: HashMap<u64, PageChange>,
    /// About what the images of those come to.
    pub(crate) changed_bytes: usize,
}

#[derive(Clone, Debug)]
pub(crate) struct PageChange {
    /// `None` if the page is removed. It is shared, so that a script's undo copies nothing.
    pub bytes: Option<Arc<Vec<u8>>>,
    /// How much its slot should leave for growth.
    pub room: usize,
    pub stored: Stored,
}

/// Where a changed page was before.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Stored {
    Nowhere,
    /// It was removed without being read.
    Unknown,
    At(StoredPage),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct StoredPage {
    pub location: Location,
    pub seal: SealWord,
    pub version: u64,
    pub len: usize,
}

impl PagedChange {
    /// With no `head`, it is a new value.
    pub(crate) fn new(root: Vec<u8>, attributes: Attributes, head: Option<RootHead>) -> Self {
        let (head, is_new) = (head.unwrap_or_default(), head.is_none());
        Self { root, attributes, head, is_new, pages: HashMap::new(), changed_bytes: 0 }
    }

    /// Adds a page that the value does not have.
    pub(crate) fn add(&mut self, number: u64, bytes: Arc<Vec<u8>>, room: usize) {
        self.changed_bytes += PAGE_OVERHEAD_BYTES + bytes.len();
        self.head.pages += 1;
        let absent = PageChange { bytes: None, room, stored: Stored::Nowhere };
        let page = self.pages.entry(number).or_insert(absent);
        page.room = room;
        assert!(page.bytes.replace(bytes).is_none(), "a page is added once");
    }

    /// Removes a page that the value has.
    pub(crate) fn remove(&mut self, number: u64) {
        self.head.pages -= 1;
        let Some(page) = self.pages.get_mut(&number) else {
            self.changed_bytes += PAGE_OVERHEAD_BYTES;
            self.pages.insert(number, PageChange { bytes: None, room: 0, stored: Stored::Unknown });
            return;
        };
        self.changed_bytes -= page.bytes.take().expect("a page is removed once").len();
        if let Stored::Nowhere = page.stored {
            self.pages.remove(&number);
        }
    }

    /// How many pages its commit writes or removes, and about how many bytes they come to.
    #[inline]
    pub fn size(&self) -> (usize, usize) {
        (self.pages.len(), self.root.len() + self.changed_bytes)
    }

    /// The most of those bytes that can overwrite stored pages.
    #[inline]
    pub fn overwriting_bytes(&self) -> usize {
        self.root.len() + self.changed_bytes.min(self.head.bytes as usize)
    }
}
