//! Histories that go through power cuts, and the model that they must be linearizable against.
//!
//! The model has a second copy of its state, which stands for the disks. A *cut* copies the state there, and a
//! *restart* copies it back. The policy says when the cut may take effect: with `always` at the power cut, with
//! `everysec` any time after the last write that was durable, and with `off` during the last save. So what comes back
//! must be whole transactions, and lack no write that another has followed.

use std::cell::{Cell, RefCell};
use std::marker::PhantomData;
use std::sync::Arc;

use loco_core::NodeId;
use locokv_store::{Error, Stamp, Store, SyncPolicy, WalQueue, Worker};
use locokv_testing::history::{self, Keyspace, Mix};
use porcupine_rs::{Model, Operation, check_operations};
use rand::rngs::SmallRng;

use super::checker::{self, LONG};
use super::collections::{self, Collections, Kind};
use super::pages;

/// The operations of a history.
pub trait Workload: Copy + 'static {
    type Model: Model<Op = (Self::Input, Self::Output)>;
    type Input: Clone + std::fmt::Debug;
    type Output: Clone + std::fmt::Debug;
    const UNKNOWN: Self::Output;
    const REFUSED: Self::Output;

    fn draw(self, random: &mut SmallRng, id: u32) -> Self::Input;
    fn read_all() -> Self::Input;
    fn is_read(input: &Self::Input) -> bool;
    async fn perform(self, worker: &Worker, input: &Self::Input) -> Result<Self::Output, Error>;
}

impl Workload for Mix {
    type Model = Keyspace;
    type Input = history::Input;
    type Output = history::Output;
    const UNKNOWN: Self::Output = history::Output::Unknown;
    const REFUSED: Self::Output = history::Output::Refused;

    fn draw(self, random: &mut SmallRng, id: u32) -> Self::Input {
        Mix::draw(self, random, id, LONG)
    }

    fn read_all() -> Self::Input {
        history::Input::Get((0..history::KEYS).collect())
    }

    fn is_read(input: &Self::Input) -> bool {
        matches!(input, history::Input::Get(_))
    }

    async fn perform(self, worker: &Worker, input: &Self::Input) -> Result<Self::Output, Error> {
        checker::perform(worker, input).await
    }
}

impl Workload for Kind {
    type Model = Collections;
    type Input = collections::Input;
    type Output = collections::Output;
    const UNKNOWN: Self::Output = collections::Output::Unknown;
    const REFUSED: Self::Output = collections::Output::Refused;

    fn draw(self, random: &mut SmallRng, id: u32) -> Self::Input {
        collections::Input::draw(random, id)
    }

    fn read_all() -> Self::Input {
        collections::Input::Read(vec![0, 1])
    }

    fn is_read(input: &Self::Input) -> bool {
        matches!(input, collections::Input::Read(_))
    }

    async fn perform(self, worker: &Worker, input: &Self::Input) -> Result<Self::Output, Error> {
        pages::perform(worker, self, input).await
    }
}

#[derive(Clone)]
struct Restarting<M>(PhantomData<M>);

#[derive(Clone, Debug)]
enum Event<Op> {
    Client(Op),
    Cut,
    Restart,
}

impl<M: Model> Model for Restarting<M> {
    type State = [M::State; 2];
    type Op = Event<M::Op>;
    type Metadata = ();

    fn init() -> Self::State {
        [M::init(), M::init()]
    }

    fn step([memory, disks]: &Self::State, event: &Self::Op) -> (bool, Self::State) {
        match event {
            Event::Client(op) => {
                let (is_legal, memory) = M::step(memory, op);
                (is_legal, [memory, disks.clone()])
            }
            Event::Cut => (true, [memory.clone(), memory.clone()]),
            Event::Restart => (true, [disks.clone(), disks.clone()]),
        }
    }
}

pub struct History<W: Workload> {
    policy: SyncPolicy,
    clock: Cell<i64>,
    operations: RefCell<Vec<Operation<Restarting<W::Model>>>>,
    /// What has been answered, or would be but for the log, and is not known to be durable.
    undurable: RefCell<Vec<Undurable<W::Output>>>,
    /// From when to when the next restart's cut may take effect. `None` if it has none.
    window: Cell<Option<(i64, i64)>>,
    pub errors: RefCell<Vec<Error>>,
}

struct Undurable<Output> {
    place: usize,
    output: Output,
    node: NodeId,
    queue: Arc<WalQueue>,
    stamp: Stamp,
}

impl<W: Workload> History<W> {
    pub fn new(policy: SyncPolicy) -> Self {
        let (clock, operations, undurable, window, errors) = Default::default();
        Self { policy, clock, operations, undurable, window, errors }
    }

