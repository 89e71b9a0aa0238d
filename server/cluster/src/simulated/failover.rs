//! Histories through crashes, partitions and changes of members.

use loco_core::NodeId;
use rand::Rng;
use rand::seq::IndexedRandom;

use super::series::{Health, NODES, Series};
use super::{Finding, LONG, assert_caught, blob, seeds};
use crate::membership::status::Intent;
use locokv_store::Fault;
use locokv_testing::history::{Input, Mix, Output};

const OPERATIONS: u32 = 4;
/// A recovery of three nodes takes about this many steps.
const RECOVERY_STEPS: usize = 700;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mishap {
    Crash,
    /// All stop in mid-commit, and one crashes while they recover from that.
    CrashInRecovery,
    /// It stops in mid-operation, and goes on once the others have.
    Pause,
    Isolation,
    /// It is cut off from one other node only.
    HalfCut,
    Leave,
}

struct Run {
    series: Series,
    mix: Mix,
    next_id: u32,
}

impl Run {
    fn start_clients(&mut self, nodes: &[NodeId]) {
        for &node in nodes {
            let ids = self.next_id..self.next_id + OPERATIONS;
            self.next_id = ids.end;
            let inputs = ids.map(|id| self.mix.draw(&mut self.series.random, id, LONG)).collect();
            self.series.start_client(node, inputs);
            self.series.start_compaction(node);
        }
    }

    fn run_a_while(&mut self, most: usize) {
        let steps = self.series.random.random_range(0..most);
        self.series.run_for(steps);
    }

    /// Goes on to the next view, if the planner has one. Sometimes a first recovery is cut short.
    fn change_view(&mut self, is_broken: bool, may_be_abrupt: bool) -> bool {
        if !self.series.plan(is_broken) {
            return false;
        }
        let is_abrupt = may_be_abrupt && self.series.random.random_bool(0.3);
        self.series.close(!is_abrupt);
        let steps = is_abrupt.then(|| self.series.random.random_range(0..RECOVERY_STEPS));
        assert!(
            self.series.recover(steps) || (self.series.plan(true) && self.series.recover(None))
        );
        true
    }

    fn suffer(&mut self, mishap: Mishap, may_be_abrupt: bool) {
        let victim = *NODES.choose(&mut self.series.random).unwrap();
        let others: Vec<_> = NODES.into_iter().filter(|&node| node != victim).collect();
        self.start_clients(&[NODES[0], NODES[1], NODES[2], victim]);
        self.run_a_while(2500);
        let series = &mut self.series;
        match mishap {
            Mishap::Crash => series.crash(victim),
            Mishap::CrashInRecovery => {
                series.plan(true);
                series.close(false);
                let steps = series.random.random_range(0..RECOVERY_STEPS);
                series.recover(Some(steps));
                series.crash(victim);
            }
            Mishap::Pause => series.simulation.set_paused(victim, true),
            Mishap::Isolation => {
                others.iter().for_each(|&other| series.simulation.set_cut(victim, other, true))
            }
            Mishap::HalfCut => series.simulation.set_cut(victim, others[0], true),
            Mishap::Leave => series.process(victim).intent = Intent::HandOver,
        }
        self.run_a_while(1500);
        if matches!(mishap, Mishap::Pause | Mishap::Isolation | Mishap::HalfCut) {
            self.series.process(victim).health = Health::Silent;
        }
        self.change_view(false, may_be_abrupt);
        while self.series.members().contains(&victim) {
            self.start_clients(&others);
            self.series.await_keepers();
            assert!(self.change_view(false, false), "a hand-over gets on");
        }
        if mishap == Mishap::Leave {
            self.series.crash(victim);
        }
        // A deposed node goes on answering, to clients who have seen what the others did since.
        self.start_clients(&others);
        self.run_a_while(4000);
        self.series.simulation.set_paused(victim, false);
        if self.series.process(victim).health == Health::Silent {
            self.start_clients(&[victim]);
        }
        self.series.await_clients();
        self.series.await_keepers();
        if self.series.random.random() {
            self.change_view(false, may_be_abrupt);
        }
        self.series.revive(victim);
        assert!(self.change_view(false, may_be_abrupt));
    }

    /// Lets copies be made until every partition has all of its own. Others may still be moving.
    fn restore(&mut self, copies: usize) {
        let is_short = |series: &Series| {
            series.ledger.view.placements.iter().any(|placement| placement.whole_copies() < copies)
        };
        while is_short(&self.series) {
            self.start_clients(&NODES[..2]);
            self.series.await_keepers();
            assert!(self.change_view(false, false), "restoring gets on");
        }
    }
}

fn examine(
    seed: u64,
    copies: usize,
    mishaps: &[Mishap],
    mix: Mix,
    fault: Option<Fault>,
) -> Finding {
    let mut run = Run { series: Series::start(seed, copies, fault), mix, next_id: 0 };
    for _ in 0..2 {
        let mishap = *mishaps.choose(&mut run.series.random).unwrap();
        run.suffer(mishap, copies == 2);
        run.restore(copies);
    }
    while {
        run.series.await_keepers();
        run.change_view(false, false)
    } {}
    run.series.conclude()
}

fn check_seeds(count: u64, copies: usize, mishaps: &[Mishap], fault: Option<Fault>) {
    for seed in seeds(count) {
        let mix = Mix::ALL[seed as usize % Mix::ALL.len()];
        let finding = std::panic::catch_unwind(|| examine(seed, copies, mishaps, mix, fault));
        assert_eq!(finding.ok(), Some(Finding::Linearizable), "LOCO_SEED={seed}, {mix:?}");
    }
}

