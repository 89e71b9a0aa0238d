//! Histories through crashes, partitions and changes of members.

use std::time::Duration;

use loco_core::NodeId;
use locokv_store::Fault;
use locokv_testing::history::{Input, Mix, Output};
use rand::Rng;
use rand::seq::IndexedRandom;

use super::checker::{LONG, Verdict, assert_caught, assert_found, blob, seeds};
use super::cluster::{FORWARDED, Liveness, MIXED, NODES, ONE_SIDED, Process, Settings, SimCluster};
use crate::status::Intent;

const OPERATIONS: u32 = 4;
/// A recovery of three nodes takes about this many steps.
const RECOVERY_STEPS: usize = 700;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Failure {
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
    cluster: SimCluster,
    mix: Mix,
    next_id: u32,
}

impl Run {
    fn start_clients(&mut self, nodes: &[NodeId]) {
        for &node in nodes {
            let ids = self.next_id..self.next_id + OPERATIONS;
            self.next_id = ids.end;
            let inputs = ids.map(|id| self.mix.draw(&mut self.cluster.random, id, LONG)).collect();
            self.cluster.start_client(node, inputs);
            self.cluster.start_compaction(node);
        }
    }

    fn run_a_while(&mut self, most: usize) {
        let steps = self.cluster.random.random_range(0..most);
        self.cluster.run_for(steps);
    }

    /// Goes on to the next view, if the planner has one. Sometimes a first recovery is cut short.
    fn change_view(&mut self, is_broken: bool, may_be_abrupt: bool) -> bool {
        if !self.cluster.plan(is_broken) {
            return false;
        }
        let is_abrupt = may_be_abrupt && self.cluster.random.random_bool(0.3);
        self.cluster.close(!is_abrupt);
        let steps = is_abrupt.then(|| self.cluster.random.random_range(0..RECOVERY_STEPS));
        assert!(
            self.cluster.recover(steps) || (self.cluster.plan(true) && self.cluster.recover(None))
        );
        true
    }

    fn inject_failure(&mut self, failure: Failure, may_be_abrupt: bool) {
        let victim = *NODES.choose(&mut self.cluster.random).unwrap();
        let others: Vec<_> = NODES.into_iter().filter(|&node| node != victim).collect();
        self.start_clients(&[NODES[0], NODES[1], NODES[2], victim]);
        self.run_a_while(2500);
        let cluster = &mut self.cluster;
        match failure {
            Failure::Crash => cluster.crash(victim),
            Failure::CrashInRecovery => {
                cluster.plan(true);
                cluster.close(false);
                let steps = cluster.random.random_range(0..RECOVERY_STEPS);
                cluster.recover(Some(steps));
                cluster.crash(victim);
            }
            Failure::Pause => cluster.simulation.set_paused(victim, true),
            Failure::Isolation => {
                others.iter().for_each(|&other| cluster.simulation.set_cut(victim, other, true))
            }
            Failure::HalfCut => cluster.simulation.set_cut(victim, others[0], true),
            Failure::Leave => cluster.process(victim).intent = Intent::HandOver,
        }
        self.run_a_while(1500);
        if matches!(failure, Failure::Pause | Failure::Isolation | Failure::HalfCut) {
            self.cluster.process(victim).liveness = Liveness::Silent;
        }
        self.change_view(false, may_be_abrupt);
        while self.cluster.members().contains(&victim) {
            self.start_clients(&others);
            self.cluster.await_maintenance();
            assert!(self.change_view(false, false), "a hand-over gets on");
        }
        if failure == Failure::Leave {
            self.cluster.crash(victim);
        }
        // A deposed node goes on answering, to clients who have seen what the others did since.
        self.start_clients(&others);
        self.run_a_while(4000);
        self.cluster.simulation.set_paused(victim, false);
        if self.cluster.process(victim).liveness == Liveness::Silent {
            self.start_clients(&[victim]);
        }
        self.cluster.await_clients();
        self.cluster.await_maintenance();
        if self.cluster.random.random() {
            self.change_view(false, may_be_abrupt);
        }
        self.cluster.revive(victim);
        assert!(self.change_view(false, may_be_abrupt));
    }

