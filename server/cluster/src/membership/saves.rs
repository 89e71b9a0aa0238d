//! Saving the whole cluster as one cut. The leader takes every member through these steps, and
//! waits for all after each:
//!
//! 1. **Survey**: finish removing old files, and list those of saves that were cut short. If there
//!    are any, the leader makes sure that they can never count, and has them **discarded**.
//! 2. **Hold**: start no write, and finish those under way. Reads go on.
//! 3. **Write** every whole copy to a file, so that the snapshot has as many copies as the memory.
//! 4. **Release** the writes, which have not waited for the disk.
//! 5. **Sync** the file, and give it its name.
//!
//! The save counts once it is in the ledger. Only then are older files removed. When writes have
//! stopped for nodes to leave, it counts with any files that between them have every partition: one
//! full disk must not cost the cluster its last writes.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use loco_core::{Link, NodeId};
use serde::{Deserialize, Serialize};

use super::calls::Request;
use super::ledger::{DiskId, Ledger, PartitionSet, Save, View};
use super::save_steps::{Done, SaveError, Session, Step, Stepped};
use super::{Membership, spawn};
use crate::snapshot::SaveId;
use locokv_store::Partition;
use locokv_store::clock::unix_seconds;

const ATTEMPTS: usize = 3;
const CHANGED: &str = "the cluster changed meanwhile";

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Coverage {
    Everything,
    /// Partitions that are down or loading keep their earlier snapshot.
    WhatServes,
}

enum Party {
    Own(Session),
    Peer(NodeId, Link),
}

impl Membership {
    /// Fails if no save could succeed, whatever else happens.
    pub fn check_savable(&self) -> Result<(), SaveError> {
        match self.state.lock().ledger.view.lacking_data_dir() {
            Some(node) => Err(SaveError::lacks_data_dir(node)),
            None => Ok(()),
        }
    }

    /// Has the leader save the cluster, after any save that is under way, and waits for that.
    pub fn save(&self, coverage: Coverage) -> Result<(), SaveError> {
        self.saves_asked.fetch_add(1, Relaxed);
        let mut outcome = self.check_savable().and_then(|()| self.ask_for_save(coverage));
        // Long enough for an election, if the leader has just gone.
        let (patience, started) = (2 * self.config.lease, Instant::now());
        for attempts in 1.. {
            let may_repeat = attempts < ATTEMPTS || started.elapsed() < patience;
            if !may_repeat || !matches!(outcome, Err(SaveError::Disturbed(_))) {
                break;
            }
            std::thread::sleep(2 * self.tick());
            outcome = self.ask_for_save(coverage);
        }
        self.saves_asked.fetch_sub(1, Relaxed);
        outcome
    }

    pub fn save_in_background(self: &Arc<Self>, coverage: Coverage) {
        // Counted from now, so that INFO shows it to whoever asked.
        self.saves_asked.fetch_add(1, Relaxed);
        let membership = self.clone();
        let saving = spawn("save", move || {
            if let Err(error) = membership.save(coverage) {
                tracing::error!("a save has failed: {error}");
            }
            membership.saves_asked.fetch_sub(1, Relaxed);
        });
        if let Err(cause) = saving {
            tracing::error!("cannot start a save: {cause}");
            self.saves_asked.fetch_sub(1, Relaxed);
        }
    }

    fn ask_for_save(&self, coverage: Coverage) -> Result<(), SaveError> {
        let leader = self.state.lock().leader();
        match leader
            .ok_or_else(|| SaveError::Disturbed(locokv_store::Error::NotServing.to_string()))?
        {
            leader if leader == self.config.cluster.node => self.lead_save(coverage),
            leader => {
                let asked = self
                    .call(leader)
                    .and_then(|mut link| self.ask(leader, &mut link, &Request::Save(coverage)));
                let ledger: Arc<Ledger> = asked.map_err(|cause| lost(leader, cause)).flatten()?;
                // So that LASTSAVE here has moved by the time that SAVE is answered.
                self.learn(ledger);
                Ok(())
            }
        }
    }

    pub(super) fn answer_save(&self, coverage: Coverage) -> Result<Arc<Ledger>, SaveError> {
        self.lead_save(coverage).map(|()| self.state.lock().ledger.clone())
    }

    fn lead_save(&self, coverage: Coverage) -> Result<(), SaveError> {
        let _one_at_a_time = self.leading_save.lock();
        let ledger = self.change_status(|own| own.is_saving = true);
        let outcome = self.make_save(&ledger, coverage);
        self.change_status(|own| {
            own.is_saving = false;
            if let Err(SaveError::Failed(_)) = outcome {
                own.failed_save = Some(ledger.view.epoch);
            }
        });
        outcome
    }

