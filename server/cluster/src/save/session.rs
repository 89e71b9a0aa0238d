//! What one member does in steps 2 to 8 of a save.

use std::io;
use std::sync::Arc;

use locokv_store::{
    DumpSink, FreezeGuard, Item, LoggingGuard, PARTITIONS, Partition, Stamp, Store,
};

use crate::disk::{DiskFile, FileStream};
use crate::rpc::{SaveError, Step, StepOutput, StepResult};
use crate::snapshot::{Header, Writer};
use crate::state::{ClusterId, ClusterState, PartitionSet, SaveId};
use crate::wal::Wal;

/// What a session needs of its node.
pub(crate) trait Member {
    /// Lets others get on. `attempts` counts the calls of this wait, and is zero if there is no need to wait. Gives
    /// false if the wait is in vain.
    fn pause(&mut self, attempts: usize) -> bool;

    /// A file has been synced. `sizes` says how much memory each partition in it will need.
    fn add_file(&mut self, save: SaveId, sizes: Vec<u64>);
}

/// Dropping it releases the writes, and removes what an unfinished save has written.
pub(crate) struct SaveSession {
    store: Store,
    cluster: ClusterId,
    cluster_state: Arc<ClusterState>,
    wal: Arc<Wal>,
    is_frozen: bool,
    guard: Option<Guard>,
    /// The first segment that only this save needs, if it is such.
    own_segment: Option<u64>,
    wal_errors: u64,
    /// The save whose file goes with this session.
    unsynced: Option<SaveId>,
    /// A failure is told only at the end, once it is known not to come from an epoch that was broken.
    written: Option<io::Result<Written>>,
}

enum Guard {
    Frozen(FreezeGuard),
    Logging(LoggingGuard),
}

struct Written {
    save: SaveId,
    file: Box<dyn DiskFile>,
    partitions: PartitionSet,
    sizes: Vec<u64>,
}

struct Sink<'a> {
    writer: Writer<FileStream<'a>>,
    partition: Partition,
    bytes: u64,
    member: &'a mut dyn Member,
    is_disturbed: bool,
}

impl SaveSession {
    /// Step 2.
    pub fn begin(
        store: Store,
        (cluster, cluster_state): (ClusterId, Arc<ClusterState>),
        wal: Arc<Wal>,
        is_frozen: bool,
        member: &mut dyn Member,
    ) -> Result<Self, SaveError> {
        let wal_errors = wal.errors();
        let mut session = Self {
            store,
            cluster,
            cluster_state,
            wal,
            is_frozen,
            guard: None,
            own_segment: None,
            wal_errors,
            unsynced: None,
            written: None,
        };
        if is_frozen {
            // Only so that more of the log can go.
            let _ = (session.wal.bytes() > 0).then(|| session.wal.rotate());
            session.guard = Some(Guard::Frozen(session.store.freeze()));
        } else {
            let segment = session.wal.rotate().map_err(|cause| session.failed("log", cause))?;
            session.own_segment = (!session.cluster_state.view.sync.is_on()).then_some(segment);
            session.guard = Some(Guard::Logging(session.store.start_logging()));
        }
        session.wait_until(member, || match &session.guard {
            Some(Guard::Frozen(guard)) => Ok(guard.is_drained()),
            Some(Guard::Logging(guard)) => Ok(guard.is_complete()),
            None => unreachable!("it has just been taken"),
        })?;
        Ok(session)
    }

    pub fn is_frozen(&self) -> bool {
        self.is_frozen
    }

    /// Steps 3 to 8.
    pub fn run(&mut self, step: Step, member: &mut dyn Member) -> StepResult {
        let mut output = StepOutput::default();
        match step {
            Step::Stamp => output.stamp = self.store.latest_stamp(),
            Step::Write(save, start) => {
                // Frozen or not, no later commit may have the same stamp.
                if !self.is_frozen || self.cluster_state.view.sync.is_on() {
                    self.store.request_cut(start);
                    self.wait_until(member, || Ok(self.store.is_sealed(start)))?;
                }
                self.unsynced = Some(save);
                self.written = Some(self.write(save, member)?);
            }
            Step::Cut(end) => self.cut(end, member)?,
            // After a failure, writes may be half done, or a later epoch may have made more.
            Step::Release => drop(
                self.guard
                    .take()
                    .filter(|_| self.store.is_intact())
                    .ok_or_else(|| self.disturbed())?,
            ),
            Step::Sync => {
                let written = self.written.take().ok_or_else(|| self.disturbed())?;
                let persisted =
                    written.and_then(|mut written| written.file.persist().map(|()| written));
                let Written { save, partitions, sizes, .. } =
                    persisted.map_err(|cause| self.failed("snapshot", cause))?;
                (self.own_segment, self.unsynced) = (None, None);
                member.add_file(save, sizes);
                output.file = Some((self.wal.disk, partitions));
            }
            Step::ListOrphans(_) | Step::Begin { .. } | Step::Discard(_) => {
                return Err(self.disturbed());
            }
        }
        Ok(output)
    }

