//! Bringing keys into new copies: from this node's disk, or from the primary.
//!
//! The planner has set room aside for them, but clients may take it first. A partition that does not fit is given
//! up, and the planner then frees what it had taken and places it anew. One is reported as done only once its new
//! copies are durable, since the planner may then drop the old ones.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use locokv_store::{Error, Item, PageName, Partition, ValueId, Worker};

use crate::fatal::Fatal;
use crate::state::{PartitionSet, View};
use crate::status::Report;
use crate::wal::{Destination, Replay, Wal};

/// How long to wait when a node has no room or no lease.
const RETRY: Duration = Duration::from_millis(100);
const COMPACTION_POLL: Duration = Duration::from_millis(1);
/// Room may be set aside for other writers, who give it back within so many retries.
const FULL_RETRIES: usize = 3;
/// So many filled partitions wait for one cut.
const FILLED_AT_ONCE: usize = 64;

#[derive(Clone, Copy, Default)]
pub(crate) struct Loaded {
    pub keys: usize,
    /// Those that a cache had no room for.
    pub evicted_keys: usize,
    pub read_bytes: u64,
    pub total_bytes: u64,
    out_of_room: PartitionSet,
    evicted: PartitionSet,
}

struct Loader<'a, Observer> {
    worker: &'a Worker,
    loaded: Loaded,
    retries_left: usize,
    /// A cache may have no room for some pages. Their value must then go too, and its root comes later.
    incomplete: BTreeSet<ValueId>,
    on_progress: Observer,
}

/// Writes the keys of the `wanted` partitions, which are loading. The replay's tables take about `memory_bytes`.
/// This gives what it has done, and what is to be reported. It fails only if a file does.
pub(crate) async fn load(
    worker: &Worker,
    wal: &Wal,
    view: &View,
    (wanted, memory_bytes): (PartitionSet, usize),
    on_progress: impl FnMut(&Loaded),
) -> Result<(Loaded, impl Fn(&mut Report)), Fatal> {
    let mut by_snapshot = BTreeMap::<_, Vec<_>>::new();
    for partition in wanted.iter() {
        let source = view.sources.on(partition, wal.disk).expect("a loader has a source");
        by_snapshot.entry(source.snapshot).or_default().push((partition, source));
    }
    let replays: Vec<_> = by_snapshot
        .iter()
        .map(|(&snapshot, sources)| Replay::new(wal, snapshot, sources))
        .collect();
    let loaded =
        Loaded { total_bytes: replays.iter().map(Replay::bytes).sum(), ..Loaded::default() };
    let mut loader = Loader {
        worker,
        loaded,
        retries_left: FULL_RETRIES,
        incomplete: BTreeSet::new(),
        on_progress,
    };
    for replay in replays {
        replay.run(memory_bytes, &mut loader).await?;
    }
    let (loaded, is_durable, mut done) = (loader.loaded, worker.await_cut().await, wanted);
    done.remove_all(&loaded.out_of_room);
    Ok((loaded, move |report: &mut Report| {
        report.note_done(done, is_durable);
        report.out_of_room.extend(loaded.out_of_room.iter());
        report.evicted.extend(loaded.evicted.iter());
    }))
}

/// Fills the new backups of `partitions`, and tells `on_filled` of them and whether they are durable. Gives those
/// with no room.
pub(crate) async fn fill(
    worker: &Worker,
    partitions: Vec<Partition>,
    mut on_filled: impl FnMut(PartitionSet, bool),
) -> PartitionSet {
    let (mut out_of_room, mut retries_left) = (PartitionSet::default(), FULL_RETRIES);
    for partitions in partitions.chunks(FILLED_AT_ONCE) {
        let mut filled = PartitionSet::default();
        for &partition in partitions {
            loop {
                let attempt = async || worker.fill(partition).await;
                match worker.retry_with_room(attempt().await, attempt).await {
                    Ok(()) => break filled.insert(partition),
                    Err(Error::Full(node)) if retries_left == 0 => {
                        if out_of_room.is_empty() {
                            tracing::warn!(
                                "node {node} has no room for more copies. Delete keys, or give it more `memory`"
                            );
                        }
                        break out_of_room.insert(partition);
                    }
                    Err(error) => retries_left -= usize::from(matches!(error, Error::Full(_))),
                }
                worker.thread().sleep(RETRY).await;
            }
        }
        on_filled(filled, worker.await_cut().await);
    }
    out_of_room
}

impl Loaded {
    pub fn percent(&self) -> u8 {
        (self.read_bytes * 100 / self.total_bytes.max(1)).min(100) as u8
    }
}

impl<Observer: FnMut(&Loaded)> Destination for Loader<'_, Observer> {
    fn tag_of(&self, item: &Item<'_>) -> u32 {
        self.worker.tag_of(item)
    }

    async fn add(&mut self, partition: Partition, items: &[Item<'_>]) {
        let keys = |items: &[Item<'_>]| items.iter().filter(|item| !item.part.is_page()).count();
        for batch in items.chunks(self.worker.batch_keys()) {
            if self.loaded.out_of_room.contains(partition) {
                break;
            }
            let mut kept = batch.to_vec();
            kept.retain(|item| {
                item.part.root_head().is_none_or(|head| !self.incomplete.contains(&head.value))
            });
            if !self.write(&kept).await {
                let pages = kept.drain(..).filter(|item| item.part.is_page());
                self.incomplete
                    .extend(pages.filter_map(|page| Some(PageName::from_bytes(page.key)?.value)));
            } else if kept.len() == batch.len() {
                self.loaded.keys += keys(batch);
                continue;
            }
            if self.worker.evict_unloaded(keys(batch) - keys(&kept)) {
                self.loaded.keys += keys(&kept);
                self.loaded.evicted_keys += keys(batch) - keys(&kept);
                self.loaded.evicted.insert(partition);
            } else {
                self.loaded.out_of_room.insert(partition);
            }
        }
        self.worker.thread().yield_now().await;
    }

    async fn advance(&mut self, bytes: u64) {
        self.loaded.read_bytes += bytes;
        (self.on_progress)(&self.loaded);
        self.worker.thread().yield_now().await;
    }
}

impl<Observer> Loader<'_, Observer> {
    /// Gives false if there is no room. Any other failure lasts no longer than the epoch, or than a disk fails.
    async fn write(&mut self, batch: &[Item<'_>]) -> bool {
        loop {
            let pause = match self.worker.restore(batch).await {
                Ok(()) => return true,
                Err(Error::TooLarge(_)) => return false,
                Err(Error::Full(_)) if self.retries_left == 0 => return false,
                Err(Error::Compacting(_)) => COMPACTION_POLL,
                Err(error) => {
                    self.retries_left -= usize::from(matches!(error, Error::Full(_)));
                    RETRY
                }
            };
            self.worker.thread().sleep(pause).await;
        }
    }
}
