//! An entry's pages, as the logic of the data types sees them.
//!
//! A value's pages are known by numbers. Its type may use the low ones as it likes, and gets others
//! from [`Entry::allocate_pages`]. The store does not know what they hold, or how they are linked.

use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;

use super::page_reader::{PageReader, PageUnavailable, TURN_BYTES};
use crate::layout::RootHead;
use crate::layout::slot::{self, Load, PAGE_OVERHEAD_BYTES};
use crate::operation::{Change, Entry, Found, PageChange, PagedChange, Stored, StoredPage};

/// Once a commit's pages come to this much, writes that could join it should wait for the next.
const AMPLE_COMMIT_BYTES: usize = 128 << 10;
/// What an edit is likely to add.
const SPARE_BYTES: usize = 64;

/// The bytes of one page.
#[derive(Clone)]
pub struct Page(Source);

#[derive(Clone)]
enum Source {
    Stored(Rc<Found>),
    Changed(Arc<Vec<u8>>),
}

impl Deref for Page {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Source::Stored(found) => &found.copy[found.value.clone()],
            Source::Changed(bytes) => bytes,
        }
    }
}

#[doc(hidden)]
impl Entry<'_> {
    /// A page that the value has.
    #[inline]
    pub fn page(&self, number: u64) -> Result<Page, PageUnavailable> {
        self.page_before(number, std::iter::empty())
    }

    /// As [`Entry::page`], for a caller that will go on to read those that are `upcoming`.
    #[inline]
    pub fn page_before(
        &self,
        number: u64,
        upcoming: impl Iterator<Item = u64>,
    ) -> Result<Page, PageUnavailable> {
        Ok(Page(match self.page_change(number) {
            Some(page) => Source::Changed(page.bytes.clone().expect("the page exists")),
            None => {
                let mut upcoming = upcoming.filter(|&number| self.page_change(number).is_none());
                Source::Stored(reader().page(&self.stored_head(), number, &mut upcoming)?)
            }
        }))
    }

    /// Gets as many of some pages as fit one round trip, if they would otherwise take one each.
    pub fn prefetch_pages(
        &self,
        numbers: impl Iterator<Item = u64>,
    ) -> Result<(), PageUnavailable> {
        if !self.reads_stored_pages() {
            return Ok(());
        }
        let mut numbers = numbers.filter(|&number| self.page_change(number).is_none());
        reader().prefetch(&self.stored_head(), &mut numbers)
    }

    /// Says that the caller is about to read so many bytes of pages. It fails at once if that would.
    pub fn expect_pages(&self, bytes: usize) -> Result<(), PageUnavailable> {
        if self.reads_stored_pages() { reader().expect(bytes) } else { Ok(()) }
    }

    /// Shows `edit` a page that the value has, and the room for growth that its slot should have.
    #[inline]
    pub fn edit_page<T>(
        &mut self,
        number: u64,
        edit: impl FnOnce(&mut Vec<u8>, &mut usize) -> T,
    ) -> Result<T, PageUnavailable> {
        if self.page_change(number).is_none() {
            self.copy_stored_page(number)?;
        }
        let PagedChange { pages, changed_bytes, .. } = self.paged_mut();
        let PageChange { bytes, room, .. } = pages.get_mut(&number).expect("it has been copied");
        let bytes = Arc::make_mut(bytes.as_mut().expect("the page exists"));
        *changed_bytes -= bytes.len();
        let output = edit(bytes, room);
        *changed_bytes += bytes.len();
        Ok(output)
    }

    /// Gives the first of `count` numbers in a row that no page of the value has ever had.
    pub fn allocate_pages(&mut self, count: u64) -> u64 {
        let allocated = &mut self.paged_mut().head.allocated;
        *allocated += count;
        // They fall from the top, so that their hashes lie right below those of the low numbers.
        allocated.wrapping_neg()
    }

    /// Adds a page that the value does not have. The caller must then [set the root](Entry::set_root).
    pub fn add_page(&mut self, number: u64, bytes: Vec<u8>, room: usize) {
        self.paged_mut().add(number, Arc::new(bytes), room);
    }

    /// Removes a page that the value has. The caller must then [set the root](Entry::set_root).
    pub fn remove_page(&mut self, number: u64) {
        self.paged_mut().remove(number);
    }

    /// The change that gives another key a copy of this value. The key's lock must be held.
    pub fn duplicate(&self) -> Result<Change<'static>, PageUnavailable> {
        let (root, attributes) = (self.value().unwrap_or_default().to_vec(), self.attributes());
        let Some(head) = self.root_head() else { return Ok(Change::Set(root.into(), attributes)) };
        let mut copy = PagedChange::new(root, attributes, None);
        (copy.head.allocated, copy.head.len) = (head.allocated, head.len);
        if self.reads_stored_pages() {
            reader().for_each_stored(&head, |number, bytes| {
                if self.page_change(number).is_none() {
                    copy.add(number, Arc::new(bytes.to_vec()), 0);
                }
            })?;
        }
        if let Change::Paged(paged) = &self.change {
            for (&number, PageChange { bytes, room, .. }) in &paged.pages {
                bytes.iter().for_each(|bytes| copy.add(number, bytes.clone(), *room));
            }
        }
        assert_eq!(copy.head.pages, head.pages, "a root counts its pages");
        Ok(Change::Paged(Box::new(copy)))
    }

    /// Whether the operation has done so much with pages that no more writes should join it.
    #[inline]
    pub(crate) fn has_had_its_turn(&self) -> bool {
        matches!(&self.change, Change::Paged(paged) if paged.changed_bytes >= AMPLE_COMMIT_BYTES)
            || (self.has_stored_pages()
                && PageReader::current()
                    .is_some_and(|reader| reader.turn_bytes() >= TURN_BYTES / 4))
    }

    /// Finds the slots of the pages that were removed without being read.
    pub(crate) fn locate_removed_pages(&mut self) -> Result<(), PageUnavailable> {
        let Change::Paged(paged) = &mut self.change else { return Ok(()) };
        let unknown = paged.pages.iter().filter(|(_, page)| matches!(page.stored, Stored::Unknown));
        let mut numbers: Vec<_> = unknown.map(|(&number, _)| number).collect();
        numbers.sort_unstable();
        let mut numbers = numbers.into_iter();
        while numbers.len() > 0 {
            for (number, found) in
                reader().fetch_window(&paged.head, &mut numbers, Load::Presence)?
            {
                paged.pages.get_mut(&number).expect("it was there").stored = stored_at(&found);
            }
        }
        Ok(())
    }

    fn copy_stored_page(&mut self, number: u64) -> Result<(), PageUnavailable> {
        let found = reader().page(&self.stored_head(), number, &mut std::iter::empty())?;
        let mut bytes = Vec::with_capacity(found.value.len() + SPARE_BYTES);
        bytes.extend_from_slice(&found.copy[found.value.clone()]);
        let paged = self.paged_mut();
        paged.changed_bytes += PAGE_OVERHEAD_BYTES + bytes.len();
        let room = found.location.capacity().saturating_sub(PAGE_OVERHEAD_BYTES + bytes.len());
        paged.pages.insert(
            number,
            PageChange { bytes: Some(Arc::new(bytes)), room, stored: stored_at(&found) },
        );
        Ok(())
    }

    #[inline]
    fn page_change(&self, number: u64) -> Option<&PageChange> {
        if let Change::Paged(paged) = &self.change { paged.pages.get(&number) } else { None }
    }

    #[inline]
    fn reads_stored_pages(&self) -> bool {
        match &self.change {
            Change::Paged(paged) => !paged.is_new,
            _ => self.is_paged(),
        }
    }

    #[inline]
    fn stored_head(&self) -> RootHead {
        self.root_head().filter(|_| self.reads_stored_pages()).expect("the value has the page")
    }
}

#[inline]
fn reader() -> Rc<PageReader> {
    PageReader::current().expect("pages are read inside an operation that has loaded their root")
}

fn stored_at(found: &Found) -> Stored {
    let (seal, version) = (found.seal(), slot::version(found.bytes()));
    Stored::At(StoredPage { location: found.location, seal, version, len: found.value.len() })
}
