//! Saving a simulated cluster with the server's own steps, while its clients go on.

use std::collections::BTreeMap;
use std::sync::Arc;

use loco_core::NodeId;
use rand::Rng;

use super::cluster::SimCluster;
use super::disks::CLUSTER;
use crate::rpc::{Step, StepOutput};
use crate::save::{Member, SaveSession, run_steps};
use crate::state::SaveId;

const MAX_ATTEMPTS: usize = 200_000;

struct SimMember<'a> {
    cluster: &'a mut SimCluster,
    node: NodeId,
}

impl SimCluster {
    /// Saves what serves, and gives whether that counts. All members must be up.
    pub fn save(&mut self) -> bool {
        let (cluster_state, mut sessions) = (Arc::new(self.cluster_state.clone()), BTreeMap::new());
        let id =
            SaveId { number: cluster_state.last_save_number() + 1, nonce: self.random.random() };
        let members = self.members();
        let is_frozen = cluster_state.view.halt.is_some()
            || members.iter().any(|node| self.disks[node].is_failing);
        let mut run_on = |node: NodeId, step: &Step| {
            let (store, wal) =
                (self.processes[&node].store.clone().unwrap(), self.disks[&node].wal.clone());
            let mut member = SimMember { cluster: self, node };
            member.pause(0);
            if let Step::Begin { .. } = step {
                let session = SaveSession::begin(
                    store,
                    (CLUSTER, cluster_state.clone()),
                    wal,
                    is_frozen,
                    &mut member,
                )?;
                sessions.insert(node, session);
                return Ok(StepOutput::default());
            }
            sessions.get_mut(&node).unwrap().run(step.clone(), &mut member)
        };
        let run = |step| members.iter().map(|&node| run_on(node, &step)).collect();
        let outcome = run_steps(&cluster_state.view, id, is_frozen, run);
        drop(sessions);
        match outcome {
            Ok(save) => self.commit(self.cluster_state.with_save(save)),
            Err(_) => {
                members
                    .iter()
                    .for_each(|node| self.disks[node].wal.directory.remove(&id.to_string()));
                false
            }
        }
    }
}

impl Member for SimMember<'_> {
    fn pause(&mut self, attempts: usize) -> bool {
        let Self { cluster, .. } = self;
        if attempts > 0 {
            return attempts < MAX_ATTEMPTS && cluster.step();
        }
        if !cluster.are_clients_done() {
            let steps = cluster.random.random_range(0..60);
            cluster.run_for(steps);
        }
        cluster.power.is_on()
    }

    fn add_file(&mut self, save: SaveId, sizes: Vec<u64>) {
        self.cluster.disks.get_mut(&self.node).unwrap().sizes.insert(
            save,
            sizes,
            &self.cluster.cluster_state,
        );
    }
}
