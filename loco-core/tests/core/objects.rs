//! The objects, other than locks.

use loco_core::Unreachable;
use loco_core::objects::*;

use crate::cluster::*;

#[test]
fn a_variable_changes_on_other_nodes_only_by_push_or_pull() {
    run(
        &[1, 1, 1],
        |channel| OwnedVariable::new(channel, FIRST),
        async |actor, variable| {
            let thread = &actor.thread;
            if thread.id() == FIRST {
                variable.store(thread, 7);
                variable.push(thread, TWO);
            }
            actor.synchronize().await;
            assert_eq!(variable.load(thread), if thread.node() == THREE { 0 } else { 7 });
            assert_eq!(variable.pull(thread).await, Ok(7));
        },
    );
}

#[test]
fn an_atomic_variable_has_one_winner() {
    let objects = |channel: &loco_core::Channel| {
        Ok((
            AtomicVariable::new(&channel.sub("prize"), TWO)?,
            AtomicVariable::new(&channel.sub("winners"), ONE)?,
        ))
    };
    run(&[2, 2], objects, async |actor, (flag, winners)| {
        let thread = &actor.thread;
        if flag.compare_swap(thread, 0, 1).await == Ok(0) {
            winners.fetch_add(thread, 1).await.unwrap();
        }
        actor.synchronize().await;
        assert_eq!(winners.load(thread).await, Ok(1));
    });
}

#[test]
fn every_thread_reads_every_row_of_a_state_table() {
    run(
        &[2, 1, 1],
        |channel| StateTable::new(channel, &everyone(channel)),
        async |Actor { thread, .. }, table| {
            table.publish(thread, u64::from(thread.node().0 * 10 + thread.id().thread.0));
            table.all_reached(thread, 1).await.unwrap();
            assert_eq!(
                table.rows().iter().map(|row| row.load(thread)).collect::<Vec<_>>(),
                [10, 11, 20, 30]
            );
        },
    );
}

#[test]
fn a_put_before_a_barrier_is_seen_by_a_third_node_after_it() {
    run(
        &[1, 1, 1],
        |channel| channel.region("word", 8),
        async |actor, region| {
            let thread = &actor.thread;
            for round in 1..=actor.rounds(2_000) {
                if thread.node() == ONE {
                    thread.put(region.at(TWO, 0), &round.to_ne_bytes());
                }
                actor.synchronize().await;
                assert_eq!(*thread.get(region.at(TWO, 0), 8).await.unwrap(), round.to_ne_bytes());
                actor.synchronize().await;
            }
        },
    );
}

#[test]
fn a_checksummed_value_is_whole_or_absent() {
    let value_of = |round: u64| {
        round.to_ne_bytes().repeat(100 + round as usize % 100)[..800 + round as usize % 100]
            .to_vec()
    };
    run(
        &[1, 1],
        |channel| ChecksummedValue::new(channel, FIRST, 1000),
        async move |actor, value| {
            let last = actor.rounds(10_000);
            let thread = &actor.thread;
            assert!(value.load(thread).is_none());
            actor.synchronize().await;
            for round in 1..=last {
                if thread.id() == FIRST {
                    value.store(thread, &value_of(round));
                    thread.wait(value.push(thread, TWO)).await.unwrap();
                    continue;
                }
                for whole in
                    [value.load(thread), value.fetch(thread).await.unwrap()].into_iter().flatten()
                {
                    assert_eq!(*whole, value_of(u64::from_ne_bytes(*whole.first_chunk().unwrap())));
                }
            }
            actor.synchronize().await;
            assert_eq!(*value.load(thread).unwrap(), value_of(last));
        },
    );
}

