//! What the sessions of a node, and those of one worker thread, have in common.

use std::cell::RefCell;
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;

use locokv_lua::{Engine, Scripts};

use super::epoch::CurrentEpoch;
use super::node::Node;
use super::settings::Settings;
use crate::memory::{Budget, ClientMemory, CommitCost};
use crate::refusal::Refusal;
use crate::stats::{CommandCounts, SlowLog, WorkerCounts};

const IDLE_ENGINES: usize = 2;

/// The commands' state that all of a node's threads share.
pub struct NodeContext {
    pub counts: CommandCounts,
    pub scripts: Arc<Scripts>,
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
    index: usize,
    /// A script that waits for pages keeps its interpreter meanwhile, so there may be several.
    idle_engines: RefCell<Vec<Engine>>,
}

/// A Lua interpreter that no other script is using.
pub(crate) struct EngineGuard<'a> {
    engine: Option<Engine>,
    context: &'a WorkerContext,
}

impl NodeContext {
    /// How many records the slow log keeps.
    pub const SLOW_LOG_LEN: usize = SlowLog::KEPT;

    /// `names` are those of the command table, in its order.
    pub fn new(settings: Settings, commit_cost: CommitCost, names: Vec<&'static str>) -> Self {
        Self {
            counts: CommandCounts::new(names, settings.workers),
            scripts: Arc::new(Scripts::new(settings.client_bytes)),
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
    pub fn new(shared: Arc<NodeContext>, node: Box<dyn Node>, index: usize) -> Self {
        Self {
            epoch: Rc::new(CurrentEpoch::new(shared.settings.timeout)),
            budget: Budget::new(shared.client_memory.clone()),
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
        let Settings { script_time, client_bytes, workers, .. } = self.shared.settings;
        let start =
            || Engine::new(self.shared.scripts.clone(), script_time, client_bytes / workers);
        let idle = self.idle_engines.borrow_mut().pop();
        Ok(EngineGuard { engine: Some(idle.map_or_else(start, Ok)?), context: self })
    }
}

impl Deref for EngineGuard<'_> {
    type Target = Engine;

    fn deref(&self) -> &Engine {
        self.engine.as_ref().expect("it is there until the guard is dropped")
    }
}

impl Drop for EngineGuard<'_> {
    fn drop(&mut self) {
        let idle = &mut *self.context.idle_engines.borrow_mut();
        idle.extend(self.engine.take().filter(|_| idle.len() < IDLE_ENGINES));
    }
}
