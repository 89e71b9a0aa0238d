//! Starting a commit.

use std::mem::take;
use std::rc::Rc;

use loco_core::objects::{LockGuard, Locker};

use super::allocator::Allocator;
use super::announcer::Announcer;
use super::indexer::Indexer;
use super::mutation::Mutation;
use super::phases::{Atomicity, Commit, Services};
use super::recorder::Recorder;
use super::shipper::Shipper;
use crate::error::Error;
use crate::layout::record::MAX_HEAD_BYTES;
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
        indexer: Rc<Indexer>,
        (recorder, shipper): (Rc<Recorder>, Rc<Shipper>),
        locker: Locker,
        protocols: Rc<Protocols>,
    ) -> Self {
        Self {
            services: Rc::new(Services {
                context,
                announcer,
                allocator,
                indexer,
                recorder,
                shipper,
                locker,
            }),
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
        let is_logged = gate.is_logged();
        let mut commit = Commit::new(
            services,
            gate,
            take(guards).into_small_vec(),
            take(mutations).into_small_vec(),
            atomicity,
            progress,
        );
        if is_logged {
            commit.admit().await?;
        }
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

    #[inline]
    pub fn recorder(&self) -> &Recorder {
        &self.services.recorder
    }

    #[inline]
    pub fn shipper(&self) -> &Shipper {
        &self.services.shipper
    }

    /// How many overwrites of so many bytes each fit in one record that needs no staging.
    pub fn overwrites_a_record(&self, slot_bytes: usize) -> usize {
        (self.services.recorder.log().longest_record() / (slot_bytes + MAX_HEAD_BYTES)).max(1)
    }
}
