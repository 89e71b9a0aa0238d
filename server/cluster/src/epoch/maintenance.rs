//! The maintenance thread. Its worker has no clients: it sends joining nodes their index, loads from disk,
//! fills new backups, removes expired keys, frees pages, compacts, and gives free memory back.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{Either, join4, select, try_join};
use locokv_store::{Condition, Partition, Worker};
use tokio::sync::mpsc::UnboundedReceiver;

use super::event::{Ack, EpochEvent};
use super::loader::{self, Loaded};
use crate::config::Config;
use crate::fatal::Fatal;
use crate::local::SharedState;
use crate::state::{ClusterState, PartitionSet};
use crate::status::Report;
use crate::wal::Wal;

const PROGRESS_PAUSE: Duration = Duration::from_secs(2);
/// Replaying the log takes this share of the arena's size beside it, at most. With less it reads the log more often.
const REPLAY_SHARE: usize = 8;
const MIN_REPLAY_BYTES: usize = 16 << 20;

pub(crate) struct Maintenance {
    config: Arc<Config>,
    shared: Arc<SharedState>,
    wal: Option<Arc<Wal>>,
}

impl Maintenance {
    pub fn new(config: Arc<Config>, shared: Arc<SharedState>, wal: Option<Arc<Wal>>) -> Self {
        Self { config, shared, wal }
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
            let note = |filled, is_durable| self.note_filled(filled, is_durable);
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
    fn note_filled(&self, filled: PartitionSet, is_durable: bool) {
        let report = &mut self.shared.lock().own.report;
        report.iter_mut().for_each(|report| report.note_done(filled, is_durable));
    }

    async fn load(
        &self,
        worker: &Worker,
        cluster_state: &ClusterState,
        partitions: Vec<Partition>,
    ) -> Result<(), Fatal> {
        let Some(wal) = self.wal.as_ref().filter(|_| !partitions.is_empty()) else { return Ok(()) };
        let (path, started) = (wal.directory.path().display(), Instant::now());
        let (mut percent, mut logged) = (None, started);
        let show = |loaded: &Loaded| {
            if percent.replace(loaded.percent()) != percent {
                self.shared.lock().own.loaded_percent = percent;
            }
            if logged.elapsed() >= PROGRESS_PAUSE {
                logged = Instant::now();
                tracing::info!(
                    "loading from {path}: {}% read, {} keys so far",
                    loaded.percent(),
                    loaded.keys
                );
            }
        };
        let memory_bytes =
            (self.config.store.arena_bytes as usize / REPLAY_SHARE).max(MIN_REPLAY_BYTES);
        let wanted = (partitions.into_iter().collect(), memory_bytes);
        let (loaded, note) = loader::load(worker, wal, &cluster_state.view, wanted, show).await?;
        tracing::info!(
            "loaded {} keys from {path} in {:.1} s",
            loaded.keys,
            started.elapsed().as_secs_f64()
        );
        if loaded.evicted_keys > 0 {
            tracing::warn!("evicted {} of the stored keys, for lack of room", loaded.evicted_keys);
        }
        self.shared.lock().own.loaded_percent = Some(100);
        self.report(note);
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
