//! The maintenance thread. Its worker has no clients: it sends joining nodes their index, loads snapshots,
//! fills new backups, removes expired keys, frees pages, compacts, and gives free memory back.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{Either, join4, select, try_join};
use locokv_store::{Condition, Partition, Worker};
use tokio::sync::mpsc::UnboundedReceiver;

use super::event::{Ack, EpochEvent};
use super::loader;
use crate::config::Config;
use crate::data_dir::{DataDir, refusal};
use crate::fatal::Fatal;
use crate::local::SharedState;
use crate::snapshot;
use crate::state::{ClusterState, PartitionSet};
use crate::status::Report;

pub(crate) struct Maintenance {
    config: Arc<Config>,
    shared: Arc<SharedState>,
    directory: Option<Arc<DataDir>>,
}

impl Maintenance {
    pub fn new(
        config: Arc<Config>,
        shared: Arc<SharedState>,
        directory: Option<Arc<DataDir>>,
    ) -> Self {
        Self { config, shared, directory }
    }

    pub fn run(&self, mut events: UnboundedReceiver<(EpochEvent, Ack)>) -> Result<(), Fatal> {
        while let Some((EpochEvent::Begin(store), ack)) = events.blocking_recv() {
            let (mut driver, worker) = store.maintenance_worker()?;
            drop(ack);
            let end = driver.block_on(async {
                let finish = until_event(&mut events, self.work(&worker)).await?;
                let finishing = async {
                    worker.finish().await;
                    drop(finish);
                    Ok(())
                };
                until_event(&mut events, finishing).await
            })?;
            drop((driver, worker, store));
            drop(end);
        }
        Ok(())
    }

    async fn work(&self, worker: &Worker) -> Result<(), Fatal> {
        let (cluster_state, epoch) = {
            let local = self.shared.lock();
            (local.cluster_state.clone(), local.own.report.map(|report| report.epoch))
        };
        // In a later view this epoch is about to end.
        if Some(cluster_state.view.epoch) != epoch {
            return Ok(());
        }
        let (me, placements) = (self.config.cluster.node, &cluster_state.view.placements);
        let (mut loading, mut filling) = (Vec::new(), Vec::new());
        for (partition, placement) in Partition::all().zip(placements.iter()) {
            match placement.condition {
                _ if cluster_state.view.halt.is_some() => {}
                Condition::Loading(loader) if loader == me => loading.push(partition),
                _ if placement.primary() == Some(me) && placement.is_filling() => {
                    filling.push(partition)
                }
                _ => {}
            }
        }
        let settling = async {
            if worker.send_index().await.is_err() {
                // The epoch is ending, and the next starts afresh.
                return Ok(());
            }
            self.load(worker, &cluster_state, loading).await?;
            let note = |partition| self.note_filled(partition);
            let out_of_room = loader::fill(worker, filling, note).await;
            self.report(|report| {
                report.out_of_room.extend(out_of_room.iter());
                report.is_settled = true;
            });
            Ok::<_, Fatal>(())
        };
        let background = join4(
            worker.sweep(),
            worker.collect_pages(),
            worker.compact(),
            worker.release_free_memory(),
        )
        .map(Ok);
        try_join(settling, background).await.map(drop)
    }

    /// The next ping tells of it, which is soon enough.
    fn note_filled(&self, partition: Partition) {
        let report = &mut self.shared.lock().own.report;
        report.iter_mut().for_each(|report| report.done.insert(partition));
    }

    async fn load(
        &self,
        worker: &Worker,
        cluster_state: &ClusterState,
        partitions: Vec<Partition>,
    ) -> Result<(), Fatal> {
        let (disk, mut by_file) = (self.shared.lock().own.disk, BTreeMap::<_, PartitionSet>::new());
        for partition in partitions {
            let (_, save) = cluster_state
                .files_of(partition)
                .find(|&(holder, _)| holder == disk)
                .expect("a loader has the file");
            by_file.entry(save.to_string()).or_default().insert(partition);
        }
        for (name, wanted) in by_file {
            let path = self.directory.as_ref().expect("it has a file").path().join(name);
            let unreadable = |cause| refusal(&path, cause);
            let reader = snapshot::open(&path).map_err(unreadable)?;
            let loaded = loader::load(worker, reader, wanted).await.map_err(unreadable)?;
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
        let mut local = self.shared.lock();
        let before = local.own.report;
        local.own.report.as_mut().map(change);
        if local.own.report != before {
            self.shared.announce(&mut local);
        }
    }
}

/// Runs `work` until the next event comes, and gives that.
async fn until_event(
    events: &mut UnboundedReceiver<(EpochEvent, Ack)>,
    work: impl Future<Output = Result<(), Fatal>>,
) -> Result<Option<(EpochEvent, Ack)>, Fatal> {
    Ok(match select(pin!(events.recv()), pin!(work)).await {
        Either::Left((event, _)) => event,
        Either::Right((outcome, event)) => {
            outcome?;
            event.await
        }
    })
}