    /// Lets copies be made until every partition has all of its own. Others may still be moving.
    fn restore(&mut self, copies: usize) {
        let is_short = |cluster: &SimCluster| {
            cluster
                .cluster_state
                .view
                .placements
                .iter()
                .any(|placement| placement.whole_copies() < copies)
        };
        while is_short(&self.cluster) {
            self.start_clients(&NODES[..2]);
            self.cluster.await_maintenance();
            assert!(self.change_view(false, false), "restoring gets on");
        }
    }
}

fn simulate(
    seed: u64,
    copies: usize,
    failures: &[Failure],
    mix: Mix,
    fault: Option<Fault>,
) -> Verdict {
    let forwarding = [ONE_SIDED, FORWARDED, MIXED][seed as usize % 3];
    let maps_own_memory = seed / 3 % 2 == 1;
    let compactor_delay = Duration::from_micros([0, 30, 300, 3000, 30_000][seed as usize % 5]);
    let settings =
        Settings { forwarding, maps_own_memory, compactor_delay, ..Settings::new(copies, fault) };
    let mut run = Run { cluster: SimCluster::with(&NODES, seed, settings), mix, next_id: 0 };
    for _ in 0..2 {
        let failure = *failures.choose(&mut run.cluster.random).unwrap();
        run.inject_failure(failure, copies == 2);
        run.restore(copies);
    }
    while {
        run.cluster.await_maintenance();
        run.change_view(false, false)
    } {}
    // With one copy, all nodes import the partitions that come back.
    if copies == 1 {
        run.cluster.check_history()
    } else {
        check_history_and_imports(&mut run.cluster)
    }
}

/// The suspects alone must have made the indexes alike.
fn check_history_and_imports(cluster: &mut SimCluster) -> Verdict {
    let verdict = cluster.check_history();
    let has_imported = |process: &Process| process.node_state.imported_partitions() > 0;
    if verdict == Verdict::Linearizable && cluster.processes.values().any(has_imported) {
        return Verdict::Other("only its digest showed that an index was wrong".into());
    }
    verdict
}

/// One history, whose kind follows from its seed.
pub fn any_history(seed: u64) -> Verdict {
    use Failure::{Crash, CrashInRecovery, HalfCut, Isolation, Leave, Pause};
    let (failures, mix) = (
        [Pause, Isolation, HalfCut, Leave, Crash, CrashInRecovery],
        Mix::ALL[seed as usize % Mix::ALL.len()],
    );
    match seed % 7 {
        0 => simulate(seed, 1, &failures[..4], mix, None),
        _ => simulate(seed, 2, &failures, mix, None),
    }
}

fn check_seeds(count: u64, copies: usize, failures: &[Failure], fault: Option<Fault>) {
    for seed in seeds(count) {
        let mix = Mix::ALL[seed as usize % Mix::ALL.len()];
        let verdict = std::panic::catch_unwind(|| simulate(seed, copies, failures, mix, fault));
        assert_eq!(verdict.ok(), Some(Verdict::Linearizable), "LOCO_SEED={seed}, {mix:?}");
    }
}

#[test]
fn histories_through_two_crashes_are_linearizable() {
    check_seeds(500, 2, &[Failure::Crash, Failure::CrashInRecovery], None);
}

#[test]
fn histories_through_pauses_partitions_and_hand_overs_are_linearizable() {
    check_seeds(
        500,
        2,
        &[Failure::Pause, Failure::Isolation, Failure::HalfCut, Failure::Leave, Failure::Crash],
        None,
    );
}

#[test]
fn keys_with_one_hash_survive_it_all() {
    check_seeds(
        50,
        2,
        &[Failure::Crash, Failure::CrashInRecovery, Failure::Isolation],
        Some(Fault::OneHash),
    );
}

