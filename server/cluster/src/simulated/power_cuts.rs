//! Power cuts at every step of a commit, a cut, a save and a recovery, and among other failures.

use std::time::Duration;

use locokv_store::{Error, Fault, SyncPolicy};
use locokv_testing::history::{Input, Mix};
use rand::Rng;
use rand::seq::IndexedRandom;

use super::checker::{Verdict, assert_caught, assert_fails, assert_found, blob, seeds};
use super::cluster::{CUT_EVERY, Liveness, NODES};
use super::durability::Workload;
use super::pages::KINDS;
use super::power_run::{Loss, Run, settings};
use crate::status::Intent;

use SyncPolicy::{Always, EverySecond, Off};

/// Of each phase, at full effort. With more, it comes to every step.
const CUTS_A_PHASE: usize = 100;

#[derive(Clone, Copy, Debug)]
enum Phase {
    /// A transaction and the writes around it, until their cut is durable.
    Commit,
    Save,
    /// From a snapshot and the log after it.
    Recovery,
}

/// Gives how many steps of the phase have run.
fn cut_during(
    seed: u64,
    (phase, sync): (Phase, SyncPolicy),
    steps: u64,
    fault: Option<Fault>,
) -> (u64, Verdict) {
    let mut run = Run::start(seed, Mix::Everything, settings(seed, 2, sync, fault));
    run.start_client(NODES[0], vec![Input::Set(vec![0, 1], blob(1000, 40))]);
    run.await_log();
    if !matches!(phase, Phase::Commit) {
        assert!(run.save());
        run.start_clients(2);
        run.cluster.await_clients();
    }
    run.cluster.power.cut_after(steps);
    match phase {
        Phase::Commit => {
            run.start_client(
                NODES[1],
                vec![Input::Set(vec![0, 1, 2], blob(1001, 40)), Input::Delete(vec![1])],
            );
            run.start_client(
                NODES[2],
                vec![Input::Set(vec![0], blob(1002, 600)), Input::Get(vec![1, 2])],
            );
            run.await_log();
        }
        Phase::Save => {
            run.start_clients(3);
            run.save();
        }
        Phase::Recovery => run.restart(
            [Loss::Nothing, Loss::Disk(NODES[seed as usize % 3])][seed as usize / 6 % 2],
            steps,
        ),
    }
    let taken = steps - run.cluster.power.steps_left();
    // Another for each step, so that a sample has all.
    let node = NODES[(seed + steps / 3) as usize % 3];
    (
        taken,
        run.check_after_cut(
            [Loss::Nothing, Loss::Node(node), Loss::Disk(node)][steps as usize % 3],
        ),
    )
}

fn survives_a_cut_at_every_step(phase: Phase, policies: &[SyncPolicy]) {
    for (seed, &sync) in (locokv_testing::seed()..).zip(policies) {
        let (count, _) = cut_during(seed, (phase, sync), u64::MAX / 2, None);
        let stride = (count as usize / locokv_testing::with_effort(CUTS_A_PHASE)).max(1);
        // No multiple of three, which would always bring the same loss.
        let stride = stride + usize::from(stride.is_multiple_of(3));
        println!("{phase:?} with {sync:?}: {count} steps, cut at each {stride}");
        assert!(count > 50);
        for steps in (seed % stride as u64..=count).step_by(stride) {
            let verdict =
                std::panic::catch_unwind(|| cut_during(seed, (phase, sync), steps, None).1);
            assert_eq!(
                verdict.ok(),
                Some(Verdict::Linearizable),
                "seed {seed}, {sync:?}, step {steps}"
            );
        }
    }
}

#[test]
fn a_commit_and_its_cut_survive_a_power_cut_at_every_step() {
    survives_a_cut_at_every_step(Phase::Commit, &[Always, EverySecond]);
}

#[test]
fn a_save_survives_a_power_cut_at_every_step() {
    survives_a_cut_at_every_step(Phase::Save, &SyncPolicy::ALL);
}

