//! Building the parts of this crate, and starting their threads.
//!
//! | thread | runs |
//! |---|---|
//! | `raft` | Raft, the election, the leader, and the count of ticks |
//! | `ping`, one for each peer | gossip and the renewal of leases |
//! | `calls`, and `answer` for each link | the answers to peers' requests |
//! | `epochs` | the end of each epoch's store, and the start of the next |
//! | `maintenance` | loading, filling, sweeping and compacting |
//! | `wal` | writing and syncing the log |
//! | `save`, while there is one | a save in the background |

use std::io;
use std::sync::Arc;

use loco_core::Host;
use locokv_store::{Database, NodeState, Store};
use tokio::runtime::{Builder, Handle};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use super::health::{Health, HealthReporter, NodeHealth, Unready};
use super::leave::Leaver;
use super::rpc_server::RpcServer;
use crate::config::Config;
use crate::data_dir::DataDir;
use crate::election::{Elector, Leader};
use crate::epoch::{EpochEventSender, EpochRunner, Maintenance};
use crate::fatal::{Fatal, FatalSender};
use crate::gossip::Gossiper;
use crate::journal::Journal;
use crate::local::{Gauges, LocalState, SharedState};
use crate::raft::RaftHandle;
use crate::rpc::{Coverage, RpcClient, SaveError};
use crate::save::{SaveCoordinator, SaveParticipant};
use crate::status::Traffic;
use crate::thread::spawn;
use crate::wal::sizes_to_log;

/// This node's membership. Its threads run until the process exits.
pub struct Membership {
    config: Arc<Config>,
    host: Arc<Host>,
    node_state: NodeState,
    directory: Option<Arc<DataDir>>,
    journal: Arc<Journal>,
    runtime: Handle,
    failures: FatalSender,
    shared: Arc<SharedState>,
    gauges: Arc<Gauges>,
    rpc: Arc<RpcClient>,
    gossiper: Arc<Gossiper>,
    raft: Arc<RaftHandle>,
    saves: Arc<SaveCoordinator>,
    rpc_server: Arc<RpcServer>,
    health: HealthReporter,
}

impl Membership {
    /// Checks the node's directory, maps its memory and opens its peer port. The receiver hears of
    /// failures that must end the process.
    pub fn open(config: &Config) -> Result<(Arc<Self>, UnboundedReceiver<Fatal>), Fatal> {
        let claim = |path| DataDir::claim(path, config.store.sync_delay());
        let directory = config.data_dir.as_deref().map(claim).transpose()?.map(Arc::new);
        let node_state = NodeState::new(&config.store);
        let (journal, file_sizes) =
            Journal::open(config, directory.clone(), node_state.wal.clone())?;
        let mut cluster = config.cluster.clone();
        Store::configure(&mut cluster, &config.store);
        let host = Arc::new(Host::open(cluster)?);
        let runtime = Builder::new_current_thread().enable_time().thread_name("raft").build()?;
        let (failures, failed) = FatalSender::channel();
        let (config, journal) = (Arc::new(config.clone()), Arc::new(journal));
        let shared = Arc::new(SharedState::new(LocalState::new(&config, &journal), host.clone()));
        let gauges = Arc::new(Gauges::new(node_state.clone(), journal.clone(), file_sizes));
        let rpc = Arc::new(RpcClient::new(config.clone(), shared.clone(), host.clone()));
        let gossiper = Arc::new(Gossiper::new(
            config.clone(),
            shared.clone(),
            host.clone(),
            journal.clone(),
            gauges.clone(),
            directory.clone(),
            failures.clone(),
        ));
        let raft = Arc::new(RaftHandle::new(
            config.clone(),
            shared.clone(),
            journal.clone(),
            rpc.clone(),
            runtime.handle().clone(),
        ));
        let participant = Arc::new(SaveParticipant::new(
            config.clone(),
            shared.clone(),
            gauges.clone(),
            journal.wal.clone(),
        ));
        let saves = Arc::new(SaveCoordinator::new(
            config.clone(),
            shared.clone(),
            rpc.clone(),
            raft.clone(),
            participant.clone(),
        ));
        let rpc_server = Arc::new(RpcServer::new(
            config.clone(),
            host.clone(),
            rpc.clone(),
            gossiper.clone(),
            raft.clone(),
            saves.clone(),
            participant,
        ));
        let health = HealthReporter::new(
            config.clone(),
            shared.clone(),
            host.clone(),
            node_state.clone(),
            gauges.clone(),
            saves.clone(),
            journal.wal.clone(),
        );
        gauges.measure(&mut shared.lock());
        gauges.refresh(&mut shared.lock());
        let membership = Self {
            config,
            host,
            node_state,
            directory,
            journal,
            runtime: runtime.handle().clone(),
            failures,
            shared,
            gauges,
            rpc,
            gossiper,
            raft,
            saves,
            rpc_server,
            health,
        };
        spawn("raft", move || runtime.block_on(std::future::pending()))?;
        Ok((Arc::new(membership), failed))
    }

