//! Consumers that wait for a queue, through faults. The queue is a list of one-byte items.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{Either, select};
use loco_core::NodeId;
use locokv_store::{
    Attributes, Database, Entry, Error, Fault, Listener, Load, Look, Offer, Receiver, Removal,
    Topic, ValueType, Waiter, Want, Worker,
};
use rand::Rng;
use rand::seq::IndexedRandom;
use tokio::sync::watch;

use super::checker::{Verdict, assert_found, seeds};
use super::cluster::{Liveness, NODES, Settings, SimCluster};
use crate::status::Intent;

const QUEUE: &[u8] = b"queue";
const MAX_STEPS: usize = 1_000_000;

#[derive(Clone, Copy, Debug)]
enum Trouble {
    None,
    Pause,
    Crash,
    Isolation,
    HandOver,
}

struct Queueing {
    cluster: SimCluster,
    /// By node and worker. They outlast epochs, as the consumers do.
    listeners: BTreeMap<(NodeId, usize), Rc<Listener>>,
    consumers: Vec<Rc<Consumer>>,
    /// Dropping it ends the epoch's tasks.
    epoch: watch::Sender<()>,
    acknowledged: Rc<RefCell<Vec<u8>>>,
    last_item: u8,
}

struct Consumer {
    place: (NodeId, usize),
    listener: Rc<Listener>,
    wanted: Cell<usize>,
    /// With whether it has started.
    waiter: RefCell<Option<(Rc<Waiter>, bool)>>,
    taken: RefCell<Vec<u8>>,
    /// The items of its pops that are under way or were left in doubt.
    in_doubt: RefCell<Vec<u8>>,
}

struct NoMessages;

impl Receiver for NoMessages {
    fn receive(&self, _: &[u8]) -> Vec<u8> {
        unreachable!("only wake-ups are sent")
    }

    fn note_removal(&self, _: Removal, _: Database, _: &[u8]) {
        unreachable!("nothing expires")
    }
}

fn store(entry: &mut Entry<'_>, items: Vec<u8>) {
    match items.is_empty() {
        true => entry.delete(),
        false => entry
            .set_with(items, Attributes { value_type: ValueType::List, ..Attributes::default() }),
    }
}

impl Consumer {
    /// Waits and pops until it has what it wants, or the epoch ends.
    async fn run(&self, worker: &Worker, mut epoch: watch::Receiver<()>) {
        while self.wanted.get() > 0 {
            let new = || {
                let waiter = Waiter::new(
                    &self.listener,
                    Database::default(),
                    [QUEUE].into_iter(),
                    Want::ListElement,
                );
                (Rc::new(waiter), false)
            };
            let (waiter, has_started) = self.waiter.borrow_mut().get_or_insert_with(new).clone();
            let next_turn = async {
                if !has_started {
                    waiter.start().await;
                    self.waiter.replace(Some((waiter.clone(), true)));
                }
                waiter.turn().await
            };
            let Either::Right((place, _)) = select(pin!(epoch.changed()), pin!(next_turn)).await
            else {
                return;
            };
            let outcome = match waiter.take_offer(place) {
                Some(offer) => self.accept(offer, worker).await,
                None => self.pop(worker).await,
            };
            match outcome {
                Ok(None) => drop(waiter.end_turn(place, Look::KeyAbsent)),
                Ok(Some(look)) => {
                    waiter.end_turn(place, look);
                    self.waiter.take();
                    self.wanted.update(|count| count - 1);
                }
                Err(Error::InDoubt) => drop(self.waiter.take()),
                // It keeps its turn, as a client does that tries again.
                Err(_) => worker.thread().sleep(Duration::from_millis(1)).await,
            }
        }
    }

    async fn accept(&self, offer: Offer, worker: &Worker) -> Result<Option<Look>, Error> {
        self.in_doubt.borrow_mut().push(offer.item()[0]);
        let is_taken = worker.accept_offer(offer, &[worker.key(QUEUE)]).await?;
        let item = self.in_doubt.borrow_mut().pop();
        self.taken.borrow_mut().extend(item.filter(|_| is_taken));
        Ok(is_taken.then_some(Look::KeyAbsent))
    }

