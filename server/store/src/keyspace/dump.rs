//! Reading a node's own copy of a partition, for a snapshot.

use std::io;

use crate::error::Error;
use crate::layout::Partition;
use crate::layout::slot::{self, Item, Load};
use crate::node::Node;

/// Shows `visit` each item. No node may be writing.
pub(crate) fn for_each_item(
    node: &Node,
    partition: Partition,
    mut visit: impl FnMut(Item<'_>) -> io::Result<()>,
) -> io::Result<()> {
    let (me, mut locations) = (node.manager.node(), Vec::new());
    let rank = node.map.route(partition).rank_of(me).expect("this node has a copy");
    node.state.index.for_each(partition, |_, slots| locations.push(slots.column(rank)));
    let damaged = || io::Error::other(Error::Damaged(me));
    for location in locations {
        let location = location.ok_or_else(damaged)?;
        let address = node.arenas.address(me, location);
        let copy = node.manager.read(address, location.capacity());
        visit(slot::open(&copy, Load::Value, node.objects.seal, address).ok_or_else(damaged)?)?;
    }
    Ok(())
}