    /// Starts taking part. `workers` reach the threads that have the store's workers.
    pub fn start(&self, mut workers: Vec<EpochEventSender>) -> io::Result<()> {
        self.start_wal()?;
        workers.push(self.start_maintenance()?);
        self.start_epochs(workers)?;
        let rpc_server = self.rpc_server.clone();
        spawn("calls", move || rpc_server.keep_answering())?;
        for peer in self.shared.lock().peers.keys().copied() {
            let gossiper = self.gossiper.clone();
            spawn("ping", move || gossiper.keep_pinging(peer))?;
        }
        self.start_election();
        Ok(())
    }

    /// Returns when this node may exit. `hurry` cuts the hand-over short.
    pub async fn leave(&self, hurry: impl Future<Output = ()>) -> Result<(), Fatal> {
        Leaver::new(self.config.clone(), self.shared.clone(), self.journal.clone())
            .leave(hurry)
            .await
    }

    /// Has the process ended with this error.
    pub fn fail(&self, failure: Fatal) {
        self.failures.send(failure);
    }

    /// Has `handler` called with each notice from a peer.
    pub fn on_notice(&self, handler: impl Fn(Vec<u8>) + Send + Sync + 'static) {
        self.rpc_server.on_notice(handler);
    }

    /// Gives some bytes to each peer that answers, and waits until it has handled them.
    pub fn notify_peers(&self, bytes: Vec<u8>) {
        self.rpc.notify_peers(bytes);
    }

    /// Fails if no save could succeed, whatever else happens.
    pub fn check_savable(&self) -> Result<(), SaveError> {
        self.saves.check_savable()
    }

    /// Has the leader save the cluster, after any save that is under way, and waits for that.
    pub fn save(&self, coverage: Coverage) -> Result<(), SaveError> {
        self.saves.save(coverage)
    }

    pub fn save_in_background(&self, coverage: Coverage) {
        self.saves.save_in_background(coverage);
    }

    /// Has `gauge` asked before each ping, so that any node can show all nodes' traffic.
    pub fn set_traffic_gauge(&self, gauge: impl Fn() -> Traffic + Send + Sync + 'static) {
        self.gauges.set_traffic(gauge);
    }

    pub fn node_state(&self) -> &NodeState {
        &self.node_state
    }

    pub fn health(&self) -> Health {
        self.health.health()
    }

    /// Every node of the cluster, as of its last ping.
    pub fn nodes_health(&self) -> Vec<NodeHealth> {
        self.health.nodes_health()
    }

    /// How many backups every partition has.
    pub fn backups(&self) -> usize {
        self.health.backups()
    }

    pub fn readiness(&self) -> Result<(), Unready> {
        self.health.readiness()
    }

    pub fn keyspace_size(&self, database: Database) -> (u64, u64, u64) {
        self.node_state.keyspace_size(database)
    }

    fn start_wal(&self) -> io::Result<()> {
        let Some(wal) = self.journal.wal.clone() else { return Ok(()) };
        let (shared, node_state) = (self.shared.clone(), self.node_state.clone());
        let sizes = move || {
            let local = shared.lock();
            sizes_to_log(&local.cluster_state.view, &node_state, &local.own.sizes.saved)
        };
        let node_state = self.node_state.clone();
        spawn("wal", move || wal.run(&node_state, sizes))
    }

    fn start_maintenance(&self) -> io::Result<EpochEventSender> {
        let ((sender, events), failures) = (unbounded_channel(), self.failures.clone());
        let maintenance =
            Maintenance::new(self.config.clone(), self.shared.clone(), self.journal.wal.clone());
        spawn("maintenance", move || {
            maintenance.run(events).unwrap_or_else(|failure| failures.send(failure))
        })?;
        Ok(sender)
    }

    fn start_epochs(&self, workers: Vec<EpochEventSender>) -> io::Result<()> {
        let runner = EpochRunner::new(
            self.config.clone(),
            self.shared.clone(),
            self.host.clone(),
            self.node_state.clone(),
            self.directory.clone(),
            self.failures.clone(),
            workers,
        );
        spawn("epochs", move || runner.run())
    }

    fn start_election(&self) {
        let leader = Leader::new(
            self.config.clone(),
            self.shared.clone(),
            self.gauges.clone(),
            self.raft.clone(),
            self.saves.clone(),
        );
        let elector = Elector::new(
            self.config.clone(),
            self.shared.clone(),
            self.journal.clone(),
            self.raft.clone(),
            self.directory.clone(),
            leader,
        );
        let (gossiper, failures) = (self.gossiper.clone(), self.failures.clone());
        self.runtime.spawn(async move {
            let outcome = tokio::try_join!(elector.run(), gossiper.keep_time());
            failures.send(outcome.expect_err("they end only by failing"));
        });
    }
}
