//! Starting a commit.

use std::mem::take;
use std::rc::Rc;

use futures_util::FutureExt;
use loco_core::objects::{LockGuard, Locker};

use super::allocator::Allocator;
use super::announcer::Announcer;
use super::mutation::Mutation;
use super::phases::{Atomicity, Commit, Services};
use super::recorder::Recorder;
use crate::error::Error;
use crate::layout::record::{MAX_HEAD_BYTES, encode_commit};
use crate::node::GATE_POLL;
use crate::operation::{Context, Deadline, GateGuard, List, Progress, Protocols};

pub(crate) struct Committer {
    services: Rc<Services>,
    protocols: Rc<Protocols>,
}

impl Committer {
    pub fn new(
        context: Rc<Context>,
        announcer: Rc<Announcer>,
        allocator: Rc<Allocator>,
        recorder: Rc<Recorder>,
        locker: Locker,
        protocols: Rc<Protocols>,
    ) -> Self {
        Self {
            services: Rc::new(Services { context, announcer, allocator, recorder, locker }),
            protocols,
        }
    }

    /// Takes `mutations` and their locks over, and records, publishes and unlocks. Once that has
    /// started, it goes on even if this is dropped.
    pub async fn run(
        &self,
        gate: GateGuard,
        guards: &mut impl List<LockGuard>,
        mutations: &mut impl List<Mutation>,
        atomicity: Atomicity,
        deadline: &Deadline,
        progress: &Progress,
    ) -> Result<(), Error> {
        let (services, context) = (self.services.clone(), &self.services.context);
        let commit = Commit::new(
            services,
            gate,
            take(guards).into_small_vec(),
            take(mutations).into_small_vec(),
            atomicity,
            progress,
        );
        // While commits outlive their callers, some node is stalled. More would only pile up behind
        // them, with their locks and values, and out of reach of any deadline.
        while self.protocols.has_orphans() && commit.needs_trackers() {
            context.may_commit()?;
            context.thread().sleep(GATE_POLL).await;
        }
        context.may_commit()?;
        deadline.allow_for(0, commit.bytes());
        self.protocols.run(commit.run()).await
    }

    /// Records and publishes a mutation whose copies this CPU reaches itself. The caller unlocks.
    /// Gives `None`, and sends nothing, if it is no plain overwrite or its record would have to wait.
    #[inline]
    pub fn overwrite_at_once(&self, mutation: &mut Mutation) -> Option<()> {
        let Services { context, recorder, .. } = &*self.services;
        let (route, thread) = (mutation.route, context.thread());
        if !mutation.is_overwrite() {
            return None;
        }
        if route.backups().is_empty() {
            mutation.overwrite_primary(context);
            return Some(());
        }
        let record = encode_commit([mutation.redo()]);
        if !recorder.has_room_for(&record, route.nodes()) {
            return None;
        }
        let logged = recorder.record(&record, route.nodes(), None);
        // This CPU's stores land in order, so they need no fence. They have landed unless a node is lost.
        let landed = async || route.nodes().iter().try_for_each(|&node| thread.reach(node));
        if mutation.overwrite(context, landed).now_or_never().expect("nothing waits").is_err() {
            // The lock's release then fails too, which leaves the key to recovery.
            context.node().manager.expel(route.primary());
        }
        if thread.reach(route.primary()).is_ok() {
            recorder.log().finish(logged);
        }
        Some(())
    }

    /// How many overwrites of so many bytes each fit in one record that needs no staging.
    pub fn overwrites_a_record(&self, slot_bytes: usize) -> usize {
        (self.services.recorder.log().longest_record() / (slot_bytes + MAX_HEAD_BYTES)).max(1)
    }
}
