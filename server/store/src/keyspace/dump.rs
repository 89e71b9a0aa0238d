//! Reading a node's own copy of a partition, for a snapshot.

use std::collections::BTreeSet;
use std::io;

use crate::error::Error;
use crate::layout::slot::{self, Load, MAX_KEY_START};
use crate::layout::{Item, Location, PageName, Partition};
use crate::limits::MAX_KEY_BYTES;
use crate::node::Node;

/// Shows `visit` each page that a root owns, and then each key. No node may be writing.
pub(crate) fn for_each_item(
    node: &Node,
    partition: Partition,
    mut visit: impl FnMut(Item<'_>) -> io::Result<()>,
) -> io::Result<()> {
    let (mut keys, mut pages) = (Vec::new(), Vec::new());
    let rank =
        node.map.route(partition).rank_of(node.manager.node()).expect("this node has a copy");
    node.state.index.for_each(partition, |hash, slots| {
        if hash.is_page() { &mut pages } else { &mut keys }.push(slots.column(rank))
    });
    let mut owned = BTreeSet::new();
    if !pages.is_empty() {
        read_all(node, &keys, Load::Presence, |item| {
            owned.extend(item.part.root_head().map(|head| head.value));
            Ok(())
        })?;
    }
    read_all(node, &pages, Load::Value, |item| match PageName::from_bytes(item.key) {
        Some(name) if owned.contains(&name.value) => visit(item),
        _ => Ok(()),
    })?;
    read_all(node, &keys, Load::Value, visit)
}

fn read_all(
    node: &Node,
    locations: &[Option<Location>],
    load: Load,
    mut visit: impl FnMut(Item<'_>) -> io::Result<()>,
) -> io::Result<()> {
    let me = node.manager.node();
    let damaged = || io::Error::other(Error::Damaged(me));
    let most = if load == Load::Value { usize::MAX } else { MAX_KEY_START + MAX_KEY_BYTES };
    for location in locations {
        let location = location.ok_or_else(damaged)?;
        let address = node.arenas.address(me, location);
        let copy = node.manager.read(address, location.capacity().min(most));
        visit(slot::open(&copy, load, node.objects.seal, address).ok_or_else(damaged)?)?;
    }
    Ok(())
}
