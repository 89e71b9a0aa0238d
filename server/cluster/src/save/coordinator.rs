//! Asking the leader for a save, and taking all members through its steps when this node leads.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use loco_core::{Link, NodeId};
use parking_lot::Mutex;

use super::participant::{OpenSave, SaveParticipant};
use super::steps::run_steps;
use crate::config::Config;
use crate::local::SharedState;
use crate::raft::RaftHandle;
use crate::rpc::{Coverage, Request, RpcClient, SaveError, Step, StepOutput, StepResult};
use crate::state::{ClusterState, Save, SaveId};
use crate::thread::spawn;

const ATTEMPTS: usize = 3;
const CHANGED: &str = "the cluster changed meanwhile";

pub(crate) struct SaveCoordinator {
    config: Arc<Config>,
    shared: Arc<SharedState>,
    rpc: Arc<RpcClient>,
    raft: Arc<RaftHandle>,
    participant: Arc<SaveParticipant>,
    /// Held while this node leads a save.
    leading: Mutex<()>,
    /// How many saves this node is waiting for. Relaxed: a stale count only delays a save or adds one.
    pending: AtomicUsize,
}

/// How the leader reaches a member.
enum Endpoint {
    Own(Box<Option<OpenSave>>),
    Peer(NodeId, Link),
}

impl SaveCoordinator {
    pub fn new(
        config: Arc<Config>,
        shared: Arc<SharedState>,
        rpc: Arc<RpcClient>,
        raft: Arc<RaftHandle>,
        participant: Arc<SaveParticipant>,
    ) -> Self {
        Self {
            config,
            shared,
            rpc,
            raft,
            participant,
            leading: Mutex::default(),
            pending: AtomicUsize::new(0),
        }
    }

    /// Whether this node is waiting for a save.
    pub fn is_pending(&self) -> bool {
        self.pending.load(Relaxed) > 0
    }

    /// How long the last save held writes on this node.
    pub fn last_pause_us(&self) -> u64 {
        self.participant.last_pause_us()
    }

    /// Fails if no save could succeed, whatever else happens.
    pub fn check_savable(&self) -> Result<(), SaveError> {
        match self.shared.lock().cluster_state.view.lacking_data_dir() {
            Some(node) => Err(SaveError::lacks_data_dir(node)),
            None => Ok(()),
        }
    }

    /// Has the leader save the cluster, after any save that is under way, and waits for that.
    pub fn save(&self, coverage: Coverage) -> Result<(), SaveError> {
        self.pending.fetch_add(1, Relaxed);
        let mut outcome = self.check_savable().and_then(|()| self.ask_for_save(coverage));
        // Long enough for an election, if the leader has just gone.
        let (retry_time, started) = (2 * self.config.lease, Instant::now());
        for attempts in 1.. {
            let may_repeat = attempts < ATTEMPTS || started.elapsed() < retry_time;
            if !may_repeat || !matches!(outcome, Err(SaveError::Interrupted(_))) {
                break;
            }
            std::thread::sleep(2 * self.config.tick());
            outcome = self.ask_for_save(coverage);
        }
        self.pending.fetch_sub(1, Relaxed);
        outcome
    }

    pub fn save_in_background(self: &Arc<Self>, coverage: Coverage) {
        // Counted from now, so that INFO shows it to whoever asked.
        self.pending.fetch_add(1, Relaxed);
        let coordinator = self.clone();
        let saving = spawn("save", move || {
            if let Err(error) = coordinator.save(coverage) {
                tracing::error!("a save has failed: {error}");
            }
            coordinator.pending.fetch_sub(1, Relaxed);
        });
        if let Err(cause) = saving {
            tracing::error!("cannot start a save: {cause}");
            self.pending.fetch_sub(1, Relaxed);
        }
    }

    fn ask_for_save(&self, coverage: Coverage) -> Result<(), SaveError> {
        let leader = self.shared.lock().leader();
        match leader
            .ok_or_else(|| SaveError::Interrupted(locokv_store::Error::NotServing.to_string()))?
        {
            leader if leader == self.config.cluster.node => self.lead_save(coverage),
            leader => {
                let asked = self
                    .rpc
                    .call(leader)
                    .and_then(|mut link| self.rpc.ask(leader, &mut link, &Request::Save(coverage)));
                let cluster_state: Arc<ClusterState> =
                    asked.map_err(|cause| lost(leader, cause)).flatten()?;
                // So that LASTSAVE here has moved by the time that SAVE is answered.
                self.shared.learn(cluster_state);
                Ok(())
            }
        }
    }

    pub fn answer_save(&self, coverage: Coverage) -> Result<Arc<ClusterState>, SaveError> {
        self.lead_save(coverage).map(|()| self.shared.lock().cluster_state.clone())
    }

