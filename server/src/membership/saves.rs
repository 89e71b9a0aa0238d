//! Saving the whole cluster as one cut. The leader takes every member through these steps, and
//! waits for all after each:
//!
//! 1. **Hold**: start no write, and finish those under way. Reads go on.
//! 2. **Write** every whole copy to a file, so that the snapshot has as many copies as the memory.
//! 3. **Release** the writes, which have not waited for the disk.
//! 4. **Sync** the file, and give it its name.
//!
//! The save counts once it is in the ledger. Only then are older files removed.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use loco_core::{Link, NodeId};
use serde::{Deserialize, Serialize};

use super::calls::Request;
use super::ledger::{DiskId, Ledger, PartitionSet, Save, View};
use super::{Membership, snapshots, spawn};
use crate::clock::unix_seconds;
use crate::data_dir::Draft;
use crate::snapshot::{Header, SaveId, Writer};
use crate::store::{self, Condition, Epoch, Hold, Partition};

const POLL: Duration = Duration::from_micros(200);
const ATTEMPTS: usize = 3;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Coverage {
    Everything,
    /// Partitions that are down or loading keep their earlier snapshot.
    WhatServes,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum Step {
    Hold(Epoch),
    Write(SaveId),
    Release,
    Sync,
    Discard(SaveId),
}

#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
pub(crate) enum SaveError {
    /// Another attempt may do better.
    #[error("{0}")]
    Disturbed(String),
    #[error("{0}")]
    Unavailable(String),
    #[error("{0}")]
    Failed(String),
}

/// The file that a member has written, after [`Step::Write`].
type Stepped = Result<Option<(DiskId, PartitionSet)>, SaveError>;

/// One member's part in one save. Dropping it releases the writes and removes an unfinished file.
#[derive(Default)]
pub(super) struct Session {
    hold: Option<(Hold, Arc<Ledger>, Instant)>,
    draft: Option<Draft>,
}

enum Party {
    Own(Session),
    Peer(NodeId, Link),
}

fn lacks_data_dir(node: NodeId) -> SaveError {
    SaveError::Failed(format!("node {node} has no `data_dir`. Give every node one"))
}

impl Membership {
    /// Fails if no save could succeed, whatever else happens.
    pub fn check_savable(&self) -> Result<(), SaveError> {
        match self.state.lock().ledger.view.lacking_data_dir() {
            Some(node) => Err(lacks_data_dir(node)),
            None => Ok(()),
        }
    }

    /// Has the leader save the cluster, after any save that is under way, and waits for that.
    pub fn save(&self, coverage: Coverage) -> Result<(), SaveError> {
        self.saves_asked.fetch_add(1, Relaxed);
        let mut outcome = self.check_savable().and_then(|()| self.ask_for_save(coverage));
        for _ in 1..ATTEMPTS {
            if let Err(SaveError::Disturbed(_)) = outcome {
                std::thread::sleep(2 * self.tick());
                outcome = self.ask_for_save(coverage);
            }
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
        match leader.ok_or_else(|| SaveError::Disturbed(store::Error::NotServing.to_string()))? {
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

    fn make_save(&self, ledger: &Ledger, coverage: Coverage) -> Result<(), SaveError> {
        match ledger.view.worst_condition() {
            Condition::Down(node) if coverage == Coverage::Everything => {
                Err(store::Error::Down(node))
            }
            Condition::Loading if coverage == Coverage::Everything => Err(store::Error::Loading),
            _ => Ok(()),
        }
        .map_err(|error| SaveError::Unavailable(error.to_string()))?;
        let party = |node| match node == self.config.cluster.node {
            true => Ok(Party::Own(Session::default())),
            false => self
                .call(node)
                .map(|link| Party::Peer(node, link))
                .map_err(|cause| lost(node, cause)),
        };
        let mut parties = ledger.view.members().map(party).collect::<Result<Vec<_>, _>>()?;
        let (id, epoch) = (
            SaveId { number: ledger.last_save_number() + 1, nonce: rand::random() },
            ledger.view.epoch,
        );
        self.all_take(&mut parties, Step::Hold(epoch))?;
        let unix_seconds = unix_seconds();
        let files = self.all_take(&mut parties, Step::Write(id))?;
        self.all_take(&mut parties, Step::Release)?;
        let recorded = self
            .all_take(&mut parties, Step::Sync)
            .and_then(|_| self.record(&ledger.view, Save { id, epoch, unix_seconds, files }));
        match recorded {
            Ok(true) => Ok(()),
            // Its files stay, since it may count.
            Ok(false) => Err(SaveError::Disturbed("the other nodes did not confirm it".into())),
            Err(error) => {
                // A file that stays is never loaded, and goes with the next save.
                let _ = self.all_take(&mut parties, Step::Discard(id));
                Err(error)
            }
        }
    }

    /// Gives false if it is not known whether the save is in the ledger.
    fn record(&self, cut_in: &View, save: Save) -> Result<bool, SaveError> {
        for _ in 0..ATTEMPTS {
            let ledger = self.state.lock().ledger.clone();
            // A cut must never replace a later one, or the one that a partition has started over from.
            let restarts = |view: &View| (view.reloaded, view.emptied);
            if ledger.last_save_number() + 1 != save.id.number
                || restarts(&ledger.view) != restarts(cut_in)
            {
                break;
            }
            match self.runtime.block_on(self.propose(ledger.with_save(save.clone()))) {
                Some(false) => {}
                known => return Ok(known.is_some()),
            }
        }
        Err(SaveError::Disturbed("the cluster changed meanwhile".into()))
    }

    fn all_take(
        &self,
        parties: &mut [Party],
        step: Step,
    ) -> Result<Vec<(DiskId, PartitionSet)>, SaveError> {
        let take = |party: &mut Party| match party {
            Party::Own(session) => session.take(self, step),
            Party::Peer(node, link) => self
                .ask(*node, link, &Request::Step(step))
                .map_err(|cause| lost(*node, cause))
                .flatten(),
        };
        let outcomes: Vec<Stepped> = std::thread::scope(|scope| {
            let running: Vec<_> =
                parties.iter_mut().map(|party| scope.spawn(|| take(party))).collect();
            running.into_iter().map(|party| party.join().expect("a step does not panic")).collect()
        });
        outcomes.into_iter().filter_map(Result::transpose).collect()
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

impl Session {
    pub fn take(&mut self, membership: &Membership, step: Step) -> Stepped {
        let node = membership.config.cluster.node;
        let directory = membership.directory.as_ref().ok_or_else(|| lacks_data_dir(node))?;
        let failed = |cause: io::Error| {
            SaveError::Failed(format!("node {node} cannot write its snapshot: {cause}"))
        };
        let disturbed = || SaveError::Disturbed(format!("node {node} could not hold its writes"));
        match step {
            Step::Hold(epoch) => self.hold = Some(hold(membership, epoch).ok_or_else(disturbed)?),
            Step::Write(save) => {
                let (hold, ledger, _) = self.hold.as_ref().ok_or_else(disturbed)?;
                let draft = self.draft.insert(directory.draft(&save.to_string()).map_err(failed)?);
                let written = write(membership, hold, ledger, save, draft);
                return written.map(Some).map_err(|cause| {
                    if hold.store().is_intact() { failed(cause) } else { disturbed() }
                });
            }
            Step::Release => {
                // After a failure, writes may be half done, or a later epoch may have made more.
                let (_, _, since) = self
                    .hold
                    .take()
                    .filter(|(hold, ..)| hold.store().is_intact())
                    .ok_or_else(disturbed)?;
                membership.save_pause_us.store(since.elapsed().as_micros() as u64, Relaxed);
            }
            Step::Sync => self.draft.take().ok_or_else(disturbed)?.publish().map_err(failed)?,
            Step::Discard(save) => snapshots::remove(directory, &save.to_string()),
        }
        Ok(None)
    }
}

fn hold(membership: &Membership, epoch: Epoch) -> Option<(Hold, Arc<Ledger>, Instant)> {
    let deadline = Instant::now() + membership.config.store.timeout;
    let pause = || (Instant::now() < deadline).then(|| std::thread::sleep(POLL));
    let (hold, ledger) = loop {
        let state = membership.state.lock();
        match &state.running {
            _ if state.ledger.view.epoch > epoch => return None,
            Some((running, store)) if *running == epoch => {
                break (store.hold(), state.ledger.clone());
            }
            _ => drop(state),
        }
        pause()?;
    };
    let since = Instant::now();
    while !hold.is_still() {
        pause()?;
    }
    Some((hold, ledger, since))
}

fn write(
    membership: &Membership,
    hold: &Hold,
    ledger: &Ledger,
    save: SaveId,
    draft: &Draft,
) -> io::Result<(DiskId, PartitionSet)> {
    let (node, own) = (membership.config.cluster.node, membership.state.lock().own.clone());
    membership.changes_saved.lock().1 = Some((save, membership.holdings.changes()));
    let header = Header { cluster: own.group.expect("a member has a group").cluster, save, node };
    let (mut writer, mut written) = (
        Writer::new(io::BufWriter::with_capacity(1 << 20, &draft.file), header)?,
        PartitionSet::default(),
    );
    for (partition, placement) in Partition::all().zip(ledger.view.placements.iter()) {
        let is_ours =
            placement.replicas.iter().any(|replica| replica.node == node && replica.is_whole);
        if is_ours && placement.condition == Condition::Serving {
            hold.for_each(partition, |item| writer.add(partition, item))?;
            written.insert(partition);
        }
    }
    io::Write::flush(&mut writer.finish()?)?;
    Ok((own.disk, written))
}

fn lost(node: NodeId, cause: io::Error) -> SaveError {
    SaveError::Disturbed(format!("node {node} is unreachable: {cause}"))
}
