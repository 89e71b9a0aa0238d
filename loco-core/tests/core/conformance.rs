//! What every fabric must do.

use std::time::Duration;

use futures_util::future::join_all;
use loco_core::{FabricKind, ThreadId, Unreachable};

use crate::cluster::*;

/// Lengths that a NIC takes inline, that it does not, and that need several packets.
const SIZES: [usize; 5] = [8, 56, 216, 1024, 4104];
const LONGEST: usize = SIZES[SIZES.len() - 1];

/// The round's number in every word, at each of the sizes in turn.
fn words_of(round: u64) -> Vec<u8> {
    round.to_ne_bytes().repeat(SIZES[round as usize % SIZES.len()] / 8)
}

fn pattern(len: usize, salt: u8) -> Vec<u8> {
    (0..len).map(|index| (index % 251) as u8 ^ salt).collect()
}

#[test]
fn a_get_sees_an_earlier_put_of_any_size_on_any_node() {
    const SHARE: u64 = 2 << 20;
    run(
        &[1, 1, 1],
        |channel| channel.region("bytes", 3 * SHARE),
        async |Actor { thread, .. }, region| {
            for node in [ONE, TWO, THREE] {
                for len in [0, 8, 216, 224, 4104, 65_536, 65_544, 1 << 20] {
                    let address = region.at(node, (thread.node().index() as u64 - 1) * SHARE);
                    let bytes = pattern(len, len as u8 ^ thread.node().0);
                    thread.put(address, &bytes);
                    assert!(
                        *thread.get(address, len).await.unwrap() == bytes,
                        "{len} bytes on node {node}"
                    );
                }
            }
        },
    );
}

#[test]
fn transfers_between_regions_are_complete_after_a_wait() {
    run(
        &[1, 1],
        |channel| channel.region("bytes", 2 * LONGEST as u64),
        async |actor, region| {
            let thread = &actor.thread;
            let (source, copy, far) =
                (region.at(ONE, 0), region.at(ONE, LONGEST as u64), region.at(TWO, 0));
            for len in SIZES.into_iter().filter(|_| thread.node() == ONE) {
                let bytes = pattern(len, len as u8);
                thread.write(source, &bytes);
                thread.wait(thread.put_from(far, source, len)).await.unwrap();
                thread.write(source, &vec![0; len]);
                thread.wait(thread.get_into(copy, far, len)).await.unwrap();
                assert!(*thread.read(copy, len) == bytes, "{len} bytes");
            }
        },
    );
}

#[test]
fn a_cpu_sees_puts_in_order_across_a_put_fence() {
    run(
        &[1, 1],
        |channel| channel.region("words", 64 + LONGEST as u64),
        async |actor, region| {
            let last = actor.rounds(50_000);
            let thread = &actor.thread;
            let (flag, data) = (region.at(TWO, 0), region.at(TWO, 64));
            if thread.node() == ONE {
                for round in 1..=last {
                    thread.put(data, &words_of(round));
                    thread.put_fence(TWO);
                    thread.put(flag, &round.to_ne_bytes());
                    if round % 10 == 0 {
                        thread.wake(loco_core::Participant { node: TWO, thread: ThreadId(0) });
                    }
                }
            } else {
                let mut seen = 0;
                while seen < last {
                    seen = thread.changed(flag, seen, ONE).await.unwrap();
                    let words = thread.read(data, words_of(seen).len());
                    assert!(
                        words.as_chunks().0.iter().all(|&word| u64::from_ne_bytes(word) >= seen)
                    );
                }
            }
        },
    );
}

#[test]
fn a_fence_keeps_two_writers_from_both_missing_the_other() {
    run(
        &[1, 1],
        |channel| channel.region("words", 64 + LONGEST as u64),
        async |actor, region| {
            let thread = &actor.thread;
            let (me, other) = if thread.node() == ONE { (ONE, TWO) } else { (TWO, ONE) };
            for round in 1..=actor.rounds(5_000) {
                let words = words_of(round);
                thread.put(region.at(other, 64), &words);
                drop(thread.get(region.at(other, 0), 0));
                thread.fence(other).await.unwrap();
                let saw = *thread.read(region.at(me, 64), words.len()) == words;
                thread.put(region.at(other, 0), &u64::from(saw).to_ne_bytes());
                actor.synchronize().await;
                assert!(saw || thread.load(region.at(me, 0)) == 1, "round {round}");
                actor.synchronize().await;
            }
        },
    );
}

#[test]
fn a_remote_fence_keeps_a_put_behind_a_get() {
    run(
        &[1, 1],
        |channel| channel.region("words", LONGEST as u64),
        async |actor, region| {
            let thread = &actor.thread;
            for round in (1..=actor.rounds(1_000)).filter(|_| thread.node() == ONE) {
                let words = words_of(round);
                thread.put(region.at(TWO, 0), &words);
                let before = thread.get(region.at(TWO, 0), words.len());
                thread.remote_fence(TWO);
                thread.put(region.at(TWO, 0), &vec![0; words.len()]);
                assert!(*before.await.unwrap() == words, "round {round}");
            }
        },
    );
}

