//! Keeping the partitions' sources in step with their copies.
//!
//! A whole copy has an *open* source on its node's disk. That ends when the copy is dropped, or when the partition is
//! loaded. A new copy logs its keys, and has a source once those are durable. One that is loaded from a state that
//! its own disk has too just opens its old source again.

use locokv_store::{Partition, Placement, Replica, Stamp, SyncPolicy};

use super::planner::Planner;
use crate::state::{Source, Span, node_of};

impl Planner<'_> {
    /// A node that is back with another disk has lost what the old one had.
    pub fn drop_lost_sources(&mut self, partition: Partition) {
        let present = &self.input.present;
        let is_kept = |source: &Source| {
            present.get(&node_of(source.disk)).is_none_or(|now| now.disk == source.disk)
        };
        if !self.sources.of(partition).iter().all(is_kept) {
            self.sources.change(partition, |sources| sources.retain(is_kept));
        }
    }

    /// Decides which state of a partition is to be loaded. The sources that have it are then not behind.
    pub fn choose_state(&mut self, partition: Partition) {
        let (old, input) = (&self.cluster_state.view, self.input);
        let open = self.sources.of(partition).iter().filter(|source| source.is_open());
        if let Some(best) = open.filter_map(|source| input.last_cut(source)).max() {
            let cut = self.restart.as_ref().map_or(Stamp::MAX, |restart| restart.cut);
            let last = best.min(cut).min(Stamp::end_of(old.epoch));
            self.sources.change(partition, |sources| {
                for source in sources.iter_mut().filter(|source| source.is_open()) {
                    source.is_behind =
                        source.close(last) && input.last_cut(source).is_none_or(|own| own < last);
                }
            });
            let is_whole =
                self.restart.as_ref().is_none_or(|restart| restart.covers(old, input, partition));
            if old.sync == SyncPolicy::Always && is_whole && input.is_state_latest {
                self.unchanged.insert(partition);
            }
        }
        let sources = self.sources.of(partition);
        if sources.iter().all(|source| source.is_behind) {
            let latest = sources.iter().map(|source| (self.age_of(source), source.disk)).max();
            if let Some((_, disk)) = latest {
                self.unchanged.remove_all(&[partition].into_iter().collect());
                self.sources.change(partition, |all| {
                    all.iter_mut().for_each(|source| source.is_behind = source.disk != disk)
                });
            }
        }
    }

    /// Rises with the time of the state that a source has.
    pub fn age_of(&self, source: &Source) -> (Stamp, u64) {
        let saved = source.snapshot.and_then(|id| self.cluster_state.save(id));
        match source.spans.last() {
            Some(span) => (span.last, u64::MAX),
            None => saved
                .map(|save| (Stamp::start_of(save.epoch).max(save.start), save.id.number))
                .unwrap_or_default(),
        }
    }

    /// For the placements that have been planned.
    pub fn update_sources(&mut self, partition: Partition) {
        let old = &self.cluster_state.view;
        let (before, now) =
            (&old.placements[partition.index()], &self.placements[partition.index()]);
        if !(self.sync.is_on() || old.sync.is_on()) || (before == now && self.is_settled(partition))
        {
            return;
        }
        let mut sources = self.sources.of(partition).to_vec();
        let is_kept = |source: &Source| {
            let own = |placement: &Placement| {
                placement
                    .replicas
                    .iter()
                    .copied()
                    .find(|replica| replica.node == node_of(source.disk))
            };
            own(before).zip(own(now)).is_some_and(|(was, is)| was.is(&is))
        };
        for source in sources.iter_mut().filter(|source| source.is_open()) {
            match &self.restart {
                _ if self.sync.is_on()
                    && is_kept(source)
                    && (self.restart.is_none() || !before.is_serving()) => {}
                // Its node is absent, and its log may go on beyond the cut.
                Some(restart) => _ = source.close(restart.cut.min(Stamp::end_of(old.epoch))),
                None => _ = source.close(Stamp::end_of(old.epoch)),
            }
        }
        for replica in now.replicas.iter().filter(|replica| replica.is_whole && !now.is_loading()) {
            self.open_source(partition, replica, &mut sources);
        }
        let open = sources.iter().filter(|source| source.is_open()).count();
        if open > 0 && !self.unchanged.contains(partition) {
            sources.iter_mut().for_each(|source| source.is_behind = !source.is_open());
            sources.retain(|source| source.is_open() || open < self.input.copies);
        }
        self.sources.set(partition, &sources);
    }

    /// Whether the sources of a partition that stays where it is need no change.
    fn is_settled(&self, partition: Partition) -> bool {
        self.restart.is_none()
            && self.sync.is_on()
            && self.sources.of(partition).iter().all(Source::is_open)
    }

    /// Gives a whole copy a source, if it has just become whole and its log has all of it.
    fn open_source(&self, partition: Partition, replica: &Replica, sources: &mut Vec<Source>) {
        let before = &self.cluster_state.view.placements[partition.index()];
        let was_whole = before.replicas.iter().any(|was| was.is(replica) && was.is_whole)
            && !before.is_loading();
        let Some(present) =
            self.input.present.get(&replica.node).filter(|_| self.sync.is_on() && !was_whole)
        else {
            return;
        };
        let reports = || self.input.reports.iter();
        if reports().any(|report| report.evicted.contains(partition)) {
            return;
        }
        let own = sources.iter_mut().find(|source| source.disk == present.disk);
        if let Some(source) = own
            .filter(|source| before.is_loading() && replica.since < self.epoch && !source.is_behind)
        {
            source.spans.push(Span::open(Stamp::start_of(self.epoch)));
        } else if replica.since >= self.logged_since
            && !reports().any(|report| report.unsynced.contains(partition))
        {
            sources.retain(|source| source.disk != present.disk);
            sources.push(Source::logged_from(present.disk, Stamp::start_of(replica.since)));
        }
    }
}