    async fn pop(&self, worker: &Worker) -> Result<Option<Look>, Error> {
        let doubts = self.in_doubt.borrow().len();
        let pop = |entry: &mut Entry<'_>| {
            let (&item, rest) = entry.value()?.split_first()?;
            let (look, rest) =
                (if rest.is_empty() { Look::KeyAbsent } else { Look::MoreLeft }, rest.to_vec());
            store(entry, rest);
            self.in_doubt.borrow_mut().push(item);
            Some(look)
        };
        let outcome = worker.write(&worker.key(QUEUE), Load::Value, pop).await;
        if outcome != Err(Error::InDoubt) {
            let item = self.in_doubt.borrow_mut().split_off(doubts);
            self.taken.borrow_mut().extend(item.into_iter().filter(|_| outcome.is_ok()));
        }
        outcome
    }
}

impl Queueing {
    fn start(seed: u64, fault: Option<Fault>) -> Self {
        let settings = Settings { maps_own_memory: seed % 2 == 1, ..Settings::new(2, fault) };
        let mut queueing = Self {
            cluster: SimCluster::with(&NODES, seed, settings),
            listeners: BTreeMap::new(),
            consumers: Vec::new(),
            epoch: watch::Sender::new(()),
            acknowledged: Rc::default(),
            last_item: 0,
        };
        queueing.begin_epoch();
        queueing
    }

    fn begin_epoch(&mut self) {
        for node in self.cluster.members() {
            let process = self.cluster.process(node);
            for (index, worker) in process.workers[..process.workers.len() - 1].iter().enumerate() {
                let listener = self
                    .listeners
                    .entry((node, index))
                    .or_insert_with(|| Listener::new(&process.node_state));
                worker.start_listening(listener.clone(), Rc::new(NoMessages));
            }
        }
        self.consumers.clone().into_iter().for_each(|consumer| self.resume(consumer));
    }

    fn resume(&mut self, consumer: Rc<Consumer>) {
        let ((node, index), epoch) = (consumer.place, self.epoch.subscribe());
        if self.is_up(node) {
            self.cluster.start_task_on(node, index, async move |worker, _| {
                consumer.run(worker, epoch).await
            });
        }
    }

    fn is_up(&self, node: NodeId) -> bool {
        self.cluster.processes[&node].liveness == Liveness::Up
            && self.cluster.members().contains(&node)
    }

    fn add_consumer(&mut self, node: NodeId, wanted: usize) {
        let places: Vec<_> = self.listeners.keys().filter(|place| place.0 == node).collect();
        let place = **places.choose(&mut self.cluster.random).unwrap();
        let consumer = Rc::new(Consumer {
            place,
            listener: self.listeners[&place].clone(),
            wanted: Cell::new(wanted),
            waiter: RefCell::default(),
            taken: RefCell::default(),
            in_doubt: RefCell::default(),
        });
        self.consumers.push(consumer.clone());
        self.resume(consumer);
    }

