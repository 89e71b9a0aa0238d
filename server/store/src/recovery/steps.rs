//! Recovery: how each epoch starts from whatever the last has left.
//!
//! By now every member has closed its old queues, so nothing of the old epoch can land any more.
//! Each member's tracker then does this, before any worker runs:
//!
//! 1. **Read** its redo logs, apply what is left in its index logs, and note what was under way.
//! 2. **Reshape** its index to the new partition map. Every index names every copy of a key, so
//!    promoting a backup only swaps two columns.
//! 3. **Replay** on its own copies the records of *all* members, once all hold them. A record goes
//!    ahead of its commit in each queue, and lands on every backup before a reader can see the
//!    change. So a commit that touched a surviving copy, or that anyone saw, has a surviving record
//!    and is finished everywhere.
//! 4. **Settle** the [suspects](super::suspects), the keys that may have been half done: their primary drops the
//!    slots that are not live, and all take its entries.
//! 5. **Agree** on the rest of the index by its [digests](super::digests). A primary sends a partition to those that
//!    differ, now or behind the service.
//! 6. **Free** all of its arena that the index does not name. That is counted now, and found behind the service.
//!    **Log** again the keys that the records name, if there is a write-ahead log.
//! 7. **Wait** until the leases of former members have run out, and until all members are here.
//!
//! No step goes through all keys: the index keeps its digests and bytes as it changes, and its tables are rewritten later.
//!
//! A node that was out of the cluster may hold a record that the others went on without. It undoes
//! that commit, unless all its keys have been waiting on this node.

use std::time::Duration;

use loco_core::{Manager, Thread, Unreachable};

use super::digests;
use super::exchange::Exchange;
use super::replay::Replay;
use super::reshape::reshape;
use super::suspects::Suspects;
use crate::commit::redo_log;
use crate::fault::Fault;
use crate::layout::Placement;
use crate::layout::record::{Record, Redo};
use crate::node::{Backlog, EpochConfig, Node, NodeState, PreviousEpoch};
use crate::options::Options;
use crate::wal;

const LEASE_POLL: Duration = Duration::from_millis(2);

/// Step 1. It must come before the new epoch lays out its own regions.
pub(crate) fn read_previous_epoch(state: &NodeState, manager: &Manager, options: &Options) {
    let backlog = &mut *state.backlog.lock();
    let Some(PreviousEpoch { epoch, logs, index_logs, staged, locks, seal }) =
        backlog.previous.take()
    else {
        return;
    };
    if !options.has(Fault::IgnoresIndexLogs) {
        index_logs.apply_rest(manager);
    }
    let unfinished = index_logs.finish();
    if !options.has(Fault::ForgetsUnfinished) {
        backlog.suspects.extend(unfinished);
    }
    let records = logs.iter().flat_map(|log| redo_log::read_records(manager, log, &staged, seal));
    backlog.records.extend(records.map(|record| (record, epoch)));
    let had_no_backup = |&lock: &u32| {
        backlog.placements[options.geometry.locks.partition_of(lock).index()].in_use().len() == 1
    };
    backlog.taken_locks.extend(locks.left_taken(manager).into_iter().filter(had_no_backup));
}

/// Steps 2 to 7.
pub(crate) async fn recover(
    node: &Node,
    config: &EpochConfig,
    thread: &Thread,
) -> Result<(), Unreachable> {
    let mut exchange = Exchange::new(node, thread);
    // Keys may have come and gone with no word to this node.
    node.state.watches.note_removals(|_| true);
    node.state.reclaimer.cancel();
    wal::begin_epoch(node, config, &node.state.backlog.lock().placements);
    reshape(node, config);
    Replay::new(node, config, thread).run(&mut exchange).await?;
    Suspects::new(node, config, thread).settle(&mut exchange).await?;
    digests::agree(node, config, &mut exchange).await?;
    // Every member has had our word by now, and after the last exchange it could be out of date.
    node.state.backlog.lock().relocated.clear();
    node.free_unindexed();
    node.state.with_backlog(|backlog| {
        let flushes = backlog.records.keys().filter_map(|record| match Record::decode(record) {
            Record::Flush(flush) => Some(flush),
            _ => None,
        });
        wal::relog(node, thread, flushes, backlog.recorded.iter().copied());
    });
    // A worker of any node may get a repaired slot as soon as it has heard from us.
    thread.memory_fence();
    while !(config.have_old_leases_expired)() {
        thread.reach_all()?;
        thread.sleep(LEASE_POLL).await;
    }
    exchange.all_gather(Vec::new()).await?;
    clear_backlog(&mut node.state.backlog.lock(), config);
    Ok(())
}

/// Records stay for as long as a node that may need them is awaited.
fn clear_backlog(backlog: &mut Backlog, config: &EpochConfig) {
    let is_down = |change: &Redo<'_>| config.placement(change.hash.partition()).is_down();
    backlog.records.retain(|record, _| match Record::decode(record) {
        Record::Commit(changes) => changes.iter().any(is_down),
        Record::Touch(_) => false,
        Record::Flush(..) => config.placements.iter().any(Placement::is_down),
    });
    backlog.taken_locks.clear();
    backlog.recorded.clear();
    backlog.suspects.clear();
}
