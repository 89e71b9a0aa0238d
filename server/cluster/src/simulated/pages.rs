//! Histories on values with pages, whose readers cross splits and merges, through failures.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use loco_core::NodeId;
use locokv_store::{Answer, Entries, Error, Fault, Forwarded, Key, Load, Worker};
use porcupine_rs::{Operation, check_operations};
use rand::Rng;

use super::checker::{KEYS, Verdict, assert_caught, seeds};
use super::cluster::{FORWARDED, MIXED, NODES, ONE_SIDED, Settings, SimCluster};
use super::collections::{Collections, Input, Kind, MEMBERS, Output};
use super::commands::ON_COLLECTION;

pub const KINDS: [Kind; 4] = [Kind::Hash, Kind::SortedSet, Kind::List, Kind::String];

struct History {
    cluster: SimCluster,
    kind: Kind,
    operations: Rc<RefCell<Vec<Operation<Collections>>>>,
    clock: Rc<Cell<i64>>,
    last_id: u32,
}

/// Takes the ways that the server does: forwarded, with the pages at hand, and waiting for them.
pub async fn perform(worker: &Worker, kind: Kind, input: &Input) -> Result<Output, Error> {
    let mut keys: Vec<_> = input.keys().into_iter().map(|key| worker.key(KEYS[key])).collect();
    let is_read = matches!(input, Input::Read(_));
    worker.prefetch(&mut keys);
    if let [key] = &keys[..] {
        let target = worker.forwarding_target(key, Load::Value).filter(|_| !is_read);
        if let Some(target) =
            target.or_else(|| worker.forwarding_target_for_pages(key, true).filter(|_| is_read))
        {
            let (mut writes, command) =
                (Forwarded::new(target), postcard::to_stdvec(&(kind, input)).unwrap());
            writes.push(key, Load::Value, 0, |out| {
                out.extend([ON_COLLECTION].into_iter().chain(command))
            });
            match worker.forward(writes).await.get(0) {
                Answer::Done(reply) => return Ok(postcard::from_bytes(reply).unwrap()),
                Answer::InDoubt => return Err(Error::InDoubt),
                Answer::Declined => {}
            }
        }
    }
    let mut output = None;
    let mut run = |entries: &mut Entries<'_, '_>| output = input.run(kind, entries).ok();
    let at_hand = match (&keys[..], is_read) {
        ([key], false) => {
            worker.write(key, Load::Value, |entry| run(&mut Entries::one(entry))).await
        }
        (keys, false) => worker.write_many(keys, Load::Value, &mut run).await,
        (keys, true) => {
            let inspect =
                |entries: &mut Entries<'_, '_>| worker.inspect_at_once(&mut 0, || run(entries));
            worker.read_many(keys, Load::Value, inspect).await?.then_some(()).ok_or(Error::MustWait)
        }
    };
    Key::allow_waiting(&mut keys);
    match at_hand {
        Err(Error::MustWait) if is_read => worker.read_with_pages(&keys, Load::Value, run).await?,
        Err(Error::MustWait) => worker.write_many(&keys, Load::Value, run).await?,
        outcome => outcome?,
    }
    Ok(output.expect("an operation that succeeds has had its pages"))
}

impl History {
    /// Both keys start with half of the members.
    fn start(seed: u64, kind: Kind, settings: Settings) -> Self {
        let cluster = SimCluster::with(&NODES, seed, settings);
        let mut history =
            Self { cluster, kind, operations: Rc::default(), clock: Rc::default(), last_id: 1 };
        history.start_client(
            NODES[0],
            vec![Input::Write(vec![0, 1], (0..MEMBERS).step_by(2).collect(), 1)],
        );
        history.cluster.await_clients();
        assert!(history.cluster.process(NODES[0]).node_state.stats().pages >= 6);
        history
    }

