//! The keeper: a worker with no clients, which loads snapshots, fills new backups, sweeps and compacts.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{Either, join, select, try_join};
use tokio::sync::mpsc::UnboundedReceiver;

use super::epochs::{Ack, EpochEvent};
use super::ledger::{Ledger, PartitionSet};
use super::status::Report;
use super::{Membership, loader, snapshots};
use crate::fatal::Fatal;
use locokv_store::{Condition, Partition, Worker};

struct Keeper<'a> {
    membership: &'a Membership,
    worker: &'a Worker,
}

pub(super) fn keep(
    membership: Arc<Membership>,
    mut orders: UnboundedReceiver<(EpochEvent, Ack)>,
) -> Result<(), Fatal> {
    while let Some((EpochEvent::Begin(store), receipt)) = orders.blocking_recv() {
        let (mut driver, worker) = store.maintenance_worker()?;
        drop(receipt);
        let keeper = Keeper { membership: &membership, worker: &worker };
        let end = driver.block_on(async {
            let finish = until_order(&mut orders, keeper.work()).await?;
            let finishing = async {
                worker.finish().await;
                drop(finish);
                Ok(())
            };
            until_order(&mut orders, finishing).await
        })?;
        drop((driver, worker, store));
        drop(end);
    }
    Ok(())
}

/// Runs `work` until the next order comes, and gives that.
async fn until_order(
    orders: &mut UnboundedReceiver<(EpochEvent, Ack)>,
    work: impl Future<Output = Result<(), Fatal>>,
) -> Result<Option<(EpochEvent, Ack)>, Fatal> {
    Ok(match select(pin!(orders.recv()), pin!(work)).await {
        Either::Left((order, _)) => order,
        Either::Right((outcome, order)) => {
            outcome?;
            order.await
        }
    })
}

impl Keeper<'_> {
    async fn work(&self) -> Result<(), Fatal> {
        let (ledger, epoch) = {
            let state = self.membership.state.lock();
            (state.ledger.clone(), state.own.report.map(|report| report.epoch))
        };
        // In a later view this epoch is about to end.
        if Some(ledger.view.epoch) != epoch {
            return Ok(());
        }
        let (me, placements) = (self.membership.config.cluster.node, &ledger.view.placements);
        let (mut loading, mut filling) = (Vec::new(), Vec::new());
        for (partition, placement) in Partition::all().zip(placements.iter()) {
            match placement.condition {
                _ if ledger.view.halt.is_some() => {}
                Condition::Loading(loader) if loader == me => loading.push(partition),
                _ if placement.primary() == Some(me) && placement.is_filling() => {
                    filling.push(partition)
                }
                _ => {}
            }
        }
        let settling = async {
            self.load(&ledger, loading).await?;
            let note = |partition| self.note_filled(partition);
            let out_of_room = loader::fill(self.worker, filling, note).await;
            self.report(|report| {
                report.out_of_room.extend(out_of_room.iter());
                report.is_settled = true;
            });
            Ok::<_, Fatal>(())
        };
        let tidying = join(self.worker.sweep(), self.worker.compact()).map(Ok);
        try_join(settling, tidying).await.map(drop)
    }

    /// The next ping tells of it, which is soon enough.
    fn note_filled(&self, partition: Partition) {
        let report = &mut self.membership.state.lock().own.report;
        report.iter_mut().for_each(|report| report.done.insert(partition));
    }

    async fn load(&self, ledger: &Ledger, partitions: Vec<Partition>) -> Result<(), Fatal> {
        let (disk, mut by_file) =
            (self.membership.state.lock().own.disk, BTreeMap::<_, PartitionSet>::new());
        for partition in partitions {
            let (_, save) = ledger
                .files_of(partition)
                .find(|&(holder, _)| holder == disk)
                .expect("a loader has the file");
            by_file.entry(save.to_string()).or_default().insert(partition);
        }
        for (name, wanted) in by_file {
            let path = self.membership.directory.as_ref().expect("it has a file").path().join(name);
            let unreadable = |cause| snapshots::refusal(&path, cause);
            let reader = snapshots::open(&path).map_err(unreadable)?;
            let loaded = loader::load(self.worker, reader, wanted).await.map_err(unreadable)?;
            tracing::info!("loaded {} keys from {}", loaded.keys, path.display());
            if loaded.evicted_keys > 0 {
                tracing::warn!(
                    "evicted {} keys of that snapshot, for lack of room",
                    loaded.evicted_keys
                );
            }
            self.report(|report| report.note_load(wanted, loaded.out_of_room));
        }
        Ok(())
    }

    fn report(&self, change: impl FnOnce(&mut Report)) {
        let mut state = self.membership.state.lock();
        let before = state.own.report;
        state.own.report.as_mut().map(change);
        if state.own.report != before {
            self.membership.announce(&mut state);
        }
    }
}
