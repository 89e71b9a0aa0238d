//! The keeper: a worker with no clients, which loads snapshots, fills new backups and sweeps.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, join, select};
use tokio::sync::mpsc::UnboundedReceiver;

use super::epochs::{Order, Receipt};
use super::ledger::{Ledger, PartitionSet};
use super::status::Report;
use super::{Membership, snapshots};
use crate::cli::Fatal;
use crate::snapshot::Block;
use crate::store::{Condition, Entries, Error, Item, Load, Partition, Worker};

/// How long to wait when a node has no room or no lease.
const RETRY: Duration = Duration::from_millis(100);

struct Keeper<'a> {
    membership: &'a Membership,
    worker: &'a Worker,
}

pub(super) fn keep(
    membership: Arc<Membership>,
    mut orders: UnboundedReceiver<(Order, Receipt)>,
) -> Result<(), Fatal> {
    while let Some((Order::Begin(store), receipt)) = orders.blocking_recv() {
        let (mut driver, worker) = store.keeper()?;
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
    orders: &mut UnboundedReceiver<(Order, Receipt)>,
    work: impl Future<Output = Result<(), Fatal>>,
) -> Result<Option<(Order, Receipt)>, Fatal> {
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
                _ if placement.primary() != Some(me) || ledger.view.halt.is_some() => {}
                Condition::Loading => loading.push(partition),
                _ if placement.is_filling() => filling.push(partition),
                _ => {}
            }
        }
        self.load(&ledger, loading).await?;
        let settling = async {
            self.fill(filling).await;
            self.report(|report| (report.is_settled, report.is_out_of_room) = (true, false));
        };
        join(settling, self.worker.sweep()).await;
        Ok(())
    }

    async fn fill(&self, partitions: Vec<Partition>) {
        for partition in partitions {
            let fill = async || match self.worker.fill(partition).await {
                Err(Error::Full(node)) => {
                    self.worker.evicting(node, async || self.worker.fill(partition).await).await
                }
                outcome => outcome,
            };
            while let Err(error) = fill().await {
                if let Error::Full(node) = error {
                    self.report(|report| {
                        if !report.is_out_of_room {
                            tracing::warn!("node {node} has no room for more copies. Delete keys, or give it more `memory`");
                        }
                        (report.is_settled, report.is_out_of_room) = (true, true);
                    });
                }
                self.worker.thread().sleep(RETRY).await;
            }
            let mut state = self.membership.state.lock();
            state.own.report.iter_mut().for_each(|report| {
                report.done.insert(partition);
                report.is_settled = false;
            });
        }
    }

    async fn load(&self, ledger: &Ledger, partitions: Vec<Partition>) -> Result<(), Fatal> {
        let (disk, mut by_file) =
            (self.membership.state.lock().own.disk, BTreeMap::<_, Vec<_>>::new());
        for partition in partitions {
            let (_, save) = ledger
                .files_of(partition)
                .find(|&(holder, _)| holder == disk)
                .expect("a loader has the file");
            by_file.entry(save.to_string()).or_default().push(partition);
        }
        for (name, partitions) in by_file {
            let path = self.membership.directory.as_ref().expect("it has a file").path().join(name);
            let unreadable = |cause| snapshots::refusal(&path, cause);
            let (mut reader, mut wanted, mut count) =
                (snapshots::open(&path).map_err(unreadable)?, PartitionSet::default(), 0);
            wanted.extend(partitions.iter().copied());
            while let Some(Block { partition, items }) = reader.next_block().map_err(unreadable)? {
                for batch in
                    items.chunks(self.worker.batch_keys()).filter(|_| wanted.contains(partition))
                {
                    self.write(batch).await.map_err(|error| format!("cannot load {}: {error}. Start all nodes with at least the `memory` and `limits.value` that they had", path.display()))?;
                    count += batch.len();
                }
                self.worker.thread().yield_now().await;
            }
            tracing::info!("loaded {count} keys from {}", path.display());
            self.report(|report| report.done.extend(partitions));
        }
        Ok(())
    }

    async fn write(&self, batch: &[Item<'_>]) -> Result<(), Error> {
        let keys: Vec<_> = batch
            .iter()
            .map(|item| self.worker.key_in(item.database, item.key).for_loading())
            .collect();
        loop {
            // An epoch that was cut short may have loaded some already.
            let set_absent = |entries: &mut Entries<'_, '_>| {
                for (index, item) in batch.iter().enumerate() {
                    if !entries[index].exists() {
                        entries[index].set_with(item.value.to_vec(), item.attributes);
                    }
                }
            };
            match self.worker.write_many(&keys, Load::Presence, set_absent).await {
                Err(error)
                    if error.is_passing() || matches!(error, Error::TimedOut | Error::InDoubt) =>
                {
                    self.worker.thread().sleep(RETRY).await
                }
                outcome => return outcome,
            }
        }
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
