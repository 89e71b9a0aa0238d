//! Making the columns of this node's index fit the new placement.

use crate::layout::{Partition, Replica};
use crate::node::{EpochConfig, Node};

pub(super) fn reshape(node: &Node, config: &EpochConfig) {
    let (backlog, index, me) =
        (&mut *node.state.backlog.lock(), &node.state.index, node.manager.node());
    let keeps_own_copy = |partition: Partition| {
        let is_kept =
            |was: &Replica| config.placement(partition).in_use().iter().any(|kept| was.is(kept));
        backlog.placements[partition.index()]
            .in_use()
            .iter()
            .any(|was| was.node == me && is_kept(was))
    };
    // Of a copy that has been dropped since, we know nothing any more.
    backlog.relocated.retain(|hash| keeps_own_copy(hash.partition()));
    let is_joining = backlog.last_indexed < config.admitted;
    for partition in Partition::all() {
        let (old, new) =
            (backlog.placements[partition.index()].in_use(), config.placement(partition).in_use());
        let sources: Vec<_> =
            new.iter().map(|kept| old.iter().position(|was| was.is(kept))).collect();
        if sources.iter().copied().eq((0..old.len()).map(Some)) {
            continue;
        }
        // We have missed the filling of the new primary. What little we know of it is not worth a pass.
        if is_joining
            && !keeps_own_copy(partition)
            && matches!(sources[..], [Some(column), ..] if !index.is_whole(partition, column))
        {
            index.clear(partition, None);
        }
        index.reshape(partition, &sources);
    }
    backlog.placements = config.placements.clone();
}
