//! What the sessions of a node, and those of one worker thread, have in common.

use std::cell::{Cell, RefCell};
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use locokv_lua::{Engine, Scripts};
use locokv_store::{Listener, NodeState};
use tokio::sync::Notify;

use super::epoch::CurrentEpoch;
use super::node::Node;
use crate::config::{LiveSettings, Setting, Settings};
use crate::memory::{Budget, ClientMemory, CommitCost};
use crate::messages::{Deliverer, Kind, Registry};
use crate::refusal::Refusal;
use crate::stats::{CommandCounts, LastUse, SlowLog, WorkerCounts};

const IDLE_ENGINES: usize = 2;

/// The commands' state that all of a node's threads share.
pub struct NodeContext {
    pub counts: CommandCounts,
    pub scripts: Arc<Scripts>,
    pub live: LiveSettings,
    /// False during the node's first load. Tools take an answer to PING for readiness.
    pub has_started: AtomicBool,
    pub(crate) settings: Settings,
    pub(crate) slow_log: SlowLog,
    pub(crate) commit_cost: CommitCost,
    client_memory: Arc<ClientMemory>,
}

/// The commands' state that belongs to one worker thread.
pub struct WorkerContext {
    pub(super) shared: Arc<NodeContext>,
    pub(super) node: Box<dyn Node>,
    pub(super) epoch: Rc<CurrentEpoch>,
    pub(super) budget: Rc<Budget>,
    pub(super) listener: Rc<Listener>,
    pub(super) registry: Registry,
    pub(super) last_use: LastUse,
    /// How many clients are blocked or subscribed.
    pub(super) waiting_clients: Cell<usize>,
    pub(super) has_waiting_clients: Notify,
    index: usize,
    /// A script that waits for pages keeps its interpreter meanwhile, so there may be several.
    idle_engines: RefCell<Vec<(Engine, Duration)>>,
}

/// Counts a client as blocked or subscribed.
pub(crate) struct WaitingClient {
    context: Rc<WorkerContext>,
    gauge: Option<fn(&WorkerCounts) -> &AtomicU64>,
}

/// A Lua interpreter that no other script is using.
pub(crate) struct EngineGuard<'a> {
    /// With its limit on a script's time.
    engine: Option<(Engine, Duration)>,
    context: &'a WorkerContext,
}

impl NodeContext {
    /// `names` are those of the command table, in its order.
    pub fn new(
        settings: Settings,
        live: LiveSettings,
        commit_cost: CommitCost,
        names: Vec<&'static str>,
    ) -> Self {
        Self {
            counts: CommandCounts::new(names, settings.workers),
            scripts: Arc::new(Scripts::new(settings.client_bytes)),
            live,
            has_started: AtomicBool::new(false),
            settings,
            slow_log: SlowLog::default(),
            commit_cost,
            client_memory: Arc::new(ClientMemory::new(settings.client_bytes, settings.workers)),
        }
    }

    /// The memory that is reserved for clients.
    pub fn client_bytes(&self) -> usize {
        self.client_memory.used()
    }
}

impl WorkerContext {
    pub fn new(
        shared: Arc<NodeContext>,
        node: Box<dyn Node>,
        store: &NodeState,
        index: usize,
    ) -> Self {
        let (budget, listener) = (Budget::new(shared.client_memory.clone()), Listener::new(store));
        Self {
            epoch: Rc::new(CurrentEpoch::new(shared.settings.timeout)),
            registry: Registry::new(listener.clone(), budget.clone()),
            budget,
            listener,
            last_use: LastUse::new(),
            waiting_clients: Cell::new(0),
            has_waiting_clients: Notify::new(),
            shared,
            node,
            index,
            idle_engines: RefCell::default(),
        }
    }

    pub fn epoch(&self) -> Rc<CurrentEpoch> {
        self.epoch.clone()
    }

    #[inline]
    pub(super) fn counts(&self) -> &WorkerCounts {
        self.shared.counts.of_worker(self.index)
    }

    pub(super) fn engine(&self) -> Result<EngineGuard<'_>, Refusal> {
        let Settings { client_bytes, workers, .. } = self.shared.settings;
        let time = Duration::from_millis(self.shared.live.get(Setting::ScriptMs) as u64);
        let start = || Engine::new(self.shared.scripts.clone(), time, client_bytes / workers);
        let idle = self.idle_engines.borrow_mut().pop().filter(|(_, its_time)| *its_time == time);
        let engine = idle.map_or_else(start, |(engine, _)| Ok(engine))?;
        Ok(EngineGuard { engine: Some((engine, time)), context: self })
    }

    pub(super) fn deliverer(&self) -> Deliverer<'_> {
        self.registry.deliverer(&self.shared.live, &self.counts().disconnected_subscribers)
    }

    pub(super) fn count_channels(&self) {
        let kinds = [Kind::Channel, Kind::Pattern, Kind::ShardChannel];
        for (gauge, kind) in self.counts().subscribed_names.iter().zip(kinds) {
            gauge.store(self.registry.name_count(kind) as u64, Relaxed);
        }
    }
}

impl WaitingClient {
    pub(super) fn new(context: &Rc<WorkerContext>) -> Self {
        if context.waiting_clients.replace(context.waiting_clients.get() + 1) == 0 {
            context.has_waiting_clients.notify_one();
        }
        Self { context: context.clone(), gauge: None }
    }

    pub(super) fn subscribed(context: &Rc<WorkerContext>) -> Self {
        let mut client = Self::new(context);
        client.count_in(|counts| &counts.subscribed_clients);
        client
    }

    pub fn count_as_blocked(&mut self) {
        self.count_in(|counts| &counts.blocked_clients);
    }

    fn count_in(&mut self, gauge: fn(&WorkerCounts) -> &AtomicU64) {
        self.gauge.insert(gauge)(self.context.counts()).fetch_add(1, Relaxed);
    }
}

impl Drop for WaitingClient {
    fn drop(&mut self) {
        self.context.waiting_clients.update(|count| count - 1);
        self.gauge
            .into_iter()
            .for_each(|gauge| _ = gauge(self.context.counts()).fetch_sub(1, Relaxed));
    }
}

impl Deref for EngineGuard<'_> {
    type Target = Engine;

    fn deref(&self) -> &Engine {
        &self.engine.as_ref().expect("it is there until the guard is dropped").0
    }
}

impl Drop for EngineGuard<'_> {
    fn drop(&mut self) {
        let idle = &mut *self.context.idle_engines.borrow_mut();
        idle.extend(self.engine.take().filter(|_| idle.len() < IDLE_ENGINES));
    }
}