    fn start_client(&mut self, node: NodeId, inputs: Vec<Input>) {
        let (kind, operations, clock) = (self.kind, self.operations.clone(), self.clock.clone());
        self.cluster.start_task(node, async move |worker, _| {
            for input in inputs {
                let (place, call_time) =
                    (operations.borrow().len(), clock.replace(clock.get() + 1));
                let op = (input.clone(), Output::Unknown);
                operations.borrow_mut().push(Operation {
                    client_id: None,
                    call_time,
                    return_time: i64::MAX,
                    op,
                    metadata: None,
                });
                let result = perform(worker, kind, &input).await;
                assert!(!matches!(result, Err(Error::Damaged(_) | Error::MustWait)), "{result:?}");
                if result != Err(Error::InDoubt) {
                    let operation = &mut operations.borrow_mut()[place];
                    (operation.op.1, operation.return_time) =
                        (result.unwrap_or(Output::Refused), clock.replace(clock.get() + 1));
                }
                worker.thread().yield_now().await;
            }
        });
    }

    fn start_random_clients(&mut self, nodes: &[NodeId]) {
        for &node in nodes {
            let inputs = (0..4).map(|_| self.draw()).collect();
            self.start_client(node, inputs);
            self.cluster.start_compaction(node);
        }
    }

    fn draw(&mut self) -> Input {
        self.last_id += 1;
        Input::draw(&mut self.cluster.random, self.last_id)
    }

    /// Reads both keys through every member, and checks all that has happened, and that no page has leaked.
    fn check(mut self) -> Verdict {
        let at_rest = self.cluster.check_at_rest();
        for node in self.cluster.members() {
            self.start_client(node, vec![Input::Read(vec![0, 1])]);
            self.cluster.await_clients();
            if !matches!(self.operations.borrow().last().unwrap().op.1, Output::Members(_)) {
                return Verdict::Other(format!("node {node} does not serve"));
            }
        }
        if !check_operations(&self.operations.borrow()) {
            return Verdict::NotLinearizable;
        }
        at_rest.err().map_or(Verdict::Linearizable, Verdict::Other)
    }
}

fn settings_for(seed: u64, copies: usize, fault: Option<Fault>) -> Settings {
    let forwarding = [ONE_SIDED, FORWARDED, MIXED][seed as usize % 3];
    Settings { forwarding, maps_own_memory: seed / 3 % 2 == 1, ..Settings::new(copies, fault) }
}

fn simulate_steady(seed: u64, kind: Kind, settings: Settings) -> Verdict {
    let mut history = History::start(seed, kind, settings);
    history.start_random_clients(&[NODES, NODES].concat());
    history.check()
}

/// A node crashes or is cut off under load. The others go on and fill new backups, and then it returns.
fn simulate_failure(seed: u64, kind: Kind, settings: Settings) -> Verdict {
    let mut history = History::start(seed, kind, settings);
    let (victim, steps) = (
        NODES[history.cluster.random.random_range(0..3)],
        history.cluster.random.random_range(0..8000),
    );
    history.start_random_clients(&NODES);
    history.cluster.run_for(steps);
    if history.cluster.random.random() {
        history.cluster.crash(victim)
    } else {
        history.cluster.isolate(victim)
    }
    let is_orderly = history.cluster.random.random();
    history.cluster.next_epoch(is_orderly);
    let members = history.cluster.members();
    history.start_random_clients(&members);
    history.cluster.await_clients();
    history.cluster.revive(victim);
    loop {
        history.cluster.await_maintenance();
        if !history.cluster.plan(false) {
            return history.check();
        }
        history.cluster.close(true);
        assert!(history.cluster.recover(None));
    }
}

fn check_seeds(count: u64, simulate: impl Fn(u64, Kind) -> Verdict + std::panic::RefUnwindSafe) {
    for seed in seeds(count) {
        let kind = KINDS[seed as usize / 6 % KINDS.len()];
        let verdict = std::panic::catch_unwind(|| simulate(seed, kind));
        assert_eq!(verdict.ok(), Some(Verdict::Linearizable), "LOCO_SEED={seed}, {kind:?}");
    }
}

#[test]
fn histories_on_paged_values_are_linearizable() {
    check_seeds(120, |seed, kind| {
        simulate_steady(seed, kind, settings_for(seed, 1 + seed as usize / 24 % 2, None))
    });
}

