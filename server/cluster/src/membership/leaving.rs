//! Leaving the cluster on purpose.
//!
//! If a majority stays, it gets this node's copies first. If it has no room for them, or no majority
//! stays, writes stop and the cluster is saved. The leader sees to all that: this node only says
//! that it wants to go, and waits until it may.

use std::time::{Duration, Instant};

use super::Membership;
use super::state::State;
use super::status::Intent;
use crate::fatal::Fatal;

/// After this long, copies that another node has as well are no longer handed over, and a save
/// that fails is not tried again.
const HAND_OVER_TIME: Duration = Duration::from_secs(60);
/// A node that is in a hurry waits this long for any sign of progress.
const STANDSTILL: Duration = Duration::from_secs(10);
const LOSS: &str = ". Writes since the last completed save may be lost. See the nodes' logs";
const POLL: Duration = Duration::from_millis(5);

impl Membership {
    /// Returns when this node may exit. `hurry` cuts the hand-over short.
    pub async fn leave(&self, hurry: impl Future<Output = ()>) -> Result<(), Fatal> {
        self.change_status(|own| own.intent = Intent::HandOver);
        let hasten = async {
            let _ = tokio::time::timeout(HAND_OVER_TIME, hurry).await;
            self.change_status(|own| own.intent = Intent::Hurry);
            std::future::pending().await
        };
        let outcome = tokio::select! {
            outcome = self.await_release() => outcome,
            () = hasten => unreachable!("it never ends"),
        };
        // The others need not wait out a lease, or miss the last ledger, if they have had our last word.
        let (last_word, since) = (self.state.lock().own.revision, Instant::now());
        let is_told = || {
            self.state
                .lock()
                .peers
                .values()
                .all(|peer| peer.heard().is_none() || peer.told >= last_word)
        };
        // Storing the last ledger removes the snapshot before it.
        let version = self.state.lock().ledger.version;
        let is_stored = || self.journal.stored_version() >= version;
        while !(is_told() && is_stored()) && since.elapsed() < self.config.lease {
            tokio::time::sleep(POLL).await;
        }
        outcome
    }

    async fn await_release(&self) -> Result<(), Fatal> {
        let (mut in_touch_at, mut progress) = (Instant::now(), (None, Instant::now()));
        let mut has_warned = false;
        loop {
            {
                let state = self.state.lock();
                let (ledger, view, own) = (&state.ledger, &state.ledger.view, &state.own);
                if is_released(&state) {
                    return Ok(());
                }
                let halted_since = view.halt.map(|halt| halt.since);
                if halted_since.is_some()
                    && state.heard().any(|(_, status)| status.failed_save >= halted_since)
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
                if state.heard().count() >= state.majority() {
                    in_touch_at = Instant::now();
                }
                let is_busy = own.intent != Intent::Hurry
                    || state.heard().any(|(_, status)| status.is_saving);
                let all_answer =
                    view.members().all(|member| state.heard().any(|(node, _)| node == member));
                let stage = Some((view.members().count(), halted_since, ledger.last_save_number()));
                if (is_busy && all_answer) || progress.0 != stage {
                    progress = (stage, Instant::now());
                }
                if in_touch_at.elapsed() > self.config.lease
                    || progress.1.elapsed() > STANDSTILL.max(3 * self.config.lease)
                {
                    let problem =
                        "no majority could act, so this node has stopped with no hand-over";
                    if self.directory.is_some() {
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

fn is_released(state: &State) -> bool {
    let (ledger, own) = (&state.ledger, &state.own);
    let is_out =
        own.admitted.is_none() && state.running.is_none() && own.closed_before >= ledger.view.epoch;
    let is_over = ledger.is_at_rest() && ledger.view.halt.is_some_and(|halt| halt.is_final);
    (is_out || is_over) && !ledger.view.awaits(state.me, own.incarnation)
}
