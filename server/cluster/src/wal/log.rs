//! This node's log, as its threads share it. One of them writes it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use locokv_store::{
    NodeState, PARTITIONS, Partition, Placement, Stamp, SyncPolicy, WalQueue, WalWork,
};
use parking_lot::Mutex;

use super::format::name_of;
use super::room::{Room, Sizes};
use super::segments::{Segments, needed_spans};
use super::writer::{Trailer, Usage, Writer};
use crate::disk::{Disk, HEADROOM_BYTES};
use crate::fatal::Fatal;
use crate::snapshot::{self, FileSizes};
use crate::state::{ClusterState, DiskId, SaveId, Span, View};
use crate::status::WalStatus;

/// The sizes are stored at most so often. So long after the last cut, the log says that it is durable.
const SUMMARY_PAUSE: Duration = Duration::from_millis(200);
const RETRY: Duration = Duration::from_millis(100);
/// The log may grow as large as the data, or as the arena up to this.
const LONG_BYTES: u64 = 1 << 30;

pub(crate) struct Wal {
    pub directory: Arc<dyn Disk>,
    pub disk: DiskId,
    queue: Arc<WalQueue>,
    pub(super) segments: Arc<Mutex<Segments>>,
    /// It is locked for as long as the disk takes.
    writer: Mutex<Writer>,
    /// These only inform, so relaxed access will do.
    errors: AtomicU64,
    free_bytes: AtomicU64,
    room: Mutex<Room>,
    /// Which entries may still be replayed, if a cluster state has been stored since the last turn.
    needed: Mutex<Option<Vec<Span>>>,
    /// The start of the last save whose files have replaced the older ones.
    saved: Mutex<Stamp>,
    /// If there was no room in the last turn: the latest entry that was left, or else the earliest stamp.
    unwritten: Mutex<Option<Stamp>>,
    /// The last error, and whether the log has been written since.
    failure: Mutex<Option<(String, bool)>>,
    /// Up to this, a cut would stand for entries that were dropped.
    dropped: Mutex<Stamp>,
}

impl Wal {
    /// Checks all segments, and changes none.
    pub fn open(
        directory: Arc<dyn Disk>,
        disk: DiskId,
        cluster_state: &ClusterState,
        queue: Arc<WalQueue>,
    ) -> Result<Self, Fatal> {
        let segments = Arc::new(Mutex::new(Segments::check_all(&*directory, disk, cluster_state)?));
        Ok(Self {
            writer: Mutex::new(Writer::new(directory.clone(), disk, segments.clone())),
            free_bytes: directory.free_bytes().into(),
            errors: AtomicU64::new(0),
            room: Mutex::default(),
            needed: Mutex::default(),
            saved: Mutex::default(),
            unwritten: Mutex::default(),
            failure: Mutex::default(),
            dropped: Mutex::default(),
            directory,
            disk,
            queue,
            segments,
        })
    }

    /// Writes the log for ever. `sizes` gives how much memory each partition would take if it were loaded.
    pub fn run(&self, node_state: &NodeState, sizes: impl Fn() -> Vec<u64>) {
        let (mut summarized, mut is_summary_due) = (Instant::now(), false);
        loop {
            let left = SUMMARY_PAUSE.saturating_sub(summarized.elapsed());
            self.queue.wait(if is_summary_due { left } else { Duration::MAX });
            let has_summary = summarized.elapsed() >= SUMMARY_PAUSE;
            if has_summary {
                summarized = Instant::now();
            }
            is_summary_due = self.queue.is_writer_woken() || !has_summary;
            while !self.turn(node_state.arena_used_bytes(), has_summary.then_some(&sizes)) {
                std::thread::sleep(RETRY);
            }
        }
    }