#[test]
fn histories_on_paged_values_survive_a_failure_and_leak_nothing() {
    check_seeds(120, |seed, kind| simulate_failure(seed, kind, settings_for(seed, 2, None)));
}

#[test]
fn pages_with_one_hash_survive_a_failure() {
    check_seeds(24, |seed, kind| {
        simulate_failure(seed, kind, settings_for(seed, 2, Some(Fault::OneHash)))
    });
}

#[test]
fn a_reader_that_skips_its_check_of_the_root_is_caught() {
    assert_caught(|seed| {
        simulate_steady(seed, Kind::Hash, Settings::new(2, Some(Fault::NoRootCheck)))
    });
}

/// Crashes a node `steps` into one write and the freeing of its pages, while another reads. The writer and
/// the victim are the first key's primary, its backup or the third node. `None` if all is over by then.
fn crash_during(
    seed: u64,
    (kind, input): (Kind, &Input),
    roles: (usize, usize),
    steps: usize,
    settings: Settings,
) -> Option<Verdict> {
    let mut history = History::start(seed, kind, settings);
    let mut nodes = history.cluster.holders(0);
    nodes.extend(NODES.into_iter().find(|node| !nodes.contains(node)));
    let (writer, victim) = (nodes[roles.0], nodes[roles.1]);
    let bystander = *nodes.iter().find(|&&node| node != writer && node != victim).unwrap();
    history.start_client(writer, vec![input.clone()]);
    history.start_client(bystander, vec![Input::Read(vec![0]); 2]);
    if !(0..steps).all(|_| history.cluster.step()) {
        return None;
    }
    history.cluster.crash(victim);
    history.cluster.next_epoch(true);
    Some(history.check())
}

/// Each run takes one of the ways in which the roles can fall, and `LOCO_EFFORT` adds more.
fn survives_a_crash_at_every_step(kind: Kind, input: Input) {
    let first = locokv_testing::seed();
    for seed in first..first + (locokv_testing::with_effort(100) as u64 / 100).max(1) {
        let roles = [(2, 2), (2, 0), (2, 1), (0, 0), (1, 1)][seed as usize % 5];
        let settings = settings_for(seed, 2, None);
        let verdicts =
            (0..).map_while(|steps| crash_during(seed, (kind, &input), roles, steps, settings));
        let check = |(steps, verdict): &(usize, Verdict)| {
            assert_eq!(*verdict, Verdict::Linearizable, "LOCO_SEED={seed}, {roles:?}, step {steps}")
        };
        let count = verdicts.enumerate().inspect(check).count();
        println!("{roles:?}: {count} steps");
        assert!(count > 20);
    }
}

#[test]
fn a_split_of_buckets_survives_a_crash_at_every_step() {
    survives_a_crash_at_every_step(Kind::Hash, Input::Write(vec![0], vec![1, 3, 5], 2));
}

#[test]
fn a_split_of_a_tree_survives_a_crash_at_every_step() {
    survives_a_crash_at_every_step(Kind::List, Input::Write(vec![0], vec![9, 11], 2));
}

#[test]
fn a_merge_survives_a_crash_at_every_step() {
    survives_a_crash_at_every_step(Kind::List, Input::Write(vec![0], vec![6, 8, 10, 12, 14], 0));
}

#[test]
fn freeing_pages_survives_a_crash_at_every_step() {
    survives_a_crash_at_every_step(Kind::String, Input::Delete(0));
}

#[test]
fn pages_that_a_crash_has_orphaned_and_that_nobody_frees_are_noticed() {
    let (first, settings) = (locokv_testing::seed(), Settings::new(2, Some(Fault::NoOrphanScan)));
    let leaks = |seed: u64| {
        let verdict = crash_during(
            seed,
            (Kind::Hash, &Input::Delete(0)),
            (2, 0),
            seed as usize % 40 * 10,
            settings,
        );
        matches!(verdict, Some(Verdict::Other(problem)) if problem.contains("the roots own"))
    };
    assert!((first..first + 1000).any(leaks));
}
