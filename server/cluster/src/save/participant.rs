//! A live node's part in a save.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use locokv_store::Epoch;
use parking_lot::Mutex;

use super::session::{Member, SaveSession};
use crate::config::Config;
use crate::local::{Gauges, SharedState};
use crate::rpc::{SaveError, Step, StepOutput, StepResult};
use crate::snapshot;
use crate::state::{ClusterState, SaveId};
use crate::wal::Wal;

const POLL: Duration = Duration::from_micros(200);
/// A slot that is being written is nearly always at rest a moment later.
const HASTY_ATTEMPTS: usize = 3;
/// A wait that holds no write may take so many timeouts, since a disk may be slow.
const PATIENCE: u32 = 20;

pub(crate) struct SaveParticipant {
    config: Arc<Config>,
    shared: Arc<SharedState>,
    gauges: Arc<Gauges>,
    wal: Option<Arc<Wal>>,
    /// The epoch of the last session, while that lives. Two leaders' saves must not share a log.
    busy: Mutex<Weak<Epoch>>,
    last_pause_us: AtomicU64,
}

/// What a member keeps between the steps of one save.
pub(crate) struct OpenSave {
    session: SaveSession,
    began: Instant,
    epoch: Arc<Epoch>,
}

struct LiveMember<'a> {
    participant: &'a SaveParticipant,
    epoch: Epoch,
    patience: Duration,
    waiting_since: Instant,
}

impl SaveParticipant {
    pub fn new(
        config: Arc<Config>,
        shared: Arc<SharedState>,
        gauges: Arc<Gauges>,
        wal: Option<Arc<Wal>>,
    ) -> Self {
        Self {
            config,
            shared,
            gauges,
            wal,
            busy: Mutex::default(),
            last_pause_us: AtomicU64::new(0),
        }
    }

    /// How long the last save held writes.
    pub fn last_pause_us(&self) -> u64 {
        self.last_pause_us.load(Relaxed)
    }

    pub fn run(&self, open: &mut Option<OpenSave>, step: Step) -> StepResult {
        let (node, mut output) = (self.config.cluster.node, StepOutput::default());
        let wal = self.wal.as_ref().ok_or_else(|| SaveError::lacks_data_dir(node))?;
        match step {
            Step::ListOrphans(cluster_state) => {
                output.orphans = self.list_orphans(wal, &cluster_state)
            }
            Step::Begin { epoch, is_frozen } => *open = Some(self.begin(wal, epoch, is_frozen)?),
            Step::Discard(saves) => {
                *open = None;
                for save in saves {
                    wal.directory.remove(&save.to_string());
                    wal.note_discarded(save);
                    self.gauges.remove_file(save);
                }
            }
            step => {
                let OpenSave { session, began, epoch } =
                    open.as_mut().ok_or_else(|| SaveError::disturbed(node))?;
                match step {
                    Step::Write(save, _) => self.gauges.note_save_attempt(save),
                    Step::Release if session.is_frozen() => {
                        self.last_pause_us.store(began.elapsed().as_micros() as u64, Relaxed)
                    }
                    Step::Release => self.last_pause_us.store(0, Relaxed),
                    _ => {}
                }
                let is_last = matches!(step, Step::Sync);
                let outcome = session.run(step, &mut self.member(**epoch, session.is_frozen()));
                open.take_if(|_| is_last);
                output = outcome?;
            }
        }
        Ok(output)
    }

    fn list_orphans(&self, wal: &Wal, cluster_state: &ClusterState) -> Vec<SaveId> {
        let deadline = Instant::now() + self.config.lease;
        loop {
            let (old, orphans): (Vec<_>, _) =
                snapshot::unlisted(&*wal.directory, wal.disk, cluster_state)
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

    fn begin(&self, wal: &Arc<Wal>, epoch: Epoch, is_frozen: bool) -> Result<OpenSave, SaveError> {
        let (disturbed, deadline) = (
            SaveError::disturbed(self.config.cluster.node),
            Instant::now() + self.config.store.timeout,
        );
        let (store, cluster, epoch) = loop {
            let (local, mut busy) = (self.shared.lock(), self.busy.lock());
            match &local.running {
                _ if local.cluster_state.view.epoch > epoch || Instant::now() >= deadline => {
                    return Err(disturbed);
                }
                Some((running, store))
                    if *running == epoch && busy.upgrade().is_none_or(|other| *other < epoch) =>
                {
                    let (group, epoch) =
                        (local.own.group.expect("a member has a group"), Arc::new(epoch));
                    *busy = Arc::downgrade(&epoch);
                    break (store.clone(), (group.cluster, local.cluster_state.clone()), epoch);
                }
                _ => drop((local, busy)),
            }
            std::thread::sleep(POLL);
        };
        let began = Instant::now();
        let session = SaveSession::begin(
            store,
            cluster,
            wal.clone(),
            is_frozen,
            &mut self.member(*epoch, is_frozen),
        )?;
        Ok(OpenSave { session, began, epoch })
    }

    fn member(&self, epoch: Epoch, is_frozen: bool) -> LiveMember<'_> {
        let patience = self.config.store.timeout * if is_frozen { 1 } else { PATIENCE };
        LiveMember { participant: self, epoch, patience, waiting_since: Instant::now() }
    }
}

impl Member for LiveMember<'_> {
    fn pause(&mut self, attempts: usize) -> bool {
        match attempts {
            0..HASTY_ATTEMPTS => return true,
            HASTY_ATTEMPTS => self.waiting_since = Instant::now(),
            _ => {}
        }
        std::thread::sleep(POLL);
        // A write may be waiting for a member that has stalled.
        let local = self.participant.shared.lock();
        let view = &local.cluster_state.view;
        view.epoch == self.epoch
            && view.members().all(|member| local.heard().any(|(node, _)| node == member))
            && self.waiting_since.elapsed() < self.patience
    }

    fn add_file(&mut self, save: SaveId, sizes: Vec<u64>) {
        self.participant.gauges.add_file(
            save,
            sizes,
            &self.participant.shared.lock().cluster_state,
        );
    }
}