    /// Writes this node's whole copies.
    fn write(
        &self,
        save: SaveId,
        member: &mut dyn Member,
    ) -> Result<io::Result<Written>, SaveError> {
        let (node, directory, mut is_disturbed) =
            (self.store.manager().node(), &*self.wal.directory, false);
        let (mut partitions, mut sizes) = (PartitionSet::default(), vec![0; PARTITIONS]);
        let file = directory.create(&save.to_string()).and_then(|mut file| {
            let writer = Writer::new(
                FileStream::new(directory, &mut *file),
                Header { cluster: self.cluster, save, node },
            )?;
            let mut sink = Sink {
                writer,
                partition: Partition::new(0),
                bytes: 0,
                member,
                is_disturbed: false,
            };
            for (partition, placement) in
                Partition::all().zip(self.cluster_state.view.placements.iter())
            {
                if placement.is_serving()
                    && placement
                        .replicas
                        .iter()
                        .any(|replica| replica.node == node && replica.is_whole)
                {
                    sink.partition = partition;
                    self.store
                        .dump(partition, &mut sink)
                        .inspect_err(|_| is_disturbed = sink.is_disturbed)?;
                    self.wal.note_saved(save, sink.bytes);
                    sizes[partition.index()] = std::mem::take(&mut sink.bytes);
                    partitions.insert(partition);
                }
            }
            sink.writer.finish()?.finish()?;
            Ok(file)
        });
        let is_disturbed = is_disturbed || !self.store.is_intact();
        if file.is_err() && !is_disturbed {
            self.wal.note_failed_snapshot();
        }
        match is_disturbed {
            true => Err(self.disturbed()),
            false => Ok(file.map(|file| Written { save, file, partitions, sizes })),
        }
    }

    fn cut(&self, end: Stamp, member: &mut dyn Member) -> Result<(), SaveError> {
        if let Some(Err(cause)) = &self.written {
            return Err(self.failed("snapshot", cause));
        }
        // A log that is on loses nothing by an error, and may need a second try to use the room for a snapshot.
        let most_errors = self.wal_errors + u64::from(self.cluster_state.view.sync.is_on());
        self.store.request_cut(end);
        self.wait_until(member, || {
            // In this order: without a log, entries are dropped on an error.
            let is_synced = self.wal.last_cut() >= end;
            match self.wal.errors() <= most_errors {
                true => Ok(is_synced),
                false => Err(self.failed("log", self.wal.last_error())),
            }
        })
    }

    fn wait_until(
        &self,
        member: &mut dyn Member,
        is_done: impl Fn() -> Result<bool, SaveError>,
    ) -> Result<(), SaveError> {
        for attempts in 1.. {
            if is_done()? {
                break;
            } else if !(self.store.is_intact() && member.pause(attempts)) {
                return Err(self.disturbed());
            }
        }
        Ok(())
    }

    fn disturbed(&self) -> SaveError {
        SaveError::disturbed(self.store.manager().node())
    }

    fn failed(&self, what: &str, cause: impl std::fmt::Display) -> SaveError {
        SaveError::Failed(format!(
            "node {} cannot write its {what}: {cause}",
            self.store.manager().node()
        ))
    }
}

impl Drop for SaveSession {
    fn drop(&mut self) {
        self.guard = None;
        self.written = None;
        self.unsynced.into_iter().for_each(|save| self.wal.note_discarded(save));
        if let Some(segment) = self.own_segment {
            // A later epoch may have a log.
            let manager = self.store.manager();
            self.wal.discard_from(segment, || manager.reach(manager.node()).is_ok());
        }
    }
}

impl DumpSink for Sink<'_> {
    #[inline]
    fn add(&mut self, item: Item<'_>) -> io::Result<()> {
        self.bytes += item.footprint();
        self.writer.add(self.partition, item)?;
        self.wait(0)
    }

    fn wait(&mut self, attempts: usize) -> io::Result<()> {
        self.is_disturbed = !self.member.pause(attempts);
        if self.is_disturbed { Err(io::ErrorKind::TimedOut.into()) } else { Ok(()) }
    }
}
