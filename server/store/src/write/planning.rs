//! Step 5 of the [write protocol](super::protocol): from a changed entry to the mutations of its slots.

use super::locks::LockedKey;
use crate::commit::{Mutation, Slack, stays_in_place};
use crate::error::Error;
use crate::layout::record::push_overwrite;
use crate::layout::slot::{self, Image, write_image};
use crate::layout::{
    Attributes, Item, KeyHash, Location, NAME_BYTES, PageName, Part, RootHead, Slots, ValueId,
    ValueType,
};
use crate::operation::{Change, Context, Entry, Found, Key, List, PageChange, PagedChange, Stored};

/// As for keys that share a lock, pages that share a hash must differ in version. This is odd too.
const PAGE_STRIDE: u64 = 0xc2_b2ae_3d27;
/// Only a few of the longest members could make a collection's slot so long.
const MAX_COLLECTION_SLOT_BYTES: usize = 2 << 30;

/// Plans all keys of a write. The mutations of their pages go to `pages`, and the entries lose those pages.
#[inline(always)]
pub(super) fn plan_all(
    context: &Context,
    keys: &mut [LockedKey<'_>],
    entries: &mut [Entry<'_>],
    mutations: &mut impl List<Mutation>,
    pages: &mut Vec<Mutation>,
) -> Result<(), Error> {
    for (locked, entry) in keys.iter_mut().zip(entries) {
        locked.is_changed = !matches!(entry.change, Change::None);
        if locked.is_changed {
            let first_page = pages.len();
            let mut mutation = plan(context, locked.key, entry, locked.sequence, pages)?;
            mutation.turn = locked.turn;
            mutation.is_expiry = matches!(entry.change, Change::Delete)
                && entry.found.as_ref().is_some_and(|found| context.has_expired(found));
            pages[first_page..].iter_mut().for_each(|page| page.turn = locked.turn);
            mutations.push(mutation);
        }
    }
    Ok(())
}

/// For a key with one slot and no pages, whose look-up is current: adds its change to `record`. Gives
/// false, and adds nothing, unless that is an overwrite.
#[inline(always)]
pub(super) fn plan_overwrite(
    context: &Context,
    key: &Key<'_>,
    entry: &Entry<'_>,
    sequence: u64,
    record: &mut Vec<u8>,
) -> bool {
    let (Some(found), &Change::Set(ref value, attributes)) = (&entry.found, &entry.change) else {
        return false;
    };
    let (node, old) = (context.node(), &key.lookup.longest);
    let item =
        Item { database: key.database(), key: key.bytes, value, attributes, part: Part::Whole };
    if value.len() > node.options.max_value_bytes
        || !stays_in_place(key.route, old, item.image_len(), attributes)
    {
        return false;
    }
    let versions = [slot::version(found.bytes()), node.version(sequence)];
    let image =
        push_overwrite(record, key.hash, versions, (old, key.route.nodes()), item.image_len());
    write_image(image, item, versions[1], node.objects.seal);
    context.counters().changes.add(1);
    true
}

#[inline]
fn plan(
    context: &Context,
    key: &Key<'_>,
    entry: &mut Entry<'_>,
    sequence: u64,
    pages: &mut Vec<Mutation>,
) -> Result<Mutation, Error> {
    let (node, version) = (context.node(), context.node().version(sequence));
    let new = match &mut entry.change {
        Change::None | Change::Delete => None,
        // Only the loader sets a page as if it were a key, and no reader has an older root then.
        Change::Set(value, attributes) if key.hash.is_page() => {
            Some((&value[..], *attributes, Part::Page { stamp: 0 }))
        }
        Change::Set(value, attributes) => Some((&value[..], *attributes, Part::Whole)),
        Change::Paged(paged) => {
            let head = plan_pages(context, key, paged, sequence, pages)?;
            Some((&paged.root[..], paged.attributes, Part::Root(head)))
        }
    };
    let mut image = None;
    if let Some((value, attributes, part)) = new {
        let is_string = attributes.value_type == ValueType::String;
        let most = if is_string { node.options.max_value_bytes } else { MAX_COLLECTION_SLOT_BYTES };
        // What was saved comes back whole, whatever the limit is now.
        if value.len() > most && !key.route.is_loading {
            return Err(Error::ValueTooLong);
        }
        let item = Item { database: key.database(), key: key.bytes, value, attributes, part };
        image = Some((Image::new(item, version, node.objects.seal), Slack::of(attributes)));
    }
    let old = entry.found.as_ref().map(|found| {
        let is_volatile = found.attributes().expires_at.is_some();
        (found, slots_of(context, key, key.hash, found.location, is_volatile))
    });
    context.counters().changes.add(1);
    let mut mutation = Mutation::new(key, old, image, version);
    if entry.has_stored_pages() && !matches!(&entry.change, Change::Paged(paged) if !paged.is_new) {
        mutation.dropped_page_bytes =
            entry.found.as_ref().and_then(Found::root_head).map(|head| head.bytes);
    }
    Ok(mutation)
}

/// Gives the root's new head.
fn plan_pages(
    context: &Context,
    key: &Key<'_>,
    paged: &mut PagedChange,
    sequence: u64,
    mutations: &mut Vec<Mutation>,
) -> Result<RootHead, Error> {
    let (node, mut head) = (context.node(), paged.head);
    if paged.is_new {
        head.value = ValueId::new(key.hash, node.version(sequence));
    }
    head.stamp += 1;
    let (attributes, part) = (Attributes::default(), Part::Page { stamp: head.stamp });
    let footprint = |len| slot::footprint(NAME_BYTES, len, attributes, part) as u64;
    // In order, so that a long value's new slots follow each other and a simulation replays.
    let mut pages: Vec<_> = paged.pages.drain().collect();
    pages.sort_unstable_by_key(|&(number, _)| number);
    mutations.reserve(pages.len() + 1);
    // Each page is freed once it has its image, so that a long value is not held twice.
    for (number, PageChange { bytes, room, stored }) in pages {
        let name = PageName { value: head.value, number };
        let (hash, rank) = (node.page_hash(name), mutations.len() as u64 + 1);
        let version = node.version(sequence.wrapping_add(rank.wrapping_mul(PAGE_STRIDE)));
        let old = match stored {
            Stored::Nowhere => None,
            Stored::Unknown => unreachable!("removed pages are located before they are planned"),
            Stored::At(page) => {
                head.bytes -= footprint(page.len);
                Some((page, slots_of(context, key, hash, page.location, false)))
            }
        };
        let mut image = None;
        if let Some(value) = &bytes {
            if value.len() > MAX_COLLECTION_SLOT_BYTES {
                return Err(Error::ValueTooLong);
            }
            head.bytes += footprint(value.len());
            let item =
                Item { database: key.database(), key: &name.to_bytes(), value, attributes, part };
            image = Some((Image::new(item, version, node.objects.seal), Slack::Room(room)));
        }
        mutations.push(Mutation::of_page(key, (hash, &name.to_bytes()), old, image, version));
    }
    Ok(head)
}

/// All copies of a slot of `key`, or of one of its pages.
#[inline]
fn slots_of(
    context: &Context,
    key: &Key<'_>,
    hash: KeyHash,
    location: Location,
    is_volatile: bool,
) -> Slots {
    match key.route.backups() {
        [] => Slots::alone(location, is_volatile),
        _ => context.index().slots(hash, location).expect("a locked key stays indexed"),
    }
}