    /// Stores what is queued, and with `sizes` a summary. Gives false if that has failed and must be tried again.
    pub fn turn(&self, used_bytes: u64, sizes: Option<&dyn Fn() -> Vec<u64>>) -> bool {
        let writer = &mut *self.writer.lock();
        let WalWork { chunks, sealed, durable, policy } = self.queue.take();
        writer.add(chunks);
        // In this order, since `prune` sets them in the other.
        let saved = *self.saved.lock();
        if let Some(needed) = self.needed.lock().take() {
            writer.retain(|stamp| needed.iter().any(|span| span.contains(stamp)));
        }
        // What no further save would make useless, such as a new copy's entries or a bare cut, may take a snapshot's room.
        let has_outlasted_save =
            self.unwritten.lock().is_some() && writer.highest_unsynced() <= saved;
        let cut = Some(sealed).filter(|&sealed| sealed > *self.dropped.lock()).unwrap_or_default();
        let (is_new_cut, is_newly_durable) = {
            let segments = self.segments.lock();
            (cut > segments.last_cut(), durable > segments.durable)
        };
        // Without a log, only a save's cuts are worth a summary.
        let sizes = sizes
            .filter(|_| is_new_cut || (is_newly_durable && policy.is_on()))
            .map(|sizes| sizes());
        let has_trailer = is_new_cut || sizes.is_some();
        let (free_bytes, log_bytes) =
            (self.measure_free_bytes(), self.bytes() + writer.unsynced_bytes());
        self.room.lock().note_used(used_bytes);
        let reserved = self.room.lock().reserved_bytes(Sizes { free_bytes, log_bytes, used_bytes });
        let usage = Usage {
            syncs_often: policy == SyncPolicy::Always,
            reserved_bytes: reserved.filter(|_| policy.is_on() && !has_outlasted_save).unwrap_or(0),
        };
        let outcome = writer.write(has_trailer.then_some(Trailer { cut, durable, sizes }), usage);
        if outcome.is_err() && !policy.is_on() {
            writer.drop_entries();
            *self.dropped.lock() = sealed;
        }
        let is_failing = outcome.is_err() && policy.is_on();
        let is_full =
            outcome.as_ref().is_err_and(|cause| cause.kind() == io::ErrorKind::StorageFull);
        *self.unwritten.lock() = is_full.then(|| writer.highest_unsynced());
        if self.note(outcome, is_failing) || is_new_cut {
            self.queue.report(self.last_cut(), is_failing);
        }
        !is_failing
    }

    /// For a save that begins. Starts a new segment, and gives its number.
    pub fn rotate(&self) -> io::Result<u64> {
        self.room.lock().note_begun();
        let writer = &mut *self.writer.lock();
        writer.finish_segment();
        writer.start_segment()
    }

    /// Removes a segment and those after it, if they are still used only by a save that has failed.
    pub fn discard_from(&self, number: u64, is_unused: impl FnOnce() -> bool) {
        let writer = &mut *self.writer.lock();
        if !is_unused() {
            return;
        }
        writer.give_up_segment();
        writer.drop_entries();
        // The last first, so that none is ever missing between two others.
        while let Some(last) =
            { self.segments.lock().all.pop_if(|last| last.header.number >= number) }
        {
            self.directory.remove(&name_of(last.header.number));
        }
    }

    /// A snapshot has taken some of the room that was left for it.
    pub fn note_saved(&self, save: SaveId, bytes: u64) {
        self.room.lock().note_saved(save, bytes);
    }

    pub fn note_failed_snapshot(&self) {
        self.room.lock().note_failed_snapshot();
    }

    /// The file of a save that does not count is gone.
    pub fn note_discarded(&self, save: SaveId) {
        self.measure_free_bytes();
        self.room.lock().note_discarded(save);
    }

    /// Removes the entries and snapshots that a completed save has made useless. `cluster_state` must be stored
    /// already.
    pub fn prune(&self, cluster_state: &ClusterState) {
        // First, or the entries that a full disk has refused would take the room that is freed here.
        let needed = needed_spans(self.disk, cluster_state);
        let unneeded = self.segments.lock().take_unneeded(&needed);
        *self.needed.lock() = Some(needed);
        unneeded.into_iter().for_each(|number| self.directory.remove(&name_of(number)));
        snapshot::prune(&*self.directory, self.disk, cluster_state);
        self.measure_free_bytes();
        self.room.lock().note_pruned(cluster_state.last_save_number());
        *self.saved.lock() = last_start(cluster_state);
    }

    pub fn last_cut(&self) -> Stamp {
        self.segments.lock().last_cut()
    }

    pub fn errors(&self) -> u64 {
        self.errors.load(Relaxed)
    }

