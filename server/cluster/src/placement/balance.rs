//! Where each partition's copies belong.
//!
//! Copies are assigned in proportion to the nodes' arenas, so that all fill at the same rate. They
//! are assigned over all nodes first, present or not. So a node that goes moves only its own share,
//! and gets the same share when it returns.

use std::collections::BTreeMap;

use loco_core::NodeId;
use locokv_store::PARTITIONS;

use super::room::Limit;

/// Where a partition's copies belong: the primary, then the backups.
pub(super) struct Homes {
    /// Among the nodes that stay.
    pub now: Vec<NodeId>,
    /// When all nodes are there.
    usual: Vec<NodeId>,
}

impl Homes {
    /// Any other node comes last.
    pub fn rank_of(&self, node: NodeId) -> usize {
        self.now.iter().position(|&home| home == node).unwrap_or(usize::MAX)
    }

    pub fn limit_on(&self, node: NodeId) -> Limit {
        if self.usual.contains(&node) { Limit::OwnShare } else { Limit::Substitute }
    }
}

/// By partition.
pub(super) fn homes(
    arenas: &BTreeMap<NodeId, u64>,
    staying: &[NodeId],
    copies: usize,
) -> Vec<Homes> {
    let all: Vec<_> = arenas.keys().copied().collect();
    let usual = assign(arenas, &all, copies);
    let now = if all == staying { usual.clone() } else { assign(arenas, staying, copies) };
    now.into_iter().zip(usual).map(|(now, usual)| Homes { now, usual }).collect()
}

/// For each partition, its primary and then its backups, all among `staying`.
fn assign(arenas: &BTreeMap<NodeId, u64>, staying: &[NodeId], copies: usize) -> Vec<Vec<NodeId>> {
    let (mut homes, all) =
        (vec![Vec::new(); PARTITIONS], arenas.keys().copied().collect::<Vec<_>>());
    (1..=copies).for_each(|count| fill(&mut homes, arenas, &all, count));
    homes.iter_mut().for_each(|nodes| nodes.retain(|node| staying.contains(node)));
    (1..=copies).for_each(|count| fill(&mut homes, arenas, staying, count));
    homes
}

/// Gives one more of `candidates` to each partition that has fewer than `count` nodes.
fn fill(
    homes: &mut [Vec<NodeId>],
    arenas: &BTreeMap<NodeId, u64>,
    candidates: &[NodeId],
    count: usize,
) {
    let (mut assigned, mut pairs) = ([0u128; 256], BTreeMap::new());
    homes.iter().flatten().for_each(|node| assigned[node.index()] += 1);
    for nodes in homes.iter_mut().filter(|nodes| nodes.len() < count) {
        let primary = nodes.first().copied();
        // Ties go to the rarer pair, so that a dead primary's partitions are spread over the rest.
        let weight = |node: &&NodeId| {
            let load = ((assigned[node.index()] + 1) << 64) / u128::from(arenas[node]);
            (load, pairs.get(&(primary, **node)).copied().unwrap_or(0))
        };
        if let Some(&lightest) =
            candidates.iter().filter(|node| !nodes.contains(node)).min_by_key(weight)
        {
            assigned[lightest.index()] += 1;
            *pairs.entry((primary, lightest)).or_insert(0) += 1;
            nodes.push(lightest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn arenas(gibibytes: &[u64]) -> BTreeMap<NodeId, u64> {
        (1..).map(NodeId).zip(gibibytes.iter().map(|size| size << 30)).collect()
    }

    fn shares(homes: &[Vec<NodeId>], nodes: u8) -> Vec<usize> {
        (1..=nodes)
            .map(|node| homes.iter().flatten().filter(|home| home.0 == node).count())
            .collect()
    }

    #[test]
    fn copies_follow_the_sizes_of_the_arenas() {
        let all = [1, 2, 3, 4].map(NodeId);
        assert_eq!(shares(&assign(&arenas(&[1, 2, 1]), &all[..3], 1), 3), [256, 512, 256]);
        let shares = shares(&assign(&arenas(&[1, 1, 1, 1]), &all, 2), 4);
        assert!(shares.iter().all(|share| share.abs_diff(512) <= 2), "{shares:?}");
    }

    #[test]
    fn a_node_that_goes_moves_only_its_own_share() {
        let (arenas, all) = (arenas(&[1; 5]), [1, 2, 3, 4, 5].map(NodeId));
        let (before, after) = (assign(&arenas, &all, 2), assign(&arenas, &all[..4], 2));
        for (before, after) in before.iter().zip(&after) {
            assert!(after.len() == 2 && after[0] != after[1]);
            assert!(before.iter().all(|node| after.contains(node) == (node.0 != 5)));
        }
        assert!(shares(&after, 4).iter().all(|share| share.abs_diff(512) <= 2));
    }
}