#[test]
fn atomics_from_every_thread_of_every_node_lose_nothing() {
    run(
        &[2, 1, 3],
        |channel| channel.region("words", 16),
        async |actor, region| {
            let each = actor.rounds(20_000);
            let (thread, added, swapped) = (&actor.thread, region.at(ONE, 0), region.at(TWO, 8));
            // More at once than a queue holds.
            for sum in join_all((0..each + 600).map(|_| thread.fetch_add(added, 2))).await {
                assert_eq!(sum.unwrap() % 2, 0);
            }
            let (mut guess, mut wins) = (0, 0);
            while wins < each / 20 {
                let found = thread.compare_swap(swapped, guess, guess + 1).await.unwrap();
                wins += u64::from(found == guess);
                guess = found + u64::from(found == guess);
            }
            actor.synchronize().await;
            assert_eq!(thread.fetch_add(added, 0).await, Ok(6 * 2 * (each + 600)));
            assert_eq!(thread.fetch_add(swapped, 0).await, Ok(6 * (each / 20)));
        },
    );
}

#[test]
fn a_wake_reaches_a_thread_that_has_gone_to_sleep() {
    run(
        &[1, 2],
        |channel| channel.region("word", 8),
        async |Actor { thread, .. }, region| {
            let waiter = loco_core::Participant { node: TWO, thread: ThreadId(1) };
            if thread.node() == ONE {
                thread.sleep(Duration::from_millis(50)).await;
                thread.put(region.at(TWO, 0), &9u64.to_ne_bytes());
                thread.wake(waiter);
            } else if thread.id() == waiter {
                assert_eq!(thread.changed(region.at(TWO, 0), 0, ONE).await, Ok(9));
            }
        },
    );
}

#[test]
fn a_wake_behind_hundreds_of_others_is_not_lost() {
    run(
        &[1, 2],
        |channel| channel.region("word", 8),
        async |actor, region| {
            let (thread, word) = (&actor.thread, region.at(TWO, 0));
            let [other, waiter] =
                [0, 1].map(|thread| loco_core::Participant { node: TWO, thread: ThreadId(thread) });
            if thread.node() == ONE {
                thread.sleep(Duration::from_millis(50)).await;
                (0..300).for_each(|_| thread.wake(other));
                thread.put(word, &9u64.to_ne_bytes());
                thread.wake(waiter);
                // Any later wake, such as a barrier's, could make up for a lost one.
                assert_eq!(thread.changed(region.at(ONE, 0), 0, TWO).await, Ok(9));
            } else if thread.id() == waiter {
                let seen = thread.changed(word, 0, ONE).await.unwrap();
                thread.put(region.at(ONE, 0), &seen.to_ne_bytes());
                thread.wake(FIRST);
            }
        },
    );
}

#[test]
fn work_that_is_dropped_still_happens_and_disturbs_no_other() {
    run(
        &[1, 1],
        |channel| channel.region("words", 16),
        async |Actor { thread, .. }, region| {
            if thread.node() == ONE {
                for _ in 0..100 {
                    drop(thread.fetch_add(region.at(TWO, 0), 1));
                    drop(thread.get(region.at(TWO, 8), 8));
                }
                thread.fence(TWO).await.unwrap();
                assert_eq!(thread.fetch_add(region.at(TWO, 0), 0).await, Ok(100));
            }
        },
    );
}

#[test]
fn operations_on_a_lost_node_fail_and_others_go_on() {
    let runs = run_after_node_loss(
        |channel| channel.region("word", 8),
        async |thread, region| {
            let lost = Unreachable(THREE);
            assert_eq!(thread.changed(region.at(ONE, 0), 0, THREE).await, Err(lost));
            assert_eq!(thread.get(region.at(THREE, 0), 8).await.unwrap_err(), lost);
            assert_eq!(thread.fetch_add(region.at(THREE, 0), 1).await, Err(lost));
            assert_eq!(thread.wait(thread.put(region.at(THREE, 0), &[0; 8])).await, Err(lost));
            assert_eq!(thread.global_fence([TWO, THREE]).await, Err(lost));
            assert_eq!(thread.fetch_add(region.at(TWO, 0), 1).await, Ok(0));
        },
    );
    assert!(runs.iter().all(|(_, counts)| counts.errors >= 3));
}

#[test]
fn a_window_of_gets_shares_one_doorbell() {
    let window = async |thread: &loco_core::Thread, region: &loco_core::Region| {
        join_all((0..128).map(|_| thread.get(region.at(TWO, 0), 8))).await;
    };
    for (fabric, counts) in run_after_node_loss(|channel| channel.region("word", 8), window) {
        let posted = match fabric {
            Fabric::Real(FabricKind::Shm) => (0, 0),
            Fabric::Real(_) => (128, 1),
            Fabric::Sim { .. } => (128, 0),
        };
        assert_eq!((counts.gets, (counts.work_requests, counts.chains)), (128, posted));
    }
}

#[test]
fn a_remote_fence_lets_a_put_forward_what_a_get_fetched() {
    const LEN: usize = 200_000;
    run(
        &[1, 1],
        |channel| channel.region("bytes", 2 * LEN as u64),
        async |Actor { thread, .. }, region| {
            let (near, far, further) =
                (region.at(ONE, 0), region.at(TWO, 0), region.at(TWO, LEN as u64));
            for len in SIZES.into_iter().chain([LEN]).filter(|_| thread.node() == ONE) {
                for shares_doorbell in [true, false] {
                    let bytes = pattern(len, len as u8 ^ u8::from(shares_doorbell));
                    thread.put(far, &bytes);
                    thread.get_into(near, far, len);
                    thread.remote_fence(TWO);
                    if !shares_doorbell {
                        thread.yield_now().await;
                    }
                    thread.put_from(further, near, len);
                    assert!(*thread.get(further, len).await.unwrap() == bytes, "{len} bytes");
                }
            }
        },
    );
}
