//! One member's part in a [save](super::saves).

use std::io::{self, Seek, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use loco_core::NodeId;
use serde::{Deserialize, Serialize};

use super::ledger::{DiskId, Ledger, PartitionSet, View};
use super::{Membership, snapshots};
use crate::data_dir::{DataDir, Draft};
use crate::snapshot::{Header, SaveId, Writer};
use locokv_store::{Epoch, FreezeGuard, PARTITIONS, Partition, Replica};

const POLL: Duration = Duration::from_micros(200);
/// A snapshot must leave this much of the disk free. With none, the `membership` file could not be
/// replaced, and so the snapshot before this one never removed.
const HEADROOM_BYTES: usize = 256 << 10;

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Step {
    Survey(Arc<Ledger>),
    FreezeGuard(Epoch),
    Write(SaveId),
    Release,
    Sync,
    /// These saves can never be recorded.
    Discard(Vec<SaveId>),
}

#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
pub enum SaveError {
    /// Another attempt may do better.
    #[error("{0}")]
    Disturbed(String),
    #[error("{0}")]
    Unavailable(String),
    #[error("{0}")]
    Failed(String),
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Done {
    /// After [`Step::Survey`]: the saves that have a file here, and have not been recorded.
    pub orphans: Vec<SaveId>,
    /// After [`Step::Sync`].
    pub file: Option<(DiskId, PartitionSet)>,
}

pub(crate) type Stepped = Result<Done, SaveError>;

/// Dropping it releases the writes and removes an unfinished file.
#[derive(Default)]
pub(super) struct Session {
    hold: Option<(FreezeGuard, Arc<Ledger>, Instant)>,
    /// A failure is told only at the end, once it is known not to come from a cut that was broken.
    written: Option<io::Result<Written>>,
}

struct Written {
    save: SaveId,
    draft: Draft,
    partitions: PartitionSet,
    sizes: Vec<u64>,
}

impl SaveError {
    pub(super) fn lacks_data_dir(node: NodeId) -> Self {
        Self::Failed(format!("node {node} has no `data_dir`. Give every node one"))
    }
}

impl Session {
    pub fn is_open(&self) -> bool {
        self.hold.is_some() || self.written.is_some()
    }

    pub fn take(&mut self, membership: &Membership, step: Step) -> Stepped {
        let (node, mut done) = (membership.config.cluster.node, Done::default());
        let directory =
            membership.directory.as_ref().ok_or_else(|| SaveError::lacks_data_dir(node))?;
        let disturbed = || SaveError::Disturbed(format!("node {node} could not hold its writes"));
        match step {
            Step::Survey(ledger) => done.orphans = survey(membership, directory, &ledger),
            Step::FreezeGuard(epoch) => {
                self.hold = Some(hold(membership, epoch).ok_or_else(disturbed)?)
            }
            Step::Write(save) => {
                let (hold, ledger, _) = self.hold.as_ref().ok_or_else(disturbed)?;
                self.written = Some(write(membership, directory, hold, ledger, save));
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
            Step::Sync => {
                let written = self.written.take().ok_or_else(disturbed)?;
                let file = written.and_then(|written| publish(membership, written));
                done.file = Some(file.map_err(|cause| {
                    SaveError::Failed(format!("node {node} cannot write its snapshot: {cause}"))
                })?);
            }
            Step::Discard(saves) => saves.into_iter().for_each(|save| {
                snapshots::remove(directory, &save.to_string());
                membership.file_sizes.lock().remove(save);
            }),
        }
        Ok(done)
    }
}

fn survey(membership: &Membership, directory: &DataDir, ledger: &Ledger) -> Vec<SaveId> {
    let (disk, deadline) =
        (membership.state.lock().own.disk, Instant::now() + membership.config.lease);
    loop {
        let (old, orphans): (Vec<_>, _) = snapshots::unlisted(directory, disk, ledger)
            .into_iter()
            .partition(|save| save.number <= ledger.last_save_number());
        // The old files go as soon as this node has stored the ledger, and the new one needs their room.
        if old.is_empty() || Instant::now() >= deadline {
            return orphans;
        }
        std::thread::sleep(10 * POLL);
    }
}

fn hold(membership: &Membership, epoch: Epoch) -> Option<(FreezeGuard, Arc<Ledger>, Instant)> {
    let deadline = Instant::now() + membership.config.store.timeout;
    let pause = || (Instant::now() < deadline).then(|| std::thread::sleep(POLL));
    let (hold, ledger) = loop {
        let state = membership.state.lock();
        match &state.running {
            _ if state.ledger.view.epoch > epoch => return None,
            Some((running, store)) if *running == epoch => {
                break (store.freeze(), state.ledger.clone());
            }
            _ => drop(state),
        }
        pause()?;
    };
    let since = Instant::now();
    // A write may be waiting for a member that has stalled.
    let all_answer = || {
        let state = membership.state.lock();
        ledger.view.members().all(|member| state.heard().any(|(node, _)| node == member))
    };
    while !hold.is_drained() {
        pause().filter(|()| all_answer())?;
    }
    Some((hold, ledger, since))
}

fn write(
    membership: &Membership,
    directory: &DataDir,
    hold: &FreezeGuard,
    ledger: &Ledger,
    save: SaveId,
) -> io::Result<Written> {
    let (node, group) = (membership.config.cluster.node, membership.state.lock().own.group);
    membership.changes_saved.lock().1 = Some((save, membership.holdings.changes()));
    let header = Header { cluster: group.expect("a member has a group").cluster, save, node };
    let mut draft = directory.draft(&save.to_string())?;
    let out = io::BufWriter::with_capacity(1 << 20, &draft.file);
    let (partitions, sizes) = write_copies(out, header, hold, &ledger.view)?;
    let len = draft.file.stream_position()?;
    draft.file.write_all(&vec![0xff; HEADROOM_BYTES])?;
    draft.file.set_len(len)?;
    Ok(Written { save, draft, partitions, sizes })
}

/// Writes this node's whole copies. Gives their partitions, and the room that each will need.
pub(crate) fn write_copies(
    out: impl Write,
    header: Header,
    hold: &FreezeGuard,
    view: &View,
) -> io::Result<(PartitionSet, Vec<u64>)> {
    let mut writer = Writer::new(out, header)?;
    let (mut partitions, mut sizes) = (PartitionSet::default(), vec![0; PARTITIONS]);
    for (partition, placement) in Partition::all().zip(view.placements.iter()) {
        let is_ours = |replica: &Replica| replica.node == header.node && replica.is_whole;
        if placement.is_serving() && placement.replicas.iter().any(is_ours) {
            hold.for_each(partition, |item| {
                sizes[partition.index()] += item.footprint();
                writer.add(partition, item)
            })?;
            partitions.insert(partition);
        }
    }
    writer.finish()?.flush()?;
    Ok((partitions, sizes))
}

fn publish(membership: &Membership, written: Written) -> io::Result<(DiskId, PartitionSet)> {
    written.draft.publish()?;
    let state = membership.state.lock();
    membership.file_sizes.lock().insert(written.save, written.sizes, &state.ledger);
    Ok((state.own.disk, written.partitions))
}