#[test]
fn with_one_copy_a_node_that_was_silent_or_hands_over_loses_nothing() {
    check_seeds(
        150,
        1,
        &[Failure::Pause, Failure::Isolation, Failure::HalfCut, Failure::Leave],
        None,
    );
}

/// A primary is cut off from the backup that it is filling.
fn simulate_fill(seed: u64, fault: Option<Fault>) -> Verdict {
    let mut cluster = SimCluster::start(seed, 2, fault);
    cluster.start_client(NODES[0], vec![Input::Set(vec![0], blob(1, 40))]);
    cluster.await_clients();
    cluster.crash(cluster.holders(0)[1]);
    cluster.next_epoch(true);
    let (holders, steps) = (cluster.holders(0), cluster.random.random_range(0..200));
    cluster.run_for(steps);
    cluster.simulation.set_cut(holders[0], holders[1], true);
    cluster.run_for(1000);
    if cluster.has_misreported(0) { Verdict::NotLinearizable } else { Verdict::Linearizable }
}

#[test]
fn a_fill_that_is_cut_short_is_not_reported_as_done() {
    seeds(50).for_each(|seed| {
        assert_eq!(simulate_fill(seed, None), Verdict::Linearizable, "LOCO_SEED={seed}")
    });
    assert_caught(|seed| simulate_fill(seed, Some(Fault::HastyFill)));
}

#[test]
fn a_recovery_that_ignores_the_index_logs_is_caught() {
    let fault = Some(Fault::IgnoresIndexLogs);
    assert_caught(|seed| simulate(seed, 2, &[Failure::Crash], Mix::Churn, fault));
}

/// A key is deleted while a node that has no copy of it is paused.
fn simulate_stalled_removal(seed: u64, fault: Option<Fault>) -> Verdict {
    let mut cluster = SimCluster::start(seed, 2, fault);
    let writer = NODES[0];
    cluster.start_client(writer, vec![Input::Set(vec![0], blob(1, 40))]);
    while cluster.step() {}
    let used = |cluster: &SimCluster| {
        cluster.processes[&cluster.holders(0)[0]].node_state.arena_used_bytes()
    };
    let (before, behind) = (
        used(&cluster),
        NODES.into_iter().find(|node| !cluster.holders(0).contains(node)).unwrap(),
    );
    cluster.simulation.set_paused(behind, true);
    cluster.start_client(cluster.holders(0)[0], vec![Input::Delete(vec![0])]);
    cluster.run_for(2000);
    if used(&cluster) < before {
        return Verdict::Other("a slot that an index names was freed".into());
    }
    cluster.simulation.set_paused(behind, false);
    cluster.check_history()
}

#[test]
fn a_slot_is_freed_only_once_every_index_has_dropped_it() {
    for seed in seeds(20) {
        assert_eq!(simulate_stalled_removal(seed, None), Verdict::Linearizable, "LOCO_SEED={seed}");
    }
    assert_found("was freed", |seed| simulate_stalled_removal(seed, Some(Fault::FreesUnsettled)));
}

#[test]
fn a_skipped_lease_check_is_caught() {
    assert_caught(|seed| {
        simulate(
            seed,
            2,
            &[Failure::Pause, Failure::Isolation],
            Mix::Counters,
            Some(Fault::NoLeaseCheck),
        )
    });
}

/// Which nodes write and crash: the primary of the first key, its backup, or the third node.
const ROLES: [(usize, usize); 5] = [(2, 2), (2, 0), (2, 1), (0, 0), (1, 1)];

