//! Finishing the commits whose redo records count, and undoing the others.

use std::collections::BTreeSet;

use loco_core::{NodeId, Thread, Unreachable};

use super::exchange::Exchange;
use crate::fault::Fault;
use crate::layout::record::{Record, Redo};
use crate::layout::slot::{self, Image, SealWord, State};
use crate::layout::words::{push_words, take_word};
use crate::layout::{Epoch, IndexChange, KeyHash, Location};
use crate::node::{EpochConfig, Node};

pub(super) struct Replay<'a> {
    node: &'a Node,
    config: &'a EpochConfig,
    thread: &'a Thread,
}

impl<'a> Replay<'a> {
    pub fn new(node: &'a Node, config: &'a EpochConfig, thread: &'a Thread) -> Self {
        Self { node, config, thread }
    }

    pub async fn run(&self, exchange: &mut Exchange) -> Result<(), Unreachable> {
        let agreed = self.gather_records(exchange).await?;
        let kept = agreed.iter().map(|record| (record.clone(), self.config.epoch)).collect();
        let earlier = self.node.state.with_backlog(|backlog| {
            backlog.last_agreed = self.config.epoch;
            for record in backlog.records.keys().chain(&agreed) {
                match Record::decode(record) {
                    Record::Commit(changes) => {
                        backlog.recorded.extend(changes.iter().map(|change| change.hash))
                    }
                    Record::Touch(hashes) => backlog.recorded.extend(hashes),
                    Record::Flush(_) => {}
                }
            }
            std::mem::replace(&mut backlog.records, kept)
        });
        for record in earlier.keys().filter(|&record| !agreed.contains(record)) {
            if let Record::Commit(changes) = Record::decode(record) {
                changes.iter().for_each(|change| self.undo(change));
            }
        }
        // Without this, we could finish our part of a commit that a later majority never hears of.
        if !self.node.options.has(Fault::HastyReplay) {
            exchange.all_gather(Vec::new()).await?;
        }
        for record in &agreed {
            match Record::decode(record) {
                Record::Commit(changes) => changes.iter().for_each(|change| self.redo(change)),
                Record::Flush(flush) => {
                    self.node.clear_once(flush.epoch, flush.round, flush.database)
                }
                Record::Touch(_) => {}
            }
        }
        Ok(())
    }

    /// The records of all members that count. Each member finds the same.
    async fn gather_records(
        &self,
        exchange: &mut Exchange,
    ) -> Result<BTreeSet<Vec<u8>>, Unreachable> {
        let mut ours = Vec::new();
        self.node.state.with_backlog(|backlog| {
            // A new process knows only that the ones before it had ended when it was admitted.
            let is_forgetful = self.node.options.has(Fault::ForgetfulNewcomer);
            let at_most = if is_forgetful { 0 } else { self.config.admitted.0 - 1 };
            push_words(
                &mut ours,
                [Some(backlog.last_agreed.0).filter(|&epoch| epoch > 0).unwrap_or(at_most)],
            );
            for (record, &received) in &backlog.records {
                push_words(
                    &mut ours,
                    [record.len() as u64, received.0, self.counts(record, received).into()],
                );
                ours.extend_from_slice(record);
            }
        });
        let all = exchange.all_gather(ours).await?;
        let mut messages: Vec<_> = all.values().map(Vec::as_slice).collect();
        let last_agreed: Vec<_> = messages.iter_mut().map(take_word).collect();
        // A recovery that went on without a record has told a majority so, and thus one of us.
        let is_latest = |received| {
            !self.node.options.has(Fault::HastyReplay)
                && last_agreed.iter().all(|epoch| *epoch <= received)
        };
        let mut agreed = BTreeSet::new();
        for mut bytes in messages {
            while !bytes.is_empty() {
                let [len, received, counts] = [(); 3].map(|()| take_word(&mut bytes));
                let record = bytes.split_off(..len as usize).expect("a whole record");
                agreed.extend((counts == 1 || is_latest(received)).then(|| record.to_vec()));
            }
        }
        Ok(agreed)
    }

    /// Whether this node knows by itself that no epoch can have served the record's keys without having heard of it.
    fn counts(&self, record: &[u8], received: Epoch) -> bool {
        let has_waited_here = |change: &Redo<'_>| {
            let replicas = self.config.placement(change.hash.partition()).in_use();
            replicas.iter().any(|own| own.node == self.thread.node() && own.since <= received)
        };
        received >= self.config.admitted
            || matches!(Record::decode(record), Record::Commit(changes) if changes.iter().all(has_waited_here))
    }

    fn redo(&self, change: &Redo<'_>) {
        // A value that has left its old place may have been moved back there by compaction.
        let versions = [change.before, change.after];
        let has_left = change.image.is_empty() && !self.node.options.has(Fault::LooseVersions);
        let versions = &versions[..if has_left { 1 } else { 2 }];
        if let Some((primary, own, _)) = self.own_slot(change.hash, &change.old, versions) {
            if change.image.is_empty() {
                self.node.index_logs.apply_own(&[IndexChange::Remove(change.hash, primary)]);
            } else {
                let (mut image, address) = (Image::from_bytes(change.image), self.address(own));
                self.thread.write(address, image.sealed(address, State::Live));
            }
        }
        if let Some((_, own, seal)) = self.own_slot(change.hash, &change.new, &[change.after])
            && seal.state() != State::Retired
        {
            self.thread.write(self.address(own), &seal.marked(State::Live));
        }
    }

    fn undo(&self, change: &Redo<'_>) {
        if let Some((_, own, seal)) = self.own_slot(change.hash, &change.old, &[change.before])
            && seal.state() == State::Pending
        {
            self.thread.write(self.address(own), &seal.marked(State::Live));
        }
    }

    /// The primary's location, our own and its seal, if one of `places` is a slot that this node
    /// still has in use, at one of `versions`.
    fn own_slot(
        &self,
        hash: KeyHash,
        places: &[(NodeId, Location)],
        versions: &[u64],
    ) -> Option<(Location, Location, SealWord)> {
        let (me, index) = (self.thread.node(), &self.node.state.index);
        let (_, own) = *places.iter().find(|(node, _)| *node == me)?;
        let rank = self.config.placement(hash.partition()).rank_of(me)?;
        let is_ours = |&primary: &Location| {
            index.slots(hash, primary).and_then(|slots| slots.column(rank)) == Some(own)
        };
        let primary = index.lookup(hash).locations.into_iter().find(is_ours)?;
        let head = self.thread.read(self.address(own), slot::HEADER_BYTES);
        versions.contains(&slot::version(&head)).then(|| (primary, own, SealWord::of(&head)))
    }

    fn address(&self, location: Location) -> loco_core::Address {
        self.node.arenas.address(self.thread.node(), location)
    }
}