    pub fn tick(&self) -> i64 {
        self.clock.replace(self.clock.get() + 2)
    }

    /// Gives whether it has succeeded. Without `always` a cut need not agree with what lock-free reads have seen of
    /// concurrent writes, so only a read that `counts` is noted.
    pub async fn record(
        &self,
        workload: W,
        (store, worker): (&Store, &Worker),
        input: W::Input,
        counts: bool,
    ) -> bool {
        let is_noted = counts || self.policy == SyncPolicy::Always || !W::is_read(&input);
        let place = is_noted
            .then(|| self.add(self.tick(), i64::MAX, Event::Client((input.clone(), W::UNKNOWN))));
        let exposure = worker.begin_exposure();
        let result = workload.perform(worker, &input).await;
        self.errors.borrow_mut().extend(result.as_ref().err());
        let Some(place) = place.filter(|_| !matches!(result, Err(Error::InDoubt))) else {
            return result.is_ok();
        };
        let (node, queue, is_ok) =
            (worker.thread().node(), store.state().wal.clone(), result.is_ok());
        let (output, awaited) =
            (result.unwrap_or(W::REFUSED), worker.end_exposure(exposure).filter(|_| is_ok));
        if awaited.is_none() {
            self.answer(place, output.clone());
        }
        let stamp = awaited
            .or((self.policy == SyncPolicy::EverySecond && is_ok).then(|| store.latest_stamp()));
        // No commit need have that stamp yet, and so no cut need come by itself.
        stamp.filter(|_| counts).into_iter().for_each(|stamp| store.request_cut(stamp));
        self.undurable.borrow_mut().extend(stamp.map(|stamp| Undurable {
            place,
            output,
            node,
            queue,
            stamp,
        }));
        is_ok
    }

    /// Answers what the log has confirmed, on the nodes that are alive.
    pub fn settle(&self, is_alive: impl Fn(NodeId) -> bool) {
        self.undurable.borrow_mut().retain(|Undurable { place, output, node, queue, stamp }| {
            let outcome = if is_alive(*node) { queue.outcome(*stamp) } else { Some(false) };
            match (outcome, self.policy) {
                (Some(true), SyncPolicy::Always) => self.answer(*place, output.clone()),
                (Some(true), _) => {
                    self.keep_up_to(self.operations.borrow()[*place].return_time + 1)
                }
                _ => {}
            }
            outcome.is_none()
        });
    }

    pub fn is_settled(&self) -> bool {
        self.undurable.borrow().is_empty()
    }

    /// A save that began at this time has been recorded.
    pub fn note_save(&self, began: i64) {
        match self.policy {
            SyncPolicy::Off => self.window.set(Some((began, self.tick()))),
            _ => self.keep_up_to(began),
        }
    }

    pub fn note_power_cut(&self) {
        let now = self.tick();
        let window = match self.policy {
            SyncPolicy::Off => self.window.take(),
            SyncPolicy::EverySecond => {
                Some((self.window.take().map_or(-1, |(since, _)| since), now))
            }
            SyncPolicy::Always => Some((now, now + 1)),
        };
        window.into_iter().for_each(|(since, until)| _ = self.add(since, until, Event::Cut));
        // What was under way takes effect before the cut, or is undone with all that follows that.
        let end = self.tick();
        self.operations
            .borrow_mut()
            .iter_mut()
            .for_each(|operation| operation.return_time = operation.return_time.min(end));
        self.add(self.tick(), self.tick(), Event::Restart);
        self.undurable.take();
        if self.policy.is_on() {
            self.keep_up_to(self.tick());
        }
    }

    pub fn is_linearizable(&self) -> bool {
        check_operations(&self.operations.borrow())
    }

    pub fn describe(&self) -> String {
        let line = |operation: &Operation<_>| {
            format!("{}..{} {:?}\n", operation.call_time, operation.return_time, operation.op)
        };
        self.operations.borrow().iter().map(line).collect()
    }

    fn keep_up_to(&self, time: i64) {
        self.window.update(|window| window.max(Some((time, i64::MAX))));
    }

    fn add(&self, call_time: i64, return_time: i64, op: Event<(W::Input, W::Output)>) -> usize {
        let operations = &mut *self.operations.borrow_mut();
        operations.push(Operation { client_id: None, call_time, return_time, op, metadata: None });
        operations.len() - 1
    }

    fn answer(&self, place: usize, answer: W::Output) {
        let operation = &mut self.operations.borrow_mut()[place];
        if let Event::Client((_, output)) = &mut operation.op {
            (*output, operation.return_time) = (answer, self.tick());
        }
    }
}
