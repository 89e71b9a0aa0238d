//! Ticket locks.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use loco_core::objects::{LockId, TicketLocks};
use loco_core::{Address, Thread};

use crate::cluster::*;

const LOCK: LockId = LockId { node: TWO, index: 3 };

pub async fn get_word(thread: &Thread, address: Address) -> u64 {
    u64::from_ne_bytes(thread.get(address, 8).await.unwrap()[..].try_into().unwrap())
}

#[test]
fn tasks_on_all_threads_exclude_each_other_and_get_rising_sequences() {
    let objects = |channel: &loco_core::Channel| {
        Ok((TicketLocks::new(channel, 4)?, channel.region("data", 16)?))
    };
    run(&[2, 1, 1], objects, async |actor, (locks, data)| {
        let each = actor.rounds(1_000);
        let thread = &actor.thread;
        let locker = locks.locker(thread);
        let (near, far, latest) = (data.at(TWO, 0), data.at(THREE, 0), data.at(TWO, 8));
        let task = async |task: u64| {
            for _ in 0..each {
                let guard = locker.lock(LOCK).await.unwrap();
                assert!(guard.sequence() + 1 > get_word(thread, latest).await);
                thread.put(latest, &(guard.sequence() + 1).to_ne_bytes());
                let counter = if task.is_multiple_of(2) { near } else { far };
                thread.put(counter, &(get_word(thread, counter).await + 1).to_ne_bytes());
                if counter == near {
                    guard.release_behind_puts().await.unwrap();
                }
            }
        };
        join_all((0..4).map(task)).await;
        actor.synchronize().await;
        assert_eq!([get_word(thread, near).await, get_word(thread, far).await], [8 * each; 2]);
    });
}

#[test]
fn a_get_that_travels_with_the_wait_has_the_last_holders_write_and_serves_one_holder() {
    let objects = |channel: &loco_core::Channel| {
        Ok((TicketLocks::new(channel, 4)?, channel.region("word", 8)?))
    };
    run(&[1, 1], objects, async |actor, (locks, word)| {
        let (thread, wanted) = (&actor.thread, (word.at(TWO, 0), 8));
        let locker = locks.locker(thread);
        if thread.node() == TWO {
            let _guard = locker.lock(LOCK).await.unwrap();
            actor.synchronize().await;
            actor.synchronize().await;
            thread.put(wanted.0, &[7; 8]);
            return;
        }
        actor.synchronize().await;
        let [first, second] = [(); 2].map(|()| locker.lock_to_get(LOCK, Some(wanted)));
        // Its fence sees the ticket taken before the holder lets go.
        actor.synchronize().await;
        let guard = first.await.unwrap();
        let expected = (!thread.is_mapped(TWO)).then_some([7; 8].to_vec());
        assert_eq!(guard.take_found(wanted).map(|bytes| bytes.to_vec()), expected);
        drop(guard);
        assert!(second.await.unwrap().take_found(wanted).is_none());
    });
}

#[test]
fn a_request_that_is_given_up_blocks_nobody() {
    run(
        &[1, 1],
        |channel| TicketLocks::new(channel, 4),
        async |actor, locks| {
            let thread = &actor.thread;
            let locker = locks.locker(thread);
            let held =
                if thread.node() == ONE { Some(locker.lock(LOCK).await.unwrap()) } else { None };
            actor.synchronize().await;
            drop(locker.lock(LOCK));
            let mut waiting = locker.lock(LOCK);
            thread.sleep(Duration::from_millis(5)).await;
            assert!((&mut waiting).now_or_never().is_none());
            drop(waiting);
            actor.synchronize().await;
            drop(held);
            assert!(locker.lock(LOCK).await.unwrap().sequence() > 0);
        },
    );
}

#[test]
fn a_busy_thread_lets_other_threads_have_their_turn() {
    let objects = |channel: &loco_core::Channel| {
        Ok((TicketLocks::new(channel, 4)?, channel.region("done", 8)?))
    };
    run(&[1, 1], objects, async |actor, (locks, done)| {
        let thread = &actor.thread;
        let locker = locks.locker(thread);
        let mut held =
            if thread.node() == ONE { Some(locker.lock(LOCK).await.unwrap()) } else { None };
        actor.synchronize().await;
        if thread.node() == TWO {
            let _guard = locker.lock(LOCK).await.unwrap();
            thread.put(done.at(ONE, 0), &1u64.to_ne_bytes());
        }
        // There is always a local waiter, so only the bound on handovers ends this.
        while held.is_some() && thread.load(done.at(ONE, 0)) == 0 {
            let next = locker.lock(LOCK);
            drop(held.take());
            held = Some(next.await.unwrap());
        }
        assert!(held.is_none_or(|guard| guard.sequence() >= 32));
    });
}

#[test]
fn slow_tasks_do_not_keep_a_lock_among_themselves() {
    run(
        &[1],
        |channel| TicketLocks::new(channel, 4),
        async |actor, locks| {
            let (locker, lock) = (locks.locker(&actor.thread), LockId { node: ONE, index: 0 });
            let slow = async || {
                let guard = locker.lock(lock).await.unwrap();
                actor.thread.sleep(Duration::from_millis(25)).await;
                guard.sequence()
            };
            // Sixteen sequences make a ticket, and between two tickets other threads have their turn.
            assert_eq!(join_all((0..5).map(|_| slow())).await, [0, 1, 16, 32, 48]);
        },
    );
}

#[test]
fn sets_of_locks_that_overlap_never_deadlock() {
    let objects = |channel: &loco_core::Channel| {
        Ok((TicketLocks::new(channel, 4)?, channel.region("counts", 32)?))
    };
    run(&[2, 1], objects, async |actor, (locks, counts)| {
        let each = actor.rounds(1_000);
        let thread = &actor.thread;
        let locker = locks.locker(thread);
        let count = |index: u32| counts.at(ONE, u64::from(index) * 8);
        let task = async |skipped: u32| {
            let wanted: Vec<_> = (0..4)
                .filter(|&index| index != skipped)
                .map(|index| LockId { node: TWO, index })
                .collect();
            for _ in 0..each {
                let _guards = locker.lock_all(&wanted).await.unwrap();
                for lock in &wanted {
                    thread.put(
                        count(lock.index),
                        &(get_word(thread, count(lock.index)).await + 1).to_ne_bytes(),
                    );
                }
            }
        };
        join_all((0..4).map(task)).await;
        actor.synchronize().await;
        for index in 0..4 {
            assert_eq!(get_word(thread, count(index)).await, 9 * each);
        }
    });
}

#[test]
fn locks_that_ask_for_device_memory_work_with_or_without_it() {
    let objects = |channel: &loco_core::Channel| {
        Ok((TicketLocks::in_device_memory(channel, 4)?, channel.region("count", 8)?))
    };
    run(&[2, 1], objects, async |actor, (locks, count)| {
        increment_under_lock(&actor.thread, locks, count, actor.rounds(2_000)).await;
        actor.synchronize().await;
        assert_eq!(get_word(&actor.thread, count.at(TWO, 0)).await, 3 * actor.rounds(2_000));
    });
}

pub async fn increment_under_lock(
    thread: &Thread,
    locks: &TicketLocks,
    count: &loco_core::Region,
    times: u64,
) {
    let (locker, count) = (locks.locker(thread), count.at(TWO, 0));
    for _ in 0..times {
        let guard = locker.lock(LOCK).await.unwrap();
        thread.put(count, &(get_word(thread, count).await + 1).to_ne_bytes());
        guard.release_behind_puts().await.unwrap();
    }
}
