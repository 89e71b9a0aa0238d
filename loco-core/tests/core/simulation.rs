//! The simulation itself: the reorderings that it makes, its faults, and the planted bugs that it finds.

use std::collections::BTreeSet;
use std::rc::Rc;

use loco_core::objects::{Barrier, GuardedValue, RingBuffer, TicketLocks};
use loco_core::sim::{Bug, Simulation, Stuck};
use loco_core::{Channel, Error, Region, Thread, Unreachable};

use crate::cluster::*;
use crate::locks::{get_word, increment_under_lock};

/// How one simulation is set up.
#[derive(Clone, Copy, Default)]
struct Run {
    seed: u64,
    bug: Option<Bug>,
    is_put_order_relaxed: bool,
    /// Makes rings work as on `shm` and `tcp`.
    is_head_trusted: bool,
}

impl Run {
    fn of(seed: u64) -> Self {
        Self { seed, ..Self::default() }
    }

    fn relaxed(self) -> Self {
        Self { is_put_order_relaxed: true, ..self }
    }
}

/// What `body` gives on each thread.
fn results<T: Send + 'static, R: 'static>(
    run: Run,
    threads: &[usize],
    objects: impl Fn(&Channel) -> Result<T, Error> + Sync,
    body: impl AsyncFn(&Thread, &T) -> R + Copy + 'static,
) -> Vec<R> {
    let (mut simulation, threads) = simulate(run.seed, threads, objects);
    let trust = run.is_head_trusted.then_some(Bug::RingHeadTrusted);
    run.bug.into_iter().chain(trust).for_each(|bug| simulation.plant(bug));
    if run.is_put_order_relaxed {
        simulation.relax_put_order();
    }
    let spawn = |(thread, node): (_, Rc<Node<T>>)| {
        simulation.spawn(&thread, async move |thread| body(&thread, &node.objects).await)
    };
    let jobs: Vec<_> = threads.into_iter().map(spawn).collect();
    jobs.into_iter().map(|job| simulation.finish(job).unwrap()).collect()
}

/// `is_right` must always hold, and fail at some time once `bug` is planted.
fn catches(bug: Bug, is_right: impl Fn(Run) -> bool) {
    assert_eq!(seeds(500).find(|&seed| !is_right(Run::of(seed))), None);
    let caught = seeds(20_000).position(|seed| !is_right(Run { bug: Some(bug), ..Run::of(seed) }));
    println!("caught after {caught:?} seeds");
    assert!(caught.is_some());
}

fn words(channel: &Channel) -> Result<Region, Error> {
    channel.region("words", 64)
}

fn settle(simulation: &mut Simulation) {
    while simulation.step() {}
}

#[test]
fn a_seed_repeats_its_run_exactly() {
    let run = |seed| {
        results(Run::of(seed), &[2, 1], words, async |thread, words| {
            let mut seen = Vec::new();
            for _ in 0..10 {
                seen.push((thread.fetch_add(words.at(TWO, 0), 1).await, thread.now()));
            }
            seen
        })
    };
    for seed in seeds(20) {
        assert!(run(seed) == run(seed) && run(seed) != run(seed + 1));
    }
}

#[test]
fn the_words_of_one_put_land_in_any_order() {
    let mut seen = BTreeSet::new();
    let all_eight = seeds(20_000).any(|seed| {
        seen.extend(results(Run::of(seed), &[1, 1], words, async |thread, words| {
            if thread.node() == ONE {
                thread.put(words.at(TWO, 0), &[1; 24]);
            }
            thread.get(words.at(TWO, 0), 24).await.unwrap().to_vec()
        }));
        seen.len() == 8
    });
    assert!(all_eight, "{seen:?}");
}

#[test]
fn a_remote_atomic_is_not_atomic_against_the_cpu() {
    let loses_a_store = |seed| {
        let found = results(Run::of(seed), &[1, 1], words, async |thread, words| {
            if thread.node() == TWO {
                thread.store(words.at(TWO, 0), 100);
            } else if thread.fetch_add(words.at(TWO, 0), 1).await == Ok(0) {
                thread.sleep(std::time::Duration::from_secs(1)).await;
                return get_word(thread, words.at(TWO, 0)).await;
            }
            0
        });
        found[0] == 1
    };
    assert!(seeds(20_000).any(loses_a_store));
}

#[test]
fn a_put_that_wakes_nobody_leaves_its_reader_asleep() {
    let is_stuck = |seed| {
        let (mut simulation, threads) = simulate(seed, &[1, 1], words);
        let word = threads[0].1.objects.at(TWO, 0);
        threads[0].0.put(word, &[1; 8]);
        let job =
            simulation.spawn(&threads[1].0, async move |thread| thread.changed(word, 0, ONE).await);
        matches!(simulation.finish(job), Err(Stuck { .. }))
    };
    assert!(seeds(1000).any(is_stuck));
}