    fn lead_save(&self, coverage: Coverage) -> Result<(), SaveError> {
        let _one_at_a_time = self.leading.lock();
        let cluster_state = self.shared.change_status(|own| own.is_saving = true);
        let outcome = self.make_save(&cluster_state, coverage);
        self.shared.change_status(|own| {
            own.is_saving = false;
            if let Err(SaveError::Failed(_)) = outcome {
                own.failed_save = Some(cluster_state.view.epoch);
            }
        });
        outcome
    }

    fn make_save(
        &self,
        cluster_state: &Arc<ClusterState>,
        coverage: Coverage,
    ) -> Result<(), SaveError> {
        if coverage == Coverage::Everything {
            cluster_state
                .view
                .worst_condition()
                .check()
                .map_err(|error| SaveError::Unavailable(error.to_string()))?;
        }
        let connect = |node| match node == self.config.cluster.node {
            true => Ok(Endpoint::Own(Box::default())),
            false => self
                .rpc
                .call(node)
                .map(|link| Endpoint::Peer(node, link))
                .map_err(|cause| lost(node, cause)),
        };
        let mut members =
            cluster_state.view.members().map(connect).collect::<Result<Vec<_>, _>>()?;
        let cluster_state = self.discard_orphans(&mut members, cluster_state)?;
        let id = SaveId { number: cluster_state.last_save_number() + 1, nonce: rand::random() };
        let is_failing = self.shared.lock().heard().any(|(_, status)| status.wal.is_failing);
        let is_frozen = is_failing || cluster_state.view.halt.is_some();
        let recorded = run_steps(&cluster_state.view, id, is_frozen, |step| {
            self.run_on_each(&mut members, step)
        })
        .and_then(|save| self.record(&cluster_state, save));
        match recorded {
            Ok(true) => {
                tracing::info!("the cluster is saved, as {id}");
                Ok(())
            }
            // Its files stay, since it may count.
            Ok(false) => Err(SaveError::Interrupted("the other nodes did not confirm it".into())),
            Err(error) => {
                // A file that stays is never loaded, and goes with the next save.
                let _ = self.run_on_all(&mut members, Step::Discard(vec![id]));
                Err(error)
            }
        }
    }

    /// Has the files of earlier attempts removed, and gives the cluster state that this save starts
    /// from.
    fn discard_orphans(
        &self,
        members: &mut [Endpoint],
        cluster_state: &Arc<ClusterState>,
    ) -> Result<Arc<ClusterState>, SaveError> {
        let listings = self.run_on_all(members, Step::ListOrphans(cluster_state.clone()))?;
        let orphans: Vec<_> = listings.into_iter().flat_map(|output| output.orphans).collect();
        if orphans.is_empty() {
            return Ok(cluster_state.clone());
        }
        // It takes effect only on top of `cluster_state`, which does not name them. Their leader
        // may still be about to record them, and now cannot.
        let fenced = cluster_state.with_save_fence();
        if self.raft.propose_blocking(fenced.clone()) != Some(true) {
            return Err(SaveError::Interrupted(CHANGED.into()));
        }
        self.run_on_all(members, Step::Discard(orphans))?;
        Ok(Arc::new(fenced))
    }

    /// Gives false if it is not known whether the save is in the cluster state.
    fn record(&self, cut_in: &ClusterState, save: Save) -> Result<bool, SaveError> {
        for _ in 0..ATTEMPTS {
            let cluster_state = self.shared.lock().cluster_state.clone();
            // A cut must never replace a later one. In another view, its copies may have been dropped or loaded anew.
            if cluster_state.last_save_number() + 1 != save.id.number
                || cluster_state.view.epoch != save.epoch
                || cluster_state.save_fence != cut_in.save_fence
            {
                break;
            }
            match self.raft.propose_blocking(cluster_state.with_save(save.clone())) {
                Some(false) => {}
                known => return Ok(known.is_some()),
            }
        }
        Err(SaveError::Interrupted(CHANGED.into()))
    }

    fn run_on_all(
        &self,
        members: &mut [Endpoint],
        step: Step,
    ) -> Result<Vec<StepOutput>, SaveError> {
        self.run_on_each(members, step).into_iter().collect()
    }

    fn run_on_each(&self, members: &mut [Endpoint], step: Step) -> Vec<StepResult> {
        let run = |member: &mut Endpoint| match member {
            Endpoint::Own(session) => self.participant.run(session, step.clone()),
            Endpoint::Peer(node, link) => self
                .rpc
                .ask(*node, link, &Request::Step(step.clone()))
                .map_err(|cause| lost(*node, cause))
                .flatten(),
        };
        std::thread::scope(|scope| {
            let running: Vec<_> =
                members.iter_mut().map(|member| scope.spawn(|| run(member))).collect();
            running
                .into_iter()
                .map(|thread| thread.join().expect("a step does not panic"))
                .collect()
        })
    }
}

fn lost(node: NodeId, cause: io::Error) -> SaveError {
    SaveError::Interrupted(format!("node {node} is unreachable: {cause}"))
}
