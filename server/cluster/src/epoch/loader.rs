//! Bringing keys into new copies: from a snapshot, or from the primary.
//!
//! The planner has set room aside for them, but clients may take it first. A partition that does
//! not fit is given up, and the planner then frees what it had taken and places it anew.

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::time::Duration;

use locokv_store::{Error, Item, PageName, Partition, Worker};

use crate::snapshot::{Block, Reader};
use crate::state::PartitionSet;

/// How long to wait when a node has no room or no lease.
const RETRY: Duration = Duration::from_millis(100);
const COMPACTION_POLL: Duration = Duration::from_millis(1);
/// Room may be set aside for other writers, who give it back within so many retries.
const FULL_RETRIES: usize = 3;

#[derive(Default)]
pub(crate) struct Loaded {
    pub keys: usize,
    /// Those that a cache had no room for.
    pub evicted_keys: usize,
    pub out_of_room: PartitionSet,
}

/// Writes the keys of the `wanted` partitions, which are loading. Fails only if the file does.
pub(crate) async fn load(
    worker: &Worker,
    mut reader: Reader<impl Read>,
    wanted: PartitionSet,
) -> io::Result<Loaded> {
    let (mut loaded, mut retries_left) = (Loaded::default(), FULL_RETRIES);
    // A cache may have no room for some pages. Their value must then go too, and its root comes later.
    let mut incomplete = BTreeSet::new();
    while let Some(Block { partition, items }) = reader.next_block()? {
        for batch in items.chunks(worker.batch_keys()) {
            if !wanted.contains(partition) || loaded.out_of_room.contains(partition) {
                break;
            }
            let keys =
                |items: &[Item<'_>]| items.iter().filter(|item| !item.part.is_page()).count();
            let mut kept = batch.to_vec();
            kept.retain(|item| {
                item.part.root_head().is_none_or(|head| !incomplete.contains(&head.value))
            });
            if !write(worker, &kept, &mut retries_left).await {
                let pages = kept.drain(..).filter(|item| item.part.is_page());
                incomplete
                    .extend(pages.filter_map(|page| Some(PageName::from_bytes(page.key)?.value)));
            } else if kept.len() == batch.len() {
                loaded.keys += keys(batch);
                continue;
            }
            if worker.evict_unloaded(keys(batch) - keys(&kept)) {
                loaded.keys += keys(&kept);
                loaded.evicted_keys += keys(batch) - keys(&kept);
            } else {
                loaded.out_of_room.insert(partition);
            }
        }
        worker.thread().yield_now().await;
    }
    Ok(loaded)
}

/// Gives false if there is no room. Any other failure lasts no longer than the epoch.
async fn write(worker: &Worker, batch: &[Item<'_>], retries_left: &mut usize) -> bool {
    loop {
        let pause = match worker.restore(batch).await {
            Ok(()) => return true,
            Err(Error::TooLarge(_)) => return false,
            Err(Error::Full(_)) if *retries_left == 0 => return false,
            Err(Error::Compacting(_)) => COMPACTION_POLL,
            Err(error) => {
                *retries_left -= usize::from(matches!(error, Error::Full(_)));
                RETRY
            }
        };
        worker.thread().sleep(pause).await;
    }
}

/// Fills the new backups of `partitions`, and tells `on_filled` of each. Gives those with no room.
pub(crate) async fn fill(
    worker: &Worker,
    partitions: Vec<Partition>,
    mut on_filled: impl FnMut(Partition),
) -> PartitionSet {
    let (mut out_of_room, mut retries_left) = (PartitionSet::default(), FULL_RETRIES);
    for partition in partitions {
        loop {
            let attempt = async || worker.fill(partition).await;
            match worker.retry_with_room(attempt().await, attempt).await {
                Ok(()) => break on_filled(partition),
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
    out_of_room
}