#[test]
fn a_crash_keeps_any_prefix_of_a_queue_even_part_of_a_put() {
    let mut seen = BTreeSet::new();
    for seed in seeds(3000) {
        let (mut simulation, threads) = simulate(seed, &[1, 1], words);
        let at = |offset| threads[0].1.objects.at(TWO, offset);
        threads[0].0.put(at(0), &[1; 16]);
        threads[0].0.put(at(16), &[1; 8]);
        (0..seed % 10).for_each(|_| _ = simulation.step());
        simulation.crash(ONE);
        settle(&mut simulation);
        assert_eq!(threads[1].0.reach(ONE), Err(Unreachable(ONE)));
        seen.insert([0, 8, 16].map(|offset| threads[1].0.load(at(offset)) & 1));
    }
    assert_eq!(Vec::from_iter(seen), [[0, 0, 0], [0, 1, 0], [1, 0, 0], [1, 1, 0], [1, 1, 1]]);
}

#[test]
fn a_paused_node_serves_its_memory_and_runs_nothing() {
    let (mut simulation, threads) = simulate(seeds(1).start, &[1, 1], words);
    let word = threads[0].1.objects.at(TWO, 0);
    simulation.set_paused(TWO, true);
    let paused =
        simulation.spawn(&threads[1].0, async move |thread| thread.fetch_add(word, 10).await);
    settle(&mut simulation);
    let running =
        simulation.spawn(&threads[0].0, async move |thread| thread.fetch_add(word, 1).await);
    assert_eq!(simulation.finish(running), Ok(Ok(0)));
    simulation.set_paused(TWO, false);
    assert_eq!(simulation.finish(paused), Ok(Ok(1)));
}

#[test]
fn a_cut_that_lasts_parts_two_nodes_and_one_that_heals_does_not() {
    let (mut simulation, threads) = simulate(seeds(1).start, &[1, 1, 1], words);
    let add = |simulation: &mut Simulation, from: usize, to| {
        let word = threads[0].1.objects.at(to, 0);
        let job =
            simulation.spawn(&threads[from].0, async move |thread| thread.fetch_add(word, 1).await);
        simulation.finish(job).unwrap()
    };
    simulation.set_cut(ONE, THREE, true);
    simulation.set_cut(ONE, THREE, false);
    simulation.set_cut(ONE, TWO, true);
    assert_eq!(
        [add(&mut simulation, 0, TWO), add(&mut simulation, 1, ONE)],
        [Err(Unreachable(TWO)), Err(Unreachable(ONE))]
    );
    assert_eq!([add(&mut simulation, 0, THREE), add(&mut simulation, 1, THREE)], [Ok(0), Ok(1)]);
}

#[test]
fn a_barrier_with_no_global_fence_is_caught() {
    let objects =
        |channel: &Channel| Ok((Barrier::new(channel, &everyone(channel))?, words(channel)?));
    catches(Bug::BarrierUnfenced, |run| {
        let seen = results(run, &[1, 1, 1], objects, async |thread, (barrier, words)| {
            if thread.node() == ONE {
                thread.put(words.at(TWO, 0), &1u64.to_ne_bytes());
            }
            barrier.wait(thread).await.unwrap();
            get_word(thread, words.at(TWO, 0)).await
        });
        seen == [1; 3]
    });
}

fn is_a_guarded_value_whole(run: Run) -> bool {
    let value = |channel: &Channel| GuardedValue::new(channel, FIRST, 16);
    let whole = results(run, &[1, 1], value, async |thread, value| {
        let mut whole = true;
        for round in 1..=8 {
            if thread.id() == FIRST {
                value.publish(thread, &[round; 16]);
            }
            whole &= value.load(thread).is_none_or(|bytes| *bytes == [bytes[0]; 16]);
            thread.yield_now().await;
        }
        whole
    });
    whole == [true; 2]
}

#[test]
fn guards_that_are_read_in_the_wrong_order_are_caught() {
    catches(Bug::GuardsInWrongOrder, is_a_guarded_value_whole);
}

#[test]
fn guards_with_no_put_fence_are_caught_under_relaxed_put_order() {
    catches(Bug::PutFenceSkipped, |run| is_a_guarded_value_whole(run.relaxed()));
}

/// Sends `count` messages that differ, through a ring that holds four.
fn does_a_ring_deliver(run: Run, count: u8) -> bool {
    let ring = |channel: &Channel| RingBuffer::new(channel, FIRST, &everyone(channel)[1..], 64);
    let right = results(run, &[1, 1], ring, async move |thread, ring| {
        if thread.id() == FIRST {
            let writer = ring.writer(thread);
            for number in 1..=count {
                writer.send(&[number; 8]).await;
            }
            return true;
        }
        let mut reader = ring.reader(thread);
        for number in 1..=count {
            if reader.readable().await.is_err() || reader.receive() != Some(&[number; 8]) {
                assert!(count <= 4, "message {number} is wrong under seed {}", run.seed);
                return false;
            }
            reader.acknowledge();
        }
        true
    });
    right == [true; 2]
}

