//! One node's store: with fixed members for the library, or for one epoch for the server.
//!
//! To end an epoch, every worker [finishes](Worker::finish) its commits, the nodes
//! [tell each other so](Store::announce_finished), and each [closes](Store::close) its store. None of
//! this is needed for safety, since recovery copes with any moment. It only spares clients answers
//! that are in doubt.

use std::sync::Arc;

use loco_core::{Config, Driver, Manager, Peer, ThreadId};

use crate::node::{self, EpochConfig, Node, NodeState};
use crate::options::Options;
use crate::recovery;
use crate::tracker::{self, Tracker};
use crate::worker::Worker;

/// One node's part of the store. Its peers lose the node once this and all its workers are dropped.
#[derive(Clone)]
pub struct Store {
    pub(crate) node: Arc<Node>,
    pub(crate) tracker: Arc<Tracker>,
}

/// Keeps this node from starting any write or flush, for as long as it lives.
pub struct FreezeGuard {
    store: Store,
}

impl Store {
    /// Starts this node and waits until all nodes have. `on_wait` hears which are missing.
    ///
    /// The threads and region size of `config` are set from `options`.
    pub fn open(
        mut config: Config,
        options: Options,
        on_wait: impl FnMut(&[Peer]),
    ) -> Result<Self, loco_core::Error> {
        options.check()?;
        node::configure(&mut config, &options, false);
        let (state, manager) = (NodeState::new(&options), Manager::start(config, on_wait)?);
        Self::start(Node::join(options, manager, state, None)?)
    }

    /// Gives the calling thread one of the node's workers, and the driver that it must keep running.
    pub fn worker(&self, index: usize) -> Result<(Driver, Worker), loco_core::Error> {
        if index >= self.node.options.workers {
            return Err(loco_core::Error::Config(format!("the store has no worker {index}")));
        }
        let (driver, worker) = self.worker_on(ThreadId(index as u8))?;
        // A store with fixed members has no thread for background work.
        if index == 0 && !self.node.is_recoverable() {
            let compactor = worker.clone();
            driver.thread().spawn(async move { compactor.compact().await });
        }
        Ok((driver, worker))
    }

    /// How many keys the cluster holds. Writes that are under way may or may not be counted.
    pub fn key_count(&self) -> u64 {
        self.catch_up();
        self.node.state.index.len()
    }

    fn start(node: Node) -> Result<Self, loco_core::Error> {
        let node = Arc::new(node);
        Ok(Self { tracker: Arc::new(tracker::start(node.clone())?), node })
    }

    fn worker_on(&self, thread: ThreadId) -> Result<(Driver, Worker), loco_core::Error> {
        let driver = self.node.manager.driver(thread)?;
        let worker = Worker::new(&self.node, &self.tracker, driver.thread());
        Ok((driver, worker))
    }
}

#[doc(hidden)]
impl Store {
    /// Makes room in `config` for the stores of successive epochs.
    pub fn configure(config: &mut Config, options: &Options) {
        node::configure(config, options, true);
    }

    /// Starts an epoch: recovers from the one before, together with the other members.
    pub fn recover(
        state: &NodeState,
        manager: Manager,
        options: Options,
        epoch_config: EpochConfig,
    ) -> Result<Self, loco_core::Error> {
        recovery::read_previous_epoch(state, &manager, &options);
        Self::start(Node::join(options, manager, state.clone(), Some(epoch_config))?)
    }

    /// The worker for background work, which serves no client.
    pub fn maintenance_worker(&self) -> Result<(Driver, Worker), loco_core::Error> {
        self.worker_on(ThreadId(self.node.options.workers as u8))
    }

    /// Tells the other members that this node's workers have finished. Gives a test of whether all
    /// that are not lost have said the same, after which none needs our tracker.
    pub fn announce_finished(&self) -> impl FnMut() -> bool + use<> {
        self.tracker.announce_finished()
    }

    /// Ends the epoch here: operations fail, and peers lose their access.
    pub fn close(&self) {
        self.manager().close();
        self.tracker.stop();
    }

    /// Makes the node's counts of keys include every write that has been answered.
    pub fn catch_up(&self) {
        self.node.index_logs.catch_up(self.manager());
    }

    /// A joining node may get its index after its epoch has begun, and serves no key until it has.
    pub fn has_whole_index(&self) -> bool {
        !self.node.gate.lacks_index()
    }

    /// How many partitions this node has yet to get the index of.
    pub fn lacking_partitions(&self) -> usize {
        self.node.transfers.lock().lacking.len()
    }

    /// Whether this node still reaches every member.
    pub fn is_intact(&self) -> bool {
        self.manager().nodes().iter().all(|&node| self.manager().reach(node).is_ok())
    }

    pub fn freeze(&self) -> FreezeGuard {
        self.node.gate.freeze();
        FreezeGuard { store: self.clone() }
    }

    pub fn manager(&self) -> &Manager {
        &self.node.manager
    }
}

impl FreezeGuard {
    /// Whether this node's writes have all finished. Once that is so on every member, nothing changes.
    pub fn is_drained(&self) -> bool {
        self.store.node.gate.is_drained()
    }
}

impl Drop for FreezeGuard {
    fn drop(&mut self) {
        self.store.node.gate.unfreeze();
    }
}

#[test]
fn a_value_that_has_outgrown_its_reader_s_limit_is_not_fetched() {
    use loco_core::NodeId;

    use crate::error::Error;
    use crate::layout::slot::Load;
    use crate::operation::{Entry, Key};
    let options = Options::new(1 << 20);
    let store = Store::open(Config::alone(NodeId(1)), options, |_| {}).unwrap();
    let (mut driver, worker) = store.worker(0).unwrap();
    driver.block_on(async {
        let mut keys = [worker.key(b"k")];
        Key::limit_fetches(&mut keys, 1000);
        let set = |entry: &mut Entry<'_>| entry.set(vec![0; 2000]);
        worker.write(&keys[0], Load::Presence, set).await.unwrap();
        assert_eq!(worker.read(&keys[0], Load::Value).await.err(), Some(Error::Outgrown));
        assert_eq!(worker.write_many(&keys, Load::Value, |_| {}).await, Err(Error::Outgrown));
        worker.prefetch(&mut keys);
        Key::limit_fetches(&mut keys, 0);
        assert_eq!(worker.read(&keys[0], Load::Value).await.unwrap().len(), 2000);
    });
}