/// Crashes a node `steps` into one write, while the others read. `None` if the write is over by then.
/// With a rival for the lock, the writer is now its holder and now a waiter.
fn crash_during(
    seed: u64,
    input: &Input,
    roles: (usize, usize),
    steps: usize,
    settings: Settings,
) -> Option<Verdict> {
    let mut cluster = SimCluster::with(&NODES, seed, settings);
    let mut nodes = cluster.holders(0);
    nodes.extend(NODES.into_iter().find(|node| !nodes.contains(node)));
    let (writer, victim) = (nodes[roles.0], nodes[roles.1]);
    let bystander = *nodes.iter().find(|&&node| node != writer && node != victim).unwrap();
    let is_insert = matches!(input, Input::Incr(_));
    cluster.start_client(
        writer,
        vec![Input::Set(if is_insert { vec![1] } else { vec![0, 1] }, blob(1, 40))],
    );
    cluster.await_clients();
    let before = cluster.log.operations.borrow().len();
    cluster.start_client(writer, vec![input.clone()]);
    cluster.start_client(bystander, vec![Input::Get(vec![0]); 4]);
    if seed % 2 == 1 {
        cluster.start_client(bystander, vec![Input::Incr(0)]);
    }
    cluster.run_for(steps);
    let is_ours = |op: &(Input, Output)| op.0 == *input && op.1 != Output::Unknown;
    if cluster.log.operations.borrow()[before..].iter().any(|operation| is_ours(&operation.op))
        && cluster.are_clients_done()
    {
        return None;
    }
    cluster.crash(victim);
    cluster.next_epoch(true);
    Some(check_history_and_imports(&mut cluster))
}

fn survives_a_crash_at_every_step(input: Input) {
    survives_with(input, Settings::new(2, None));
}

fn as_on_tcp(fault: Option<Fault>) -> Settings {
    Settings { forwarding: FORWARDED, maps_own_memory: true, ..Settings::new(2, fault) }
}

fn survives_with(input: Input, settings: Settings) {
    for (seed, roles) in seeds(ROLES.len() as u64).zip(ROLES.into_iter().cycle()) {
        let verdicts = (0..).map_while(|steps| crash_during(seed, &input, roles, steps, settings));
        let count = verdicts
            .enumerate()
            .inspect(|(steps, verdict)| {
                assert_eq!(*verdict, Verdict::Linearizable, "seed {seed}, {roles:?}, step {steps}")
            })
            .count();
        println!("{roles:?}: {count} steps");
        // On mapped memory, one step of a thread may take in many of the NIC's.
        assert!(count > if settings.maps_own_memory { 2 } else { 20 });
    }
}

#[test]
fn an_insert_survives_a_crash_at_every_step() {
    survives_a_crash_at_every_step(Input::Incr(0));
}

#[test]
fn a_recovery_that_forgets_unfinished_index_entries_is_caught() {
    let settings = Settings::new(2, Some(Fault::ForgetsUnfinished));
    let simulate = |seed| {
        let verdict = crash_during(seed, &Input::Incr(0), (2, 2), seed as usize % 150, settings);
        verdict.unwrap_or(Verdict::Linearizable)
    };
    // The entry has landed on a backup alone, or names a slot that never goes live.
    ["only its digest", "not live"].into_iter().for_each(|words| assert_found(words, simulate));
}

#[test]
fn an_update_survives_a_crash_at_every_step() {
    survives_a_crash_at_every_step(Input::Set(vec![0], blob(2, 40)));
}

#[test]
fn a_forwarded_update_survives_a_crash_at_every_step() {
    survives_with(
        Input::Set(vec![0], blob(2, 40)),
        Settings { forwarding: FORWARDED, ..Settings::new(2, None) },
    );
}

#[test]
fn a_forwarded_update_in_mapped_memory_survives_a_crash_at_every_step() {
    survives_with(Input::Set(vec![0], blob(2, 40)), as_on_tcp(None));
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
    let fault = Some(Fault::NoRedoFence);
    for (settings, most_steps) in [(Settings::new(2, fault), 150), (as_on_tcp(fault), 60)] {
        let simulate =
            |seed| crash_during(seed, &input, (0, 0), seed as usize % most_steps, settings);
        assert_caught(|seed| simulate(seed).unwrap_or(Verdict::Linearizable));
    }
}