#[test]
fn a_closed_node_does_not_overwrite_what_its_own_reader_has_yet_to_read() {
    let ring = |channel: &Channel| RingBuffer::new(channel, FIRST, &everyone(channel)[1..], 64);
    let (mut simulation, threads) = simulate(seeds(1).start, &[2], ring);
    let [(writing, node), (reading, _)] = &threads[..] else { panic!("there are two threads") };
    let own = node.clone();
    let sending = simulation.spawn(writing, async move |thread| {
        let writer = own.objects.writer(&thread);
        for number in 1..=10 {
            writer.send(&[number; 8]).await;
            if number == 3 {
                own.manager.close();
            }
        }
    });
    simulation.finish(sending).unwrap();
    settle(&mut simulation);
    let own = node.clone();
    let receiving = simulation.spawn(reading, async move |thread| {
        let mut reader = own.objects.reader(&thread);
        std::iter::from_fn(|| reader.receive().map(<[u8]>::to_vec)).collect::<Vec<_>>()
    });
    assert_eq!(simulation.finish(receiving).unwrap(), [[1; 8], [2; 8], [3; 8]]);
}

/// As when its loopback queue breaks.
#[test]
fn a_node_that_has_lost_only_itself_still_sends_to_others() {
    let ring = |channel: &Channel| RingBuffer::new(channel, FIRST, &everyone(channel)[1..], 64);
    let (mut simulation, threads) = simulate(seeds(1).start, &[1, 1], ring);
    let [(writing, first), (reading, second)] = &threads[..] else { panic!("there are two") };
    let (first, second) = (first.clone(), second.clone());
    first.manager.expel(ONE);
    simulation.spawn(writing, async move |thread| first.objects.writer(&thread).send(b"on").await);
    let receiving = simulation.spawn(reading, async move |thread| {
        let mut reader = second.objects.reader(&thread);
        reader.readable().await.map(|()| reader.receive().map(<[u8]>::to_vec))
    });
    assert_eq!(simulation.finish(receiving).unwrap(), Ok(Some(b"on".to_vec())));
}

#[test]
fn a_ring_that_does_not_wait_for_its_head_is_caught() {
    catches(Bug::RingHeadNotAwaited, |run| {
        does_a_ring_deliver(Run { is_head_trusted: true, ..run }, 2)
    });
}

#[test]
fn a_ring_reader_that_trusts_the_head_is_caught_under_relaxed_put_order() {
    catches(Bug::RingHeadTrusted, |run| does_a_ring_deliver(run.relaxed(), 2));
}

#[test]
fn a_ring_reader_takes_no_message_of_an_earlier_lap_under_relaxed_put_order() {
    assert!(seeds(300).all(|seed| does_a_ring_deliver(Run::of(seed).relaxed(), 40)));
}

#[test]
fn a_cpu_sees_a_later_put_first_only_under_relaxed_put_order() {
    let is_reordered = |run| {
        let seen = results(run, &[1, 1], words, async |thread, words| {
            let (data, flag) = (words.at(TWO, 0), words.at(TWO, 8));
            if thread.node() == ONE {
                thread.put(data, &[1; 8]);
                thread.put(flag, &[1; 8]);
                return false;
            }
            while thread.load(flag) == 0 {
                thread.yield_now().await;
            }
            thread.load(data) == 0
        });
        seen[1]
    };
    assert!(!seeds(200).map(Run::of).any(is_reordered));
    assert!(seeds(20_000).map(|seed| Run::of(seed).relaxed()).any(is_reordered));
}

#[test]
fn an_unfenced_release_on_device_memory_is_caught() {
    let objects = |channel: &Channel| {
        Ok((TicketLocks::in_device_memory(&channel.sub("locks"), 4)?, words(channel)?))
    };
    catches(Bug::DeviceAtomicsUnfenced, |run| {
        let counts = results(run, &[1, 1], objects, async |thread, (locks, count)| {
            increment_under_lock(thread, locks, count, 5).await;
            thread.sleep(std::time::Duration::from_secs(1)).await;
            get_word(thread, count.at(TWO, 0)).await
        });
        counts == [10; 2]
    });
}

#[test]
fn a_barrier_fails_for_all_when_one_participant_cannot_fence() {
    for seed in seeds(20) {
        let (mut simulation, threads) =
            simulate(seed, &[1, 1, 1], |channel| Barrier::new(channel, &everyone(channel)[..2]));
        let enter = |simulation: &Simulation, (thread, node): OnNode<Barrier>| {
            simulation.spawn(&thread, async move |thread| node.objects.wait(&thread).await)
        };
        let early = enter(&simulation, threads[1].clone());
        settle(&mut simulation);
        simulation.crash(THREE);
        settle(&mut simulation);
        let late = enter(&simulation, threads[0].clone());
        assert_eq!(
            [early, late].map(|job| simulation.finish(job)),
            [Ok(Err(Unreachable(THREE))); 2]
        );
    }
}