    pub fn last_error(&self) -> String {
        self.failure.lock().clone().unwrap_or_default().0
    }

    pub fn bytes(&self) -> u64 {
        self.segments.lock().all.iter().map(|segment| segment.len).sum()
    }

    /// By partition, how much memory its source here takes when it is loaded. Zero where there is none.
    pub fn stored_sizes(&self, view: &View, files: &FileSizes) -> Vec<u64> {
        let (segments, mut stored) = (self.segments.lock(), vec![0; PARTITIONS]);
        for (partition, source) in view.sources.all_on(self.disk) {
            let is_later = |(cut, _): &&(Stamp, _)| {
                source.spans.first().is_some_and(|span| span.first <= *cut)
            };
            let logged =
                segments.sizes.as_ref().filter(is_later).map(|(_, sizes)| sizes[partition.index()]);
            stored[partition.index()] =
                logged.or_else(|| files.of(source.snapshot?, partition)).unwrap_or(0);
        }
        stored
    }

    pub fn status(
        &self,
        cluster_state: &ClusterState,
        used_bytes: u64,
        arena_bytes: u64,
    ) -> WalStatus {
        let (segments, free_bytes) = (self.segments.lock(), self.free_bytes.load(Relaxed));
        let saved = last_start(cluster_state);
        let unsaved = segments.all.iter().filter(|segment| segment.highest > saved);
        let bytes: u64 = unsaved.map(|segment| segment.len).sum();
        let log_bytes = segments.all.iter().map(|segment| segment.len).sum();
        let (room, sizes) = (self.room.lock(), Sizes { free_bytes, log_bytes, used_bytes });
        let is_stuck = *self.unwritten.lock() > Some(saved) && room.reserved_bytes(sizes).is_some();
        let usual_bytes = arena_bytes.min(LONG_BYTES).max(used_bytes).max(HEADROOM_BYTES);
        WalStatus {
            cut: segments.last_cut(),
            durable: segments.durable,
            recent_cuts: segments.recent_cuts(),
            last_epoch: segments.all.last().map(|last| last.highest.epoch).unwrap_or_default(),
            is_failing: self
                .failure
                .lock()
                .as_ref()
                .is_some_and(|&(_, has_recovered)| !has_recovered),
            is_long: cluster_state.view.sync.is_on()
                && (bytes >= usual_bytes || is_stuck || room.is_tight(sizes, bytes)),
        }
    }

    fn measure_free_bytes(&self) -> u64 {
        let free_bytes = self.directory.free_bytes();
        self.free_bytes.store(free_bytes, Relaxed);
        free_bytes
    }

    /// Gives whether the log has begun or ceased to fail.
    fn note(&self, outcome: io::Result<()>, is_failing: bool) -> bool {
        let (failure, path) = (&mut *self.failure.lock(), self.directory.path().display());
        let was_failing = failure.as_ref().is_some_and(|&(_, has_recovered)| !has_recovered);
        match outcome {
            Ok(()) if was_failing => {
                tracing::info!("the log in {path} can be written again");
                failure.iter_mut().for_each(|(_, has_recovered)| *has_recovered = true);
            }
            Ok(()) => {}
            Err(cause) => {
                if is_failing && !was_failing {
                    tracing::error!(
                        "cannot write the log in {path}: {cause}. Writes are refused until it can be"
                    );
                }
                *failure = Some((cause.to_string(), !is_failing));
                self.errors.fetch_add(1, Relaxed);
                self.measure_free_bytes();
            }
        }
        was_failing != is_failing
    }
}

fn last_start(cluster_state: &ClusterState) -> Stamp {
    cluster_state.saves.last().map(|save| save.start).unwrap_or_default()
}

/// The sizes that a log is to store: those in memory of the partitions that serve, and `stored` for the others.
pub(crate) fn sizes_to_log(view: &View, node_state: &NodeState, stored: &[u64]) -> Vec<u64> {
    let size = |(partition, placement): (Partition, &Placement)| match placement.is_serving() {
        true => node_state.partition_bytes(partition),
        false => stored[partition.index()],
    };
    Partition::all().zip(view.placements.iter()).map(size).collect()
}
