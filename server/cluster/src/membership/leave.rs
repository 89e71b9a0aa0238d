//! Leaving the cluster on purpose.
//!
//! If a majority stays, it gets this node's copies first. If it has no room for them, or no majority
//! stays, writes stop and the cluster is saved. The leader sees to all that: this node only says
//! that it wants to go, and waits until it may.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::config::Config;
use crate::fatal::Fatal;
use crate::journal::Journal;
use crate::local::{LocalState, SharedState};
use crate::status::Intent;

/// After this long, copies that another node has as well are no longer handed over, and a save
/// that fails is not tried again.
const HAND_OVER_TIME: Duration = Duration::from_secs(60);
/// A node that is in a hurry waits this long for any sign of progress.
const STALL_TIMEOUT: Duration = Duration::from_secs(10);
const LOSS: &str = ". Writes since the last completed save may be lost. See the nodes' logs";
const POLL: Duration = Duration::from_millis(5);

pub(super) struct Leaver {
    config: Arc<Config>,
    shared: Arc<SharedState>,
    journal: Arc<Journal>,
}

impl Leaver {
    pub fn new(config: Arc<Config>, shared: Arc<SharedState>, journal: Arc<Journal>) -> Self {
        Self { config, shared, journal }
    }

    pub async fn leave(&self, hurry: impl Future<Output = ()>) -> Result<(), Fatal> {
        self.shared.change_status(|own| own.intent = Intent::HandOver);
        let escalate = async {
            let _ = tokio::time::timeout(HAND_OVER_TIME, hurry).await;
            self.shared.change_status(|own| own.intent = Intent::Hurry);
            std::future::pending().await
        };
        let outcome = tokio::select! {
            outcome = self.await_release() => outcome,
            () = escalate => unreachable!("it never ends"),
        };
        // The others need not wait out a lease, or miss the last cluster state, if they have our
        // final status.
        let (final_revision, since) = (self.shared.lock().own.revision, Instant::now());
        let is_acked = || {
            self.shared
                .lock()
                .peers
                .values()
                .all(|peer| peer.heard().is_none() || peer.acked_revision >= final_revision)
        };
        // Storing the last cluster state removes the snapshot before it.
        let version = self.shared.lock().cluster_state.version;
        let is_stored = || self.journal.stored_version() >= version;
        while !(is_acked() && is_stored()) && since.elapsed() < self.config.lease {
            tokio::time::sleep(POLL).await;
        }
        outcome
    }

    async fn await_release(&self) -> Result<(), Fatal> {
        let (mut majority_heard_at, mut progress) = (Instant::now(), (None, Instant::now()));
        let mut has_warned = false;
        loop {
            {
                let local = self.shared.lock();
                let (cluster_state, view, own) =
                    (&local.cluster_state, &local.cluster_state.view, &local.own);
                if is_released(&local) {
                    return Ok(());
                }
                let halted_since = view.halt.map(|halt| halt.since);
                if halted_since.is_some()
                    && local.heard().any(|(_, status)| status.failed_save >= halted_since)
                {
                    if own.intent == Intent::Hurry {
                        return Err(format!("the last save has failed{LOSS}").into());
                    }
                    if !std::mem::replace(&mut has_warned, true) {
                        tracing::error!(
                            "the last save has failed, and is tried again for up to a minute. Free some disk space, \
                             or send a second signal to stop without it"
                        );
                    }
                }
                if local.heard().count() >= local.majority() {
                    majority_heard_at = Instant::now();
                }
                let is_busy = own.intent != Intent::Hurry
                    || local.heard().any(|(_, status)| status.is_saving);
                let all_answer =
                    view.members().all(|member| local.heard().any(|(node, _)| node == member));
                let stage =
                    Some((view.members().count(), halted_since, cluster_state.last_save_number()));
                if (is_busy && all_answer) || progress.0 != stage {
                    progress = (stage, Instant::now());
                }
                if majority_heard_at.elapsed() > self.config.lease
                    || progress.1.elapsed() > STALL_TIMEOUT.max(3 * self.config.lease)
                {
                    let problem =
                        "no majority could act, so this node has stopped with no hand-over";
                    if self.config.data_dir.is_some() {
                        return Err(format!("{problem} and no save{LOSS}").into());
                    }
                    tracing::warn!("{problem}");
                    return Ok(());
                }
            }
            tokio::time::sleep(POLL).await;
        }
    }
}

fn is_released(local: &LocalState) -> bool {
    let (cluster_state, own) = (&local.cluster_state, &local.own);
    let is_out = own.admitted.is_none()
        && local.running.is_none()
        && own.closed_before >= cluster_state.view.epoch;
    let is_over =
        cluster_state.is_quiesced() && cluster_state.view.halt.is_some_and(|halt| halt.is_final);
    (is_out || is_over) && !cluster_state.view.awaits(local.me, own.incarnation)
}