    fn push(&mut self, node: NodeId, count: u8) {
        let (items, acknowledged) =
            (self.last_item..self.last_item + count, self.acknowledged.clone());
        self.last_item = items.end;
        let offers = self.cluster.random.random_bool(0.7);
        self.cluster.start_task(node, async move |worker, _| {
            let push = |entry: &mut Entry<'_>| {
                store(
                    entry,
                    entry
                        .value()
                        .unwrap_or_default()
                        .iter()
                        .copied()
                        .chain(items.clone())
                        .collect(),
                )
            };
            let key = worker.key(QUEUE);
            let is_done = match count {
                1 if offers => worker.offer(&key, &[items.start]).await,
                _ => Ok(false),
            };
            if is_done == Ok(true)
                || (is_done.is_ok() && worker.write(&key, Load::Value, push).await.is_ok())
            {
                acknowledged.borrow_mut().extend(items);
            }
        });
    }

    fn act_at_random(&mut self, actions: usize) {
        for _ in 0..actions {
            let nodes: Vec<_> = NODES.into_iter().filter(|&node| self.is_up(node)).collect();
            let random = &mut self.cluster.random;
            let (node, count, steps) = (
                *nodes.choose(random).unwrap(),
                random.random_range(1..4),
                random.random_range(0..120),
            );
            match random.random_bool(0.6) {
                true => self.add_consumer(node, 1 + usize::from(count == 3)),
                false => self.push(node, count),
            }
            self.cluster.run_for(steps);
        }
    }

    fn suffer(&mut self, trouble: Trouble) {
        let node = *NODES.choose(&mut self.cluster.random).unwrap();
        match trouble {
            Trouble::None => return,
            Trouble::Pause => return self.pause(node),
            Trouble::Crash => self.cluster.crash(node),
            Trouble::Isolation => self.cluster.isolate(node),
            Trouble::HandOver => self.cluster.process(node).intent = Intent::HandOver,
        }
        self.epoch = watch::Sender::new(());
        let is_orderly = self.cluster.random.random();
        self.cluster.next_epoch(is_orderly);
        // It would poll for ever for a lock that another node has.
        if let Trouble::Isolation = trouble {
            self.cluster.crash(node);
        }
        self.begin_epoch();
    }

    fn pause(&mut self, node: NodeId) {
        let until = self.cluster.simulation.now() + Duration::from_millis(70);
        self.cluster.simulation.set_paused(node, true);
        while self.cluster.simulation.now() < until && self.cluster.step() {}
        self.cluster.simulation.set_paused(node, false);
    }

    fn settle(&mut self) {
        assert!((0..MAX_STEPS).any(|_| !self.cluster.step()), "waiting consumers poll nothing");
    }

    fn check(&mut self) -> Verdict {
        self.settle();
        let (left, reader) = (
            Rc::new(RefCell::new(None)),
            NODES.into_iter().find(|&node| self.is_up(node)).unwrap(),
        );
        let found = left.clone();
        self.cluster.start_task(reader, async move |worker, _| {
            let entry = worker.read(&worker.key(QUEUE), Load::Value).await.unwrap();
            found.replace(Some(entry.value().unwrap_or_default().to_vec()));
        });
        self.settle();
        let mut seen = left.take().unwrap();
        let is_waiting =
            |consumer: &&Rc<Consumer>| consumer.wanted.get() > 0 && self.is_up(consumer.place.0);
        if let Some(consumer) = self.consumers.iter().find(is_waiting).filter(|_| !seen.is_empty())
        {
            return Verdict::Other(format!(
                "a consumer on {:?} waits beside {seen:?}",
                consumer.place
            ));
        }
        self.consumers.iter().for_each(|consumer| seen.extend(&*consumer.taken.borrow()));
        seen.sort_unstable();
        let may_be_gone = |item: &u8| {
            self.consumers.iter().any(|consumer| consumer.in_doubt.borrow().contains(item))
        };
        if seen.windows(2).any(|pair| pair[0] == pair[1]) {
            return Verdict::Other(format!("an item is there twice in {seen:?}"));
        }
        match self
            .acknowledged
            .borrow()
            .iter()
            .find(|item| !seen.contains(item) && !may_be_gone(item))
        {
            Some(item) => Verdict::Other(format!("item {item} is lost")),
            None => Verdict::Linearizable,
        }
    }
}

/// Also gives how many items were taken.
fn simulate(seed: u64, trouble: Trouble, fault: Option<Fault>) -> (Verdict, usize) {
    let mut queueing = Queueing::start(seed, fault);
    let [before, after] = [1..8, 0..3].map(|actions| queueing.cluster.random.random_range(actions));
    queueing.act_at_random(before);
    queueing.suffer(trouble);
    queueing.act_at_random(after);
    (
        queueing.check(),
        queueing.consumers.iter().map(|consumer| consumer.taken.borrow().len()).sum(),
    )
}

