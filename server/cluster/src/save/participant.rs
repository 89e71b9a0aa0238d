//! One member's part in a save.

use std::io::{self, Seek, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use locokv_store::{Epoch, FreezeGuard, PARTITIONS, Partition, Replica};

use crate::config::Config;
use crate::data_dir::{DataDir, TempFile};
use crate::local::{Gauges, SharedState};
use crate::rpc::{SaveError, Step, StepOutput, StepResult};
use crate::snapshot::{self, Header, Writer};
use crate::state::{ClusterState, DiskId, PartitionSet, SaveId, View};

const POLL: Duration = Duration::from_micros(200);
/// A snapshot must leave this much of the disk free. With none, the `membership` file could not be
/// replaced, and so the snapshot before this one never removed.
const HEADROOM_BYTES: usize = 256 << 10;

pub(crate) struct SaveParticipant {
    config: Arc<Config>,
    shared: Arc<SharedState>,
    gauges: Arc<Gauges>,
    directory: Option<Arc<DataDir>>,
    last_pause_us: AtomicU64,
}

/// What a member keeps between the steps of one save.
/// Dropping it releases the writes and removes an unfinished file.
#[derive(Default)]
pub(crate) struct SaveSession {
    guard: Option<(FreezeGuard, Arc<ClusterState>, Instant)>,
    /// A failure is told only at the end, once it is known not to come from a cut that was broken.
    written: Option<io::Result<Written>>,
}

struct Written {
    save: SaveId,
    temp_file: TempFile,
    partitions: PartitionSet,
    sizes: Vec<u64>,
}

impl SaveSession {
    pub fn is_open(&self) -> bool {
        self.guard.is_some() || self.written.is_some()
    }
}

impl SaveParticipant {
    pub fn new(
        config: Arc<Config>,
        shared: Arc<SharedState>,
        gauges: Arc<Gauges>,
        directory: Option<Arc<DataDir>>,
    ) -> Self {
        Self { config, shared, gauges, directory, last_pause_us: AtomicU64::new(0) }
    }

    /// How long the last save held writes.
    pub fn last_pause_us(&self) -> u64 {
        self.last_pause_us.load(Relaxed)
    }

    pub fn run(&self, session: &mut SaveSession, step: Step) -> StepResult {
        let (node, mut output) = (self.config.cluster.node, StepOutput::default());
        let directory = self.directory.as_ref().ok_or_else(|| SaveError::lacks_data_dir(node))?;
        let disturbed = || SaveError::Interrupted(format!("node {node} could not hold its writes"));
        match step {
            Step::ListOrphans(cluster_state) => {
                output.orphans = self.list_orphans(directory, &cluster_state)
            }
            Step::Freeze(epoch) => session.guard = Some(self.freeze(epoch).ok_or_else(disturbed)?),
            Step::Write(save) => {
                let (guard, cluster_state, _) = session.guard.as_ref().ok_or_else(disturbed)?;
                session.written = Some(self.write(directory, guard, cluster_state, save));
            }
            Step::Release => {
                // After a failure, writes may be half done, or a later epoch may have made more.
                let (_, _, since) = session
                    .guard
                    .take()
                    .filter(|(guard, ..)| guard.store().is_intact())
                    .ok_or_else(disturbed)?;
                self.last_pause_us.store(since.elapsed().as_micros() as u64, Relaxed);
            }
            Step::Sync => {
                let written = session.written.take().ok_or_else(disturbed)?;
                let file = written.and_then(|written| self.persist(written));
                output.file = Some(file.map_err(|cause| {
                    SaveError::Failed(format!("node {node} cannot write its snapshot: {cause}"))
                })?);
            }
            Step::Discard(saves) => saves.into_iter().for_each(|save| {
                directory.remove(&save.to_string());
                self.gauges.remove_file(save);
            }),
        }
        Ok(output)
    }

    fn list_orphans(&self, directory: &DataDir, cluster_state: &ClusterState) -> Vec<SaveId> {
        let (disk, deadline) = (self.shared.lock().own.disk, Instant::now() + self.config.lease);
        loop {
            let (old, orphans): (Vec<_>, _) = snapshot::unlisted(directory, disk, cluster_state)
                .into_iter()
                .partition(|save| save.number <= cluster_state.last_save_number());
            // The old files go as soon as this node has stored the cluster state, and the new one
            // needs their room.
            if old.is_empty() || Instant::now() >= deadline {
                return orphans;
            }
            std::thread::sleep(10 * POLL);
        }
    }

    fn freeze(&self, epoch: Epoch) -> Option<(FreezeGuard, Arc<ClusterState>, Instant)> {
        let deadline = Instant::now() + self.config.store.timeout;
        let pause = || (Instant::now() < deadline).then(|| std::thread::sleep(POLL));
        let (guard, cluster_state) = loop {
            let local = self.shared.lock();
            match &local.running {
                _ if local.cluster_state.view.epoch > epoch => return None,
                Some((running, store)) if *running == epoch => {
                    break (store.freeze(), local.cluster_state.clone());
                }
                _ => drop(local),
            }
            pause()?;
        };
        let since = Instant::now();
        // A write may be waiting for a member that has stalled.
        let all_answer = || {
            let local = self.shared.lock();
            cluster_state.view.members().all(|member| local.heard().any(|(node, _)| node == member))
        };
        while !guard.is_drained() {
            pause().filter(|()| all_answer())?;
        }
        Some((guard, cluster_state, since))
    }

    fn write(
        &self,
        directory: &DataDir,
        guard: &FreezeGuard,
        cluster_state: &ClusterState,
        save: SaveId,
    ) -> io::Result<Written> {
        let (node, group) = (self.config.cluster.node, self.shared.lock().own.group);
        self.gauges.note_save_attempt(save);
        let header = Header { cluster: group.expect("a member has a group").cluster, save, node };
        let mut temp_file = directory.temp_file(&save.to_string())?;
        let out = io::BufWriter::with_capacity(1 << 20, &temp_file.file);
        let (partitions, sizes) = write_copies(out, header, guard, &cluster_state.view)?;
        let len = temp_file.file.stream_position()?;
        temp_file.file.write_all(&vec![0xff; HEADROOM_BYTES])?;
        temp_file.file.set_len(len)?;
        Ok(Written { save, temp_file, partitions, sizes })
    }

    fn persist(&self, written: Written) -> io::Result<(DiskId, PartitionSet)> {
        written.temp_file.persist()?;
        let local = self.shared.lock();
        self.gauges.add_file(written.save, written.sizes, &local.cluster_state);
        Ok((local.own.disk, written.partitions))
    }
}

/// Writes this node's whole copies. Gives their partitions, and the room that each will need.
pub(crate) fn write_copies(
    out: impl Write,
    header: Header,
    guard: &FreezeGuard,
    view: &View,
) -> io::Result<(PartitionSet, Vec<u64>)> {
    let mut writer = Writer::new(out, header)?;
    let (mut partitions, mut sizes) = (PartitionSet::default(), vec![0; PARTITIONS]);
    for (partition, placement) in Partition::all().zip(view.placements.iter()) {
        let is_ours = |replica: &Replica| replica.node == header.node && replica.is_whole;
        if placement.is_serving() && placement.replicas.iter().any(is_ours) {
            guard.for_each(partition, |item| {
                sizes[partition.index()] += item.footprint();
                writer.add(partition, item)
            })?;
            partitions.insert(partition);
        }
    }
    writer.finish()?.flush()?;
    Ok((partitions, sizes))
}
