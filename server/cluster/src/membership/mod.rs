//! Which nodes are members, and what follows from that: leases, epochs, copies and saves. None of
//! it is on the data path.
//!
//! | module | job |
//! |---|---|
//! | `ledger`, `raft` | what the cluster agrees on, and how |
//! | `status`, `state`, `gossip`, `calls`, `leases` | what each node hears from the others, and grants them |
//! | `council`, `leader`, `connectivity` | elections, and gathering the evidence for a change |
//! | `plan` | the next view, as a function of that evidence |
//! | `epochs`, `keeper`, `loader` | carrying a view out on this node |
//! | `saves`, `save_steps`, `snapshots` | taking a cut, and keeping its files |
//! | `leaving`, `health` | stopping, and showing all this |

mod calls;
mod connectivity;
mod council;
mod epochs;
mod gossip;
mod health;
mod keeper;
mod leader;
mod leases;
mod leaving;
pub(crate) mod ledger;
pub(crate) mod loader;
pub(crate) mod plan;
mod raft;
pub(crate) mod save_steps;
pub(crate) mod saves;
pub(crate) mod snapshots;
mod state;
pub(crate) mod status;

use std::io;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use loco_core::{FabricKind, Host};
use parking_lot::{Condvar, Mutex};
use tokio::runtime::{Builder, Handle};
use tokio::sync::Notify;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use crate::config::Config;
use crate::data_dir::DataDir;
use crate::fatal::Fatal;
use crate::snapshot::SaveId;
#[cfg(any(test, fuzzing))]
pub(crate) use calls::reencode;
use epochs::Epochs;
pub use epochs::{Ack, EpochEvent, EpochEventSender};
pub use health::{Health, NodeHealth, Unready};
use ledger::{GroupId, Incarnation, Ledger};
use locokv_store::{Epoch, Lease, NodeState, Store, lease_clock};
use raft::{Journal, Raft};
pub use save_steps::SaveError;
pub use saves::Coverage;
use snapshots::FileSizes;
use state::{Peer, State, TICKS_A_LEASE};
pub use status::Traffic;
use status::{Intent, RaftStatus, Status};

/// This node's membership. Its threads run until the process exits.
pub struct Membership {
    config: Config,
    host: Host,
    holdings: NodeState,
    directory: Option<Arc<DataDir>>,
    journal: Journal,
    file_sizes: Mutex<FileSizes>,
    raft: Mutex<Option<(GroupId, Raft)>>,
    runtime: Handle,
    state: Mutex<State>,
    /// This node's status or its ledger has changed.
    news: Condvar,
    /// The council may have something to decide.
    agenda: Notify,
    failures: UnboundedSender<Fatal>,
    on_notice: OnceLock<Box<dyn Fn(Vec<u8>) + Send + Sync>>,

    traffic: OnceLock<Box<dyn Fn() -> Traffic + Send + Sync>>,
    leading_save: Mutex<()>,
    /// How many saves this node is waiting for. Relaxed: a stale count only delays a save or adds one.
    saves_asked: AtomicUsize,
    save_pause_us: AtomicU64,
    /// The count of changes at the last save that counts, and at the last attempt.
    changes_saved: Mutex<(u64, Option<(SaveId, u64)>)>,
}

impl Membership {
    /// Checks the node's directory, maps its memory and opens its peer port. The receiver hears of
    /// failures that must end the process.
    pub fn open(config: &Config) -> Result<(Arc<Self>, UnboundedReceiver<Fatal>), Fatal> {
        let directory = config.data_dir.as_deref().map(DataDir::claim).transpose()?.map(Arc::new);
        let (journal, file_sizes) = Journal::open(config, directory.clone())?;
        let mut cluster = config.cluster.clone();
        Store::configure(&mut cluster, &config.store);
        let host = Host::open(cluster)?;
        let runtime = Builder::new_current_thread().enable_time().thread_name("raft").build()?;
        let (failures, failed) = unbounded_channel();
        let membership = Arc::new(Self {
            config: config.clone(),
            holdings: NodeState::new(&config.store),
            state: Mutex::new(first_state(config, &journal)),
            file_sizes: Mutex::new(file_sizes),
            raft: Mutex::default(),
            runtime: runtime.handle().clone(),
            news: Condvar::new(),
            agenda: Notify::new(),
            leading_save: Mutex::default(),
            saves_asked: AtomicUsize::new(0),
            save_pause_us: AtomicU64::new(0),
            changes_saved: Mutex::default(),
            on_notice: OnceLock::new(),
            traffic: OnceLock::new(),
            host,
            directory,
            journal,
            failures,
        });
        membership.measure(&mut membership.state.lock());
        spawn("council", move || runtime.block_on(std::future::pending()))?;
        Ok((membership, failed))
    }