#[test]
fn no_wakeup_is_lost_and_each_item_goes_to_one_consumer() {
    let troubles =
        [Trouble::None, Trouble::Pause, Trouble::Crash, Trouble::Isolation, Trouble::HandOver];
    let taken = seeds(500).map(|seed| {
        let trouble = troubles[seed as usize % troubles.len()];
        let (verdict, taken) = simulate(seed, trouble, None);
        assert_eq!(verdict, Verdict::Linearizable, "LOCO_SEED={seed}, {trouble:?}");
        taken
    });
    assert!(taken.sum::<usize>() > 20);
}

#[test]
fn every_node_gets_its_share_of_scarce_items() {
    for seed in seeds(10) {
        let mut queueing = Queueing::start(seed, None);
        NODES.into_iter().for_each(|node| queueing.add_consumer(node, usize::MAX));
        for _ in 0..30 {
            queueing.settle();
            queueing.push(NODES[0], 1);
        }
        assert_eq!(queueing.check(), Verdict::Linearizable, "LOCO_SEED={seed}");
        let shares: Vec<_> =
            queueing.consumers.iter().map(|consumer| consumer.taken.borrow().len()).collect();
        assert!(shares.iter().all(|&share| share >= 7), "LOCO_SEED={seed}: {shares:?}");
    }
}

/// The push starts at any step of the wait's announcement, which has others ahead of it.
fn push_as_a_wait_begins(seed: u64, fault: Option<Fault>) -> Verdict {
    let mut queueing = Queueing::start(seed, fault);
    queueing.settle();
    let listeners = queueing.listeners.iter().filter(|(place, _)| place.0 == NODES[1]);
    let backlog = |(_, listener): (_, &Rc<Listener>)| {
        (0..250).map(|channel| listener.listen(Topic::channel(&[channel]))).collect::<Vec<_>>()
    };
    let _interests: Vec<_> = listeners.map(backlog).collect();
    queueing.add_consumer(NODES[1], 1);
    let steps = queueing.cluster.random.random_range(0..100);
    queueing.cluster.run_for(steps);
    queueing.push(NODES[0], 2);
    queueing.check()
}

#[test]
fn a_push_is_found_at_any_step_of_a_waits_beginning() {
    for seed in seeds(200) {
        assert_eq!(push_as_a_wait_begins(seed, None), Verdict::Linearizable, "LOCO_SEED={seed}");
    }
}

#[test]
fn a_last_look_before_the_announcement_is_caught() {
    assert_found("waits beside", |seed| {
        push_as_a_wait_begins(seed, Some(Fault::LooksBeforeAnnouncing))
    });
}

#[test]
fn a_wakeup_that_stops_at_one_worker_is_caught() {
    assert_found("waits beside", |seed| {
        simulate(seed, Trouble::None, Some(Fault::WakesOneWorker)).0
    });
}

/// The consumer's node pauses at any step of an offer, for longer than the producer waits.
fn offer_to_a_slow_node(seed: u64, fault: Option<Fault>) -> (Verdict, u64) {
    let mut queueing = Queueing::start(seed, fault);
    queueing.add_consumer(NODES[1], 2);
    queueing.settle();
    queueing.push(NODES[0], 1);
    let steps = queueing.cluster.random.random_range(0..60);
    queueing.cluster.run_for(steps);
    queueing.pause(NODES[1]);
    (queueing.check(), queueing.cluster.processes[&NODES[0]].node_state.stats().handoffs)
}

#[test]
fn an_offered_item_is_taken_or_written_and_never_both() {
    let handoffs = seeds(200).map(|seed| {
        let (verdict, handoffs) = offer_to_a_slow_node(seed, None);
        assert_eq!(verdict, Verdict::Linearizable, "LOCO_SEED={seed}");
        handoffs
    });
    assert!(handoffs.sum::<u64>() > 0);
}

#[test]
fn taking_a_cancelled_offer_is_caught() {
    assert_found("twice", |seed| offer_to_a_slow_node(seed, Some(Fault::TakesCancelledOffer)).0);
}

#[test]
fn waiters_that_do_not_look_again_in_a_new_epoch_are_caught() {
    assert_found("waits beside", |seed| {
        simulate(seed, Trouble::Crash, Some(Fault::NoLookAfterEpoch)).0
    });
}