#[test]
fn a_recovery_survives_a_power_cut_at_every_step() {
    survives_a_cut_at_every_step(Phase::Recovery, &SyncPolicy::ALL);
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Event {
    Writes,
    Save,
    Crash,
    Isolation,
    HandOver,
    DiskFailure,
}

const EVENTS: [Event; 6] = [
    Event::Writes,
    Event::Save,
    Event::Crash,
    Event::Isolation,
    Event::HandOver,
    Event::DiskFailure,
];

fn play<W: Workload>(run: &mut Run<W>, event: Event) {
    let (victim, has_backups) =
        (*NODES.choose(&mut run.cluster.random).unwrap(), run.cluster.settings.copies == 2);
    run.start_clients(3);
    run.run_a_while(1500);
    match event {
        Event::Save => _ = run.save(),
        Event::Crash | Event::Isolation | Event::HandOver
            if has_backups || event == Event::HandOver =>
        {
            match event {
                Event::Crash => run.crash(victim),
                Event::Isolation => run.cluster.isolate(victim),
                _ => run.cluster.process(victim).intent = Intent::HandOver,
            }
            let is_orderly = !has_backups || run.cluster.random.random();
            run.change_view(is_orderly);
            run.start_clients(2);
            run.settle();
            if run.cluster.process(victim).liveness == Liveness::Up {
                run.crash(victim);
            }
            run.revive(victim);
            run.change_view(true);
            run.start_clients(1);
            run.settle();
        }
        Event::DiskFailure => {
            let files = run.cluster.disks[&victim].files.clone();
            files.lock().failure_chance = *[0.3, 1.0].choose(&mut run.cluster.random).unwrap();
            run.start_clients(2);
            run.run_a_while(4000);
            if run.cluster.random.random() {
                run.save();
            }
            files.lock().failure_chance = 0.0;
        }
        _ => {}
    }
    run.cluster.await_clients();
}

/// Twice: some events, a power cut somewhere in them, and perhaps another while the cluster comes back.
fn simulate<W: Workload>(
    seed: u64,
    workload: W,
    (copies, sync): (usize, SyncPolicy),
    events: &[Event],
    fault: Option<Fault>,
) -> Verdict {
    let mut run = Run::start(seed, workload, settings(seed, copies, sync, fault));
    for _ in 0..2 {
        let chosen = [(); 2].map(|()| *events.choose(&mut run.cluster.random).unwrap());
        play(&mut run, chosen[0]);
        let most = *[2000, 6000, 20_000].choose(&mut run.cluster.random).unwrap();
        run.cluster.power.cut_after(run.cluster.random.random_range(0..most));
        play(&mut run, chosen[1]);
        if run.cluster.random.random_bool(0.3) {
            let (loss, steps) = (run.draw_loss(), run.cluster.random.random_range(0..4000));
            run.restart(loss, steps);
        }
        let loss = run.draw_loss();
        run.restart(loss, u64::MAX);
        if !run.read_all() {
            break;
        }
    }
    run.check()
}

/// One history, whose kind follows from its seed.
pub fn any_history(seed: u64) -> Verdict {
    let setup = (
        [2, 2, 1][seed as usize / 6 % 3],
        [Always, EverySecond, Always, EverySecond, Off][seed as usize % 5],
    );
    match seed % 7 {
        0..5 => simulate(seed, Mix::ALL[seed as usize % 7], setup, &EVENTS, None),
        _ => simulate(seed, KINDS[seed as usize / 7 % 4], setup, &EVENTS, None),
    }
}

#[test]
fn histories_through_power_cuts_and_other_failures_keep_the_promise() {
    for seed in seeds(300) {
        assert_eq!(
            std::panic::catch_unwind(|| any_history(seed)).ok(),
            Some(Verdict::Linearizable),
            "LOCO_SEED={seed}"
        );
    }
}

fn assert_noticed(fault: Fault, mix: Mix, sync: SyncPolicy, events: &[Event]) {
    assert_caught(|seed| simulate(seed, mix, (2, sync), events, Some(fault)));
}

#[test]
fn a_reply_before_its_sync_is_caught() {
    assert_noticed(Fault::RepliesBeforeSync, Mix::Counters, Always, &[Event::Writes]);
}

#[test]
fn a_transaction_that_is_replayed_on_one_node_only_is_caught() {
    assert_caught(|seed| {
        let mut run = Run::start(
            seed,
            Mix::MultiKey,
            settings(seed, 1, Always, Some(Fault::ReplaysEachLogToItsEnd)),
        );
        run.cluster.power.cut_after(run.cluster.random.random_range(0..1500));
        run.start_client(NODES[0], vec![Input::Set(vec![0, 1, 2], blob(1, 40))]);
        run.await_log();
        run.check_after_cut(Loss::Nothing)
    });
}

#[test]
fn a_commit_that_is_seen_before_its_interval_is_spread_is_caught() {
    assert_noticed(Fault::StampsUnspread, Mix::Counters, Always, &[Event::Writes]);
}

#[test]
fn a_cut_that_does_not_wait_for_its_commits_is_caught() {
    assert_noticed(Fault::CutsUnfinishedCommits, Mix::MultiKey, Always, &[Event::Writes]);
}

/// A node dies after its write has been answered, but before the entries have left it. A later write then becomes durable.
fn simulate_lost_worker(seed: u64, fault: Option<Fault>) -> Verdict {
    let mut run = Run::start(seed, Mix::Churn, settings(seed, 2, EverySecond, fault));
    let place = run.cluster.random.random_range(0..NODES.len());
    let (writer, survivor) = (NODES[place], NODES[(place + 1) % NODES.len()]);
    run.start_client(writer, vec![Input::Set(vec![0], blob(1, 40))]);
    run.await_log();
    run.start_client(writer, vec![Input::Set(vec![0], blob(2, 40))]);
    run.cluster.await_clients();
    run.crash(writer);
    run.change_view(true);
    run.start_client(survivor, vec![Input::Set(vec![1], blob(3, 40))]);
    run.await_log();
    run.check_after_cut(Loss::Nothing)
}

#[test]
fn entries_that_are_lost_with_their_worker_are_logged_again() {
    seeds(30).for_each(|seed| {
        assert_eq!(simulate_lost_worker(seed, None), Verdict::Linearizable, "LOCO_SEED={seed}")
    });
    assert_caught(|seed| simulate_lost_worker(seed, Some(Fault::NoRelog)));
}

#[test]
fn a_save_that_skips_a_root_while_it_is_written_is_caught() {
    assert_fails(|seed| {
        simulate(seed, KINDS[0], (2, Off), &[Event::Save], Some(Fault::DumpSkipsBusySlots))
    });
}

/// With one copy, a node loses its power alone, and comes back while clients of the others wait for the log.
fn simulate_lone_cut(seed: u64, fault: Option<Fault>) -> Verdict {
    let mut run = Run::start(seed, Mix::Churn, settings(seed, 1, Always, fault));
    let victim = run.cluster.holders(0)[0];
    run.start_clients(4);
    run.run_a_while(2500);
    run.crash(victim);
    run.cluster.disks[&victim].files.lose_unsynced();
    run.change_view(true);
    run.run_a_while(1000);
    run.revive(victim);
    run.settle();
    run.check()
}

#[test]
fn with_one_copy_a_node_comes_back_with_all_that_any_client_was_told() {
    seeds(100).for_each(|seed| {
        assert_eq!(simulate_lone_cut(seed, None), Verdict::Linearizable, "LOCO_SEED={seed}")
    });
    assert_caught(|seed| simulate_lone_cut(seed, Some(Fault::TrustsLaterEpoch)));
}

/// One disk stops answering. A client writes for far longer than `everysec` may lose.
fn simulate_hung_disk(seed: u64, fault: Option<Fault>) -> Verdict {
    let mut run = Run::start(seed, Mix::Counters, settings(seed, 2, EverySecond, fault));
    while run.cluster.step() {}
    run.cluster.disks.get_mut(&NODES[2]).unwrap().due = Some(Duration::from_secs(1000));
    let (store, history) =
        (run.cluster.processes[&NODES[0]].store.clone().unwrap(), run.history.clone());
    run.cluster.start_task(NODES[0], async move |worker, _| {
        // The simulation may starve a thread for a while, but not through a sleep as long as these.
        for _ in 0..4 {
            history.record(Mix::Counters, (&store, worker), Input::Incr(0), false).await;
            worker.thread().sleep(3 * CUT_EVERY).await;
        }
    });
    run.cluster.await_clients();
    match run.history.errors.take()[..] {
        [.., Error::TimedOut, Error::TimedOut] => run.check_after_cut(Loss::Nothing),
        _ => Verdict::Other("writes have gone on".into()),
    }
}

#[test]
fn writes_wait_while_the_log_is_behind() {
    seeds(5).for_each(|seed| {
        assert_eq!(simulate_hung_disk(seed, None), Verdict::Linearizable, "LOCO_SEED={seed}")
    });
    assert_found("gone on", |seed| simulate_hung_disk(seed, Some(Fault::IgnoresLag)));
}

#[test]
fn a_failing_disk_refuses_writes_and_only_the_reads_of_what_could_be_lost() {
    for (seed, sync) in seeds(12).zip([Always, EverySecond].into_iter().cycle()) {
        let mut run = Run::start(seed, Mix::Churn, settings(seed, 2, sync, None));
        run.start_client(NODES[0], vec![Input::Set(vec![0, 1], blob(1, 40))]);
        run.await_log();
        let files = run.cluster.disks[&NODES[1]].files.clone();
        files.lock().failure_chance = 1.0;
        run.start_client(NODES[0], vec![Input::Set(vec![0], blob(2, 40))]);
        let later = run.cluster.simulation.now() + 20 * CUT_EVERY;
        run.cluster.run_until("the failure is known", |cluster| cluster.simulation.now() > later);
        run.start_client(
            NODES[2],
            vec![Input::Set(vec![1], blob(3, 40)), Input::Get(vec![1]), Input::Get(vec![0])],
        );
        run.cluster.await_clients();
        let expected = [Error::LogFailed(NODES[1]), Error::Undurable];
        assert_eq!(
            run.history.errors.take(),
            expected[..if sync == Always { 2 } else { 1 }],
            "LOCO_SEED={seed}"
        );
        files.lock().failure_chance = 0.0;
        while run.cluster.step() {}
        run.start_client(NODES[2], vec![Input::Set(vec![1], blob(4, 40)), Input::Get(vec![0])]);
        run.await_log();
        assert_eq!(run.history.errors.take(), [], "LOCO_SEED={seed}");
        assert_eq!(
            run.check_after_cut(Loss::Disk(NODES[0])),
            Verdict::Linearizable,
            "LOCO_SEED={seed}"
        );
    }
}

#[test]
fn a_cut_without_entries_is_not_refused_for_good_to_leave_room_for_a_snapshot() {
    let seed = locokv_testing::seed();
    let mut run = Run::start(seed, Mix::Counters, settings(seed, 2, EverySecond, None));
    let idle = *NODES.iter().find(|node| !run.cluster.holders(0).contains(node)).unwrap();
    let (files, node_state) =
        (run.cluster.disks[&idle].files.clone(), run.cluster.process(idle).node_state.clone());
    let wal = run.cluster.disks[&idle].wal.clone();
    for round in (0..140).take_while(|_| wal.errors() == 0) {
        if round == 100 {
            let files = &mut *files.lock();
            files.capacity_bytes =
                Some(files.used_bytes() + node_state.arena_used_bytes() as usize + (120 << 10));
        }
        run.start_client(NODES[0], vec![Input::Incr(0)]);
        run.await_log();
    }
    assert!(wal.errors() > 0 && !run.cluster.disks[&idle].is_failing);
}

#[test]
fn with_no_log_a_save_works_after_one_has_failed_at_any_step() {
    let mut failures = 0;
    for seed in seeds(100) {
        let mut run = Run::start(seed, Mix::Churn, settings(seed, 2, Off, None));
        run.start_client(NODES[0], vec![Input::Set(vec![0, 1], blob(1, 40))]);
        run.cluster.await_clients();
        let files = run.cluster.disks[&NODES[1]].files.clone();
        files.lock().failure_chance = 0.15;
        failures += usize::from(!run.save());
        while run.cluster.step() {}
        files.lock().failure_chance = 0.0;
        assert!(run.save(), "LOCO_SEED={seed}");
    }
    assert!(failures > 0);
}