    /// Starts taking part. `crew` are the threads that have the store's workers.
    pub fn start(self: &Arc<Self>, mut crew: Vec<EpochEventSender>) -> io::Result<()> {
        let (keeper, orders) = unbounded_channel();
        crew.push(keeper);
        let run = |name, body: Box<dyn FnOnce(Arc<Self>) + Send>| {
            let membership = self.clone();
            spawn(name, move || body(membership))
        };
        run(
            "keeper",
            Box::new(|own| {
                keeper::keep(own.clone(), orders).unwrap_or_else(|failure| own.fail(failure))
            }),
        )?;
        run("epochs", Box::new(|membership| Epochs::new(membership, crew).follow()))?;
        run("calls", Box::new(Self::keep_answering))?;
        for peer in self.state.lock().peers.keys().copied() {
            run("ping", Box::new(move |own| own.keep_pinging(peer)))?;
        }
        let own = self.clone();
        self.runtime.spawn(async move {
            let outcome =
                tokio::try_join!(council::run(own.clone()), council::keep_time(own.clone()));
            own.fail(outcome.expect_err("they end only by failing"));
        });
        Ok(())
    }

    pub fn fail(&self, failure: Fatal) {
        // Nobody listens once the process is ending.
        drop(self.failures.send(failure));
    }

    fn tick(&self) -> Duration {
        self.config.lease / TICKS_A_LEASE
    }

    /// Has the peers told of this node's status at once, and the council look at it.
    fn announce(&self, state: &mut State) {
        state.own.revision += 1;
        self.news.notify_all();
        self.agenda.notify_one();
    }

    /// Gives the ledger as of the change.
    fn change_status(&self, change: impl FnOnce(&mut Status)) -> Arc<Ledger> {
        let mut state = self.state.lock();
        change(&mut state.own);
        self.announce(&mut state);
        state.ledger.clone()
    }

    fn learn(&self, ledger: Arc<Ledger>) {
        self.learn_locked(&mut self.state.lock(), ledger);
    }

    fn learn_locked(&self, state: &mut State, ledger: Arc<Ledger>) {
        if state.learn(ledger) {
            if let Some(epoch) = state.forming.filter(|&epoch| epoch < state.ledger.view.epoch) {
                self.host.give_up(epoch.0);
            }
            self.announce(state);
        }
    }
}

fn first_state(config: &Config, journal: &Journal) -> State {
    let (me, is_irrevocable) = (config.cluster.node, config.cluster.fabric == FabricKind::Shm);
    let (disk, group, ledger) =
        journal.read(|stored| (stored.disk, stored.group.clone(), stored.ledger.clone()));
    let others = config.cluster.nodes().into_iter().filter(|&node| node != me);
    State {
        me,
        own: Status {
            incarnation: Incarnation(rand::random()),
            sequence: 0,
            revision: 0,
            disk,
            has_data_dir: config.data_dir.is_some(),
            arena_bytes: config.store.arena_bytes,
            used_bytes: 0,
            sizes: Arc::default(),
            stored_version: journal.stored_version(),
            traffic: Traffic::default(),
            unsaved_changes: 0,
            hears: Vec::new(),
            group: group.as_ref().map(|group| group.id),
            raft: RaftStatus::default(),
            version: ledger.version,
            admitted: None,
            closed_before: Epoch(0),
            report: None,
            intent: Intent::Stay,
            is_saving: false,
            failed_save: None,
        },
        peers: others.map(|node| (node, Peer::new(lease_clock() + config.lease))).collect(),
        group,
        offered: None,
        ledger,
        lease: Arc::new(Lease::new(is_irrevocable)),
        lease_time: config.lease,
        is_irrevocable,
        forming: None,
        running: None,
        has_served: false,
        resignation: None,
    }
}

fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> io::Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(body).map(drop)
}