#[test]
fn histories_through_two_crashes_are_linearizable() {
    check_seeds(500, 2, &[Mishap::Crash, Mishap::CrashInRecovery], None);
}

#[test]
fn histories_through_pauses_partitions_and_hand_overs_are_linearizable() {
    check_seeds(
        500,
        2,
        &[Mishap::Pause, Mishap::Isolation, Mishap::HalfCut, Mishap::Leave, Mishap::Crash],
        None,
    );
}

#[test]
fn keys_with_one_hash_survive_it_all() {
    check_seeds(
        50,
        2,
        &[Mishap::Crash, Mishap::CrashInRecovery, Mishap::Isolation],
        Some(Fault::OneHash),
    );
}

#[test]
fn with_one_copy_a_node_that_was_silent_or_hands_over_loses_nothing() {
    check_seeds(150, 1, &[Mishap::Pause, Mishap::Isolation, Mishap::HalfCut, Mishap::Leave], None);
}

/// A primary is cut off from the backup that it is filling.
fn examine_fill(seed: u64, fault: Option<Fault>) -> Finding {
    let mut series = Series::start(seed, 2, fault);
    series.start_client(NODES[0], vec![Input::Set(vec![0], blob(1, 40))]);
    series.await_clients();
    series.crash(series.holders(0)[1]);
    series.go_on(true);
    let (holders, steps) = (series.holders(0), series.random.random_range(0..200));
    series.run_for(steps);
    series.simulation.set_cut(holders[0], holders[1], true);
    series.run_for(1000);
    if series.has_misreported(0) { Finding::NotLinearizable } else { Finding::Linearizable }
}

#[test]
fn a_fill_that_is_cut_short_is_not_reported_as_done() {
    seeds(50).for_each(|seed| {
        assert_eq!(examine_fill(seed, None), Finding::Linearizable, "LOCO_SEED={seed}")
    });
    assert_caught(|seed| examine_fill(seed, Some(Fault::HastyFill)));
}

#[test]
fn a_skipped_lease_check_is_caught() {
    assert_caught(|seed| {
        examine(
            seed,
            2,
            &[Mishap::Pause, Mishap::Isolation],
            Mix::Counters,
            Some(Fault::NoLeaseCheck),
        )
    });
}

/// Which nodes write and crash: the primary of the first key, its backup, or the third node.
const CASTS: [(usize, usize); 5] = [(2, 2), (2, 0), (2, 1), (0, 0), (1, 1)];

/// Crashes a node `steps` into one write, while the others read. `None` if the write is over by then.
/// With a rival for the lock, the writer is now its holder and now a waiter.
fn crash_during(
    seed: u64,
    input: &Input,
    cast: (usize, usize),
    steps: usize,
    fault: Option<Fault>,
) -> Option<Finding> {
    let mut series = Series::start(seed, 2, fault);
    let mut nodes = series.holders(0);
    nodes.extend(NODES.into_iter().find(|node| !nodes.contains(node)));
    let (writer, victim) = (nodes[cast.0], nodes[cast.1]);
    let bystander = *nodes.iter().find(|&&node| node != writer && node != victim).unwrap();
    let is_insert = matches!(input, Input::Incr(_));
    series.start_client(
        writer,
        vec![Input::Set(if is_insert { vec![1] } else { vec![0, 1] }, blob(1, 40))],
    );
    series.await_clients();
    let before = series.log.operations.borrow().len();
    series.start_client(writer, vec![input.clone()]);
    series.start_client(bystander, vec![Input::Get(vec![0]); 4]);
    if seed % 2 == 1 {
        series.start_client(bystander, vec![Input::Incr(0)]);
    }
    series.run_for(steps);
    let is_ours = |op: &(Input, Output)| op.0 == *input && op.1 != Output::Unknown;
    if series.log.operations.borrow()[before..].iter().any(|operation| is_ours(&operation.op))
        && series.are_clients_done()
    {
        return None;
    }
    series.crash(victim);
    series.go_on(true);
    Some(series.conclude())
}

fn survives_a_crash_at_every_step(input: Input) {
    for (seed, cast) in seeds(CASTS.len() as u64).zip(CASTS.into_iter().cycle()) {
        let findings = (0..).map_while(|steps| crash_during(seed, &input, cast, steps, None));
        let count = findings
            .enumerate()
            .inspect(|(steps, finding)| {
                assert_eq!(*finding, Finding::Linearizable, "seed {seed}, {cast:?}, step {steps}")
            })
            .count();
        println!("{cast:?}: {count} steps");
        assert!(count > 20);
    }
}

#[test]
fn an_insert_survives_a_crash_at_every_step() {
    survives_a_crash_at_every_step(Input::Incr(0));
}

#[test]
fn an_update_survives_a_crash_at_every_step() {
    survives_a_crash_at_every_step(Input::Set(vec![0], blob(2, 40)));
}

#[test]
fn a_move_survives_a_crash_at_every_step() {
    survives_a_crash_at_every_step(Input::Set(vec![0], blob(2, 600)));
}

#[test]
fn a_delete_survives_a_crash_at_every_step() {
    survives_a_crash_at_every_step(Input::Delete(vec![0]));
}

#[test]
fn a_multi_key_commit_survives_a_crash_at_every_step() {
    survives_a_crash_at_every_step(Input::Set(vec![0, 1, 2], blob(2, 40)));
}

#[test]
fn a_skipped_fence_after_the_redo_record_is_caught() {
    let input = Input::Set(vec![0], blob(2, 40));
    let examine = |seed: u64| {
        crash_during(seed, &input, (0, 0), seed as usize % 150, Some(Fault::NoRedoFence))
    };
    assert_caught(|seed| examine(seed).unwrap_or(Finding::Linearizable));
}
