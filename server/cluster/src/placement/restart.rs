//! Choosing the cut that a cluster comes back at, when every member has lost its memory.
//!
//! Each member's log ends at some cut, and may lack the last cuts of an earlier epoch. The latest cut that is in all
//! logs is no earlier than any that was durable. An absent member's log may end earlier still. That is harmless where another disk has its partitions.
//! Otherwise the cluster waits for it, unless the cut is known to have been durable.
//!
//! A log that ends before a cut which was durable has lost its end, and other disks stand in for it. If none can, as
//! in a backup whose logs were copied while they grew, all logs go back to a cut that it has.

use std::collections::BTreeMap;

use locokv_store::{Partition, Stamp};

use super::input::PlanInput;
use crate::state::{ClusterState, MemberState, PartitionSet, Source, View, node_of};

pub(super) struct Restart {
    pub cut: Stamp,
    /// A log that ends before this has lost its end.
    durable: Stamp,
    /// Whether the cut is before one that was durable.
    is_set_back: bool,
}

impl Restart {
    /// `None` if a member is still running.
    pub fn find(cluster_state: &ClusterState, input: &PlanInput) -> Option<Self> {
        let view = &cluster_state.view;
        if input
            .present
            .iter()
            .any(|(&node, present)| view.admitted(node, present.incarnation).is_some())
        {
            return None;
        }
        let saved =
            cluster_state.saves.iter().filter_map(|save| save.end).max().unwrap_or_default();
        let durable =
            input.present.values().map(|present| present.wal.durable).fold(saved, Stamp::max);
        let is_short =
            |source: &Source| bound(view, input, source).is_some_and(|bound| bound < durable);
        let is_set_back = Partition::all().any(|partition| {
            let mut open =
                view.sources.of(partition).iter().filter(|source| source.is_open()).peekable();
            open.peek().is_some() && open.all(is_short)
        });
        let durable = if is_set_back { saved } else { durable };
        let open = Partition::all()
            .flat_map(|partition| view.sources.of(partition))
            .filter(|source| source.is_open());
        let logs: BTreeMap<_, _> = open
            .filter(|source| bound(view, input, source).is_some_and(|bound| bound >= durable))
            .map(|source| (source.disk, source))
            .collect();
        let shared =
            |cut: Stamp| logs.values().map(|source| last_up_to(view, input, source, cut)).min();
        let cut = match input.has_own_cuts {
            true => Stamp::MAX,
            false => {
                let lower =
                    |&cut: &Stamp| Some(shared(cut)?.max(durable)).filter(|&lower| lower < cut);
                std::iter::successors(Some(Stamp::MAX), lower).last().expect("it starts with one")
            }
        };
        Some(Self { cut, durable, is_set_back })
    }

    /// Whether a node that is present has the partition up to the cut.
    pub fn covers(&self, view: &View, input: &PlanInput, partition: Partition) -> bool {
        let mut here = view
            .sources
            .of(partition)
            .iter()
            .filter(|source| source.is_open() && input.last_cut(source).is_some());
        !self.is_set_back
            && here
                .any(|source| bound(view, input, source).is_none_or(|bound| bound >= self.durable))
    }

    pub fn must_wait(&self, view: &View, input: &PlanInput, unchanged: &PartitionSet) -> bool {
        let is_awaited = |partition: Partition| {
            let is_absent = |source: &Source| {
                source.is_open() && !input.present.contains_key(&node_of(source.disk))
            };
            view.placements[partition.index()].is_serving()
                && !unchanged.contains(partition)
                && view.sources.of(partition).iter().any(is_absent)
                && !self.covers(view, input, partition)
        };
        self.cut > self.durable && Partition::all().any(is_awaited)
    }
}

/// The latest cut that can have been durable, going by the log of a member that is present. It had no part in those
/// before its admission.
fn bound(view: &View, input: &PlanInput, source: &Source) -> Option<Stamp> {
    let MemberState::Member(admitted) = view.nodes.get(&node_of(source.disk))?.state else {
        return None;
    };
    Some(input.last_cut(source)?.max(Stamp::start_of(admitted)))
}

/// The latest cut up to `limit` that a member's log has, or had no part in.
fn last_up_to(view: &View, input: &PlanInput, source: &Source, limit: Stamp) -> Stamp {
    let node = node_of(source.disk);
    let MemberState::Member(admitted) = view.nodes[&node].state else { return limit };
    let cuts = input.present[&node].wal.recent_cuts.iter();
    let own = cuts.filter(|cut| cut.epoch <= limit.epoch).max().copied().unwrap_or_default();
    own.max(Stamp::start_of(admitted)).min(limit)
}