    fn make_save(&self, ledger: &Arc<Ledger>, coverage: Coverage) -> Result<(), SaveError> {
        if coverage == Coverage::Everything {
            ledger
                .view
                .worst_condition()
                .check()
                .map_err(|error| SaveError::Unavailable(error.to_string()))?;
        }
        let party = |node| match node == self.config.cluster.node {
            true => Ok(Party::Own(Session::default())),
            false => self
                .call(node)
                .map(|link| Party::Peer(node, link))
                .map_err(|cause| lost(node, cause)),
        };
        let mut parties = ledger.view.members().map(party).collect::<Result<Vec<_>, _>>()?;
        let ledger = self.clear_away(&mut parties, ledger)?;
        let (id, epoch) = (
            SaveId { number: ledger.last_save_number() + 1, nonce: rand::random() },
            ledger.view.epoch,
        );
        self.all_take(&mut parties, Step::FreezeGuard(epoch))?;
        let unix_seconds = unix_seconds();
        self.all_take(&mut parties, Step::Write(id))?;
        self.all_take(&mut parties, Step::Release)?;
        let recorded = files_that_count(&ledger.view, self.each_takes(&mut parties, Step::Sync))
            .and_then(|files| self.record(&ledger, Save { id, epoch, unix_seconds, files }));
        match recorded {
            Ok(true) => {
                tracing::info!("the cluster is saved, as {id}");
                Ok(())
            }
            // Its files stay, since it may count.
            Ok(false) => Err(SaveError::Disturbed("the other nodes did not confirm it".into())),
            Err(error) => {
                // A file that stays is never loaded, and goes with the next save.
                let _ = self.all_take(&mut parties, Step::Discard(vec![id]));
                Err(error)
            }
        }
    }

    /// Has the files of earlier attempts removed, and gives the ledger that this save starts from.
    fn clear_away(
        &self,
        parties: &mut [Party],
        ledger: &Arc<Ledger>,
    ) -> Result<Arc<Ledger>, SaveError> {
        let surveys = self.all_take(parties, Step::Survey(ledger.clone()))?;
        let orphans: Vec<_> = surveys.into_iter().flat_map(|done| done.orphans).collect();
        if orphans.is_empty() {
            return Ok(ledger.clone());
        }
        // It takes effect only on top of `ledger`, which does not name them. Their leader may
        // still be about to record them, and now cannot.
        let fenced = ledger.with_save_fence();
        if self.runtime.block_on(self.propose(fenced.clone())) != Some(true) {
            return Err(SaveError::Disturbed(CHANGED.into()));
        }
        self.all_take(parties, Step::Discard(orphans))?;
        Ok(Arc::new(fenced))
    }

    /// Gives false if it is not known whether the save is in the ledger.
    fn record(&self, cut_in: &Ledger, save: Save) -> Result<bool, SaveError> {
        for _ in 0..ATTEMPTS {
            let ledger = self.state.lock().ledger.clone();
            // A cut must never replace a later one, or the one that a partition has started over from.
            let restarts = |view: &View| (view.reloaded, view.emptied, view.rolled_back);
            if ledger.last_save_number() + 1 != save.id.number
                || restarts(&ledger.view) != restarts(&cut_in.view)
                || ledger.save_fence != cut_in.save_fence
            {
                break;
            }
            match self.runtime.block_on(self.propose(ledger.with_save(save.clone()))) {
                Some(false) => {}
                known => return Ok(known.is_some()),
            }
        }
        Err(SaveError::Disturbed(CHANGED.into()))
    }

    fn all_take(&self, parties: &mut [Party], step: Step) -> Result<Vec<Done>, SaveError> {
        self.each_takes(parties, step).into_iter().collect()
    }

    fn each_takes(&self, parties: &mut [Party], step: Step) -> Vec<Stepped> {
        let take = |party: &mut Party| match party {
            Party::Own(session) => session.take(self, step.clone()),
            Party::Peer(node, link) => self
                .ask(*node, link, &Request::Step(step.clone()))
                .map_err(|cause| lost(*node, cause))
                .flatten(),
        };
        std::thread::scope(|scope| {
            let running: Vec<_> =
                parties.iter_mut().map(|party| scope.spawn(|| take(party))).collect();
            running.into_iter().map(|party| party.join().expect("a step does not panic")).collect()
        })
    }

    /// How many keys have been written through this node since the last save that counts.
    pub(super) fn unsaved_changes(&self, ledger: &Ledger) -> u64 {
        let (saved, attempt) = &mut *self.changes_saved.lock();
        let counts = |&mut (id, _): &mut (SaveId, u64)| {
            ledger.saves.last().is_some_and(|save| save.id == id)
        };
        *saved = attempt.take_if(counts).map_or(*saved, |(_, changes)| changes);
        self.holdings.changes() - *saved
    }
}

pub(crate) fn files_that_count(
    view: &View,
    synced: Vec<Stepped>,
) -> Result<Vec<(DiskId, PartitionSet)>, SaveError> {
    let files: Vec<_> = synced.iter().flatten().filter_map(|done| done.file).collect();
    let is_covered = |partition: Partition| {
        !view.placements[partition.index()].is_serving()
            || files.iter().any(|(_, partitions)| partitions.contains(partition))
    };
    for error in synced.into_iter().filter_map(Result::err) {
        let is_enough = view.halt.is_some() && Partition::all().all(is_covered);
        if !(is_enough && matches!(error, SaveError::Failed(_))) {
            return Err(error);
        }
        tracing::warn!("{error}. The other nodes' snapshots have all its keys");
    }
    Ok(files)
}

fn lost(node: NodeId, cause: io::Error) -> SaveError {
    SaveError::Disturbed(format!("node {node} is unreachable: {cause}"))
}
