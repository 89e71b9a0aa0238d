//! A store that is one of a series. The server starts one for each epoch that this node is in.
//!
//! To end an epoch: every worker [finishes](Worker::finish) its commits, the trackers
//! [meet](Store::meet), and the manager is closed. None of this is needed for safety, since recovery
//! copes with any moment. It only spares clients answers that are in doubt.

use std::io;
use std::sync::Arc;

use loco_core::{Config, Driver, Manager, ThreadId};

use super::charter::EpochConfig;
use super::holdings::NodeState;
use super::node::{self, Node};
use super::placement::Partition;
use super::tracker::GATE_POLL;
use super::{Error, Item, Load, Options, Store, Worker, recovery, slot, tracker};

/// Keeps this node from starting any write or flush, for as long as it lives.
pub struct FreezeGuard(Store);

impl Store {
    /// Makes room in `config` for a series of stores.
    pub fn configure(config: &mut Config, options: &Options) {
        node::configure(config, options, true);
    }

    /// Recovers from the epoch before, together with the other members.
    pub fn recover(
        holdings: &NodeState,
        manager: Manager,
        options: Options,
        charter: EpochConfig,
    ) -> Result<Self, loco_core::Error> {
        recovery::harvest(holdings, &manager);
        let node = Arc::new(Node::join(options, manager, holdings.clone(), Some(charter))?);
        Ok(Self { tracker: Arc::new(tracker::start(node.clone())?), node })
    }

    /// The worker for background work, which serves no client.
    pub fn maintenance_worker(&self) -> Result<(Driver, Worker), loco_core::Error> {
        let driver = self.manager().driver(ThreadId(self.node.options.workers as u8))?;
        let worker = Worker::new(self, driver.thread());
        Ok((driver, worker))
    }

    /// Tells the other members that this node's workers have finished. Gives a test of whether all
    /// that are not lost have said the same, after which none needs our tracker.
    pub fn announce_finished(&self) -> impl FnMut() -> bool + use<> {
        self.tracker.meet()
    }

    /// Ends the epoch here: operations fail, and peers lose their access.
    pub fn close(&self) {
        self.manager().close();
        self.tracker.stop();
    }

    pub fn is_intact(&self) -> bool {
        self.manager().nodes().iter().all(|&node| self.manager().reach(node).is_ok())
    }

    pub fn freeze(&self) -> FreezeGuard {
        self.node.gate.hold();
        FreezeGuard(self.clone())
    }
}

impl FreezeGuard {
    /// Whether this node's writes have all finished. Once that is so on every member, nothing changes.
    pub fn is_drained(&self) -> bool {
        self.0.node.gate.is_drained()
    }

    pub fn store(&self) -> &Store {
        &self.0
    }

    /// Shows `visit` each item of this node's copy of a partition. All members must be still.
    pub fn for_each(
        &self,
        partition: Partition,
        mut visit: impl FnMut(Item<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        let (node, me, mut locations) = (&self.0.node, self.0.manager().node(), Vec::new());
        let rank = node.map.route(partition).rank_of(me).expect("this node has a copy");
        node.holdings.index.for_each(partition, |_, slots| locations.push(slots.column(rank)));
        let damaged = || io::Error::other(Error::Damaged(me));
        for location in locations {
            let location = location.ok_or_else(damaged)?;
            let address = node.address(me, location);
            let copy = node.manager.read(address, location.capacity());
            visit(slot::open(&copy, Load::Value, node.seal, address).ok_or_else(damaged)?)?;
        }
        Ok(())
    }
}

impl Drop for FreezeGuard {
    fn drop(&mut self) {
        self.0.node.gate.release();
    }
}

impl Worker {
    /// Refuses further commits, and waits for those under way.
    pub async fn finish(&self) {
        self.0.is_finishing.set(true);
        self.log().notify();
        while self.0.protocols.get() > 0 {
            self.thread().sleep(GATE_POLL).await;
        }
    }
}