#[test]
fn a_seal_matches_only_its_bytes_in_its_place() {
    run(
        &[1, 1],
        |channel| Ok((Seal::new(channel), channel.region("words", 16)?)),
        async |_, (seal, region)| {
            let place = region.at(ONE, 0);
            let word = seal.word(place, b"bytes");
            assert!(seal.matches(word | Seal::TAG_MASK, place, b"bytes"));
            assert!(!seal.matches(word, place, b"bytez"));
            assert!(!seal.matches(word, region.at(ONE, 8), b"bytes"));
            assert!(!seal.matches(word, region.at(TWO, 0), b"bytes"));
        },
    );
}

#[test]
fn every_reader_of_a_small_ring_gets_every_message_in_order() {
    let message = |index: u64| vec![index as u8; (index * 7 % 249) as usize];
    let ring = |channel: &loco_core::Channel| {
        RingBuffer::new(channel, FIRST, &everyone(channel)[1..], 256)
    };
    run(&[2, 2, 1], ring, async move |actor, ring| {
        let count = actor.rounds(20_000);
        let thread = &actor.thread;
        if thread.id() == FIRST {
            let writer = ring.writer(thread);
            for index in 0..count - 1 {
                writer.send(&message(index)).await;
            }
            return writer.acknowledged(writer.send(&message(count - 1)).await).await.unwrap();
        }
        let mut reader = ring.reader(thread);
        for index in 0..count {
            reader.readable().await.unwrap();
            assert_eq!(reader.receive().unwrap(), message(index));
            reader.acknowledge();
        }
        assert_eq!(reader.receive(), None);
    });
}

#[test]
fn a_lost_reader_does_not_hold_a_ring_back() {
    run_after_node_loss(
        |channel| RingBuffer::new(channel, FIRST, &everyone(channel)[2..], 64),
        async |thread, ring| {
            let writer = ring.writer(thread);
            let first = writer.send(&[1; 56]).await;
            assert!(writer.send(b"").await > first);
            assert_eq!(writer.acknowledged(first).await, Err(Unreachable(THREE)));
        },
    );
}

#[test]
fn a_full_ring_refuses_a_message() {
    run_after_node_loss(
        |channel| RingBuffer::new(channel, FIRST, &everyone(channel)[1..2], 64),
        async |thread, ring| {
            let writer = ring.writer(thread);
            assert!(writer.append(&[1; 49]).is_some() && writer.append(b"").is_none());
        },
    );
}

#[test]
fn a_guarded_value_is_whole_or_absent() {
    run(
        &[2, 1],
        |channel| GuardedValue::new(channel, FIRST, 100),
        async |actor, value| {
            let thread = &actor.thread;
            for round in 1..=actor.rounds(5_000) {
                if thread.id() == FIRST {
                    value.publish(thread, &[round as u8; 100]);
                    thread.yield_now().await;
                    continue;
                }
                for whole in
                    [value.load(thread), value.fetch(thread).await.unwrap()].into_iter().flatten()
                {
                    assert_eq!(*whole, [whole[0]; 100]);
                }
            }
            actor.synchronize().await;
            assert_eq!(*value.load(thread).unwrap(), [actor.rounds(5_000) as u8; 100]);
        },
    );
}

#[test]
fn no_thread_leaves_a_barrier_of_any_kind_before_all_have_arrived() {
    let objects = |channel: &loco_core::Channel| {
        Ok((
            Barrier::new(&channel.sub("bar"), &everyone(channel))?,
            AtomicVariable::new(channel, TWO)?,
        ))
    };
    run(&[2, 1], objects, async |actor, (barrier, arrivals)| {
        let thread = &actor.thread;
        for round in 1..=actor.rounds(2_000) {
            arrivals.fetch_add(thread, 1).await.unwrap();
            match round % 3 {
                0 => barrier.wait(thread).await.unwrap(),
                1 => barrier.wait_among_participants(thread).await.unwrap(),
                _ => barrier.wait_unfenced(thread).await.unwrap(),
            }
            assert!(arrivals.load(thread).await.unwrap() >= 3 * round);
        }
    });
}
