//! Histories from all nodes at once, checked by Porcupine.

use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::scope;
use std::time::{Duration, Instant};

use porcupine_rs::{Operation, check_operations};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use crate::client::{Client, Reply, ok};
use crate::harness::*;
use locokv_testing::history::*;

const CLIENTS: usize = 6;
const OPERATIONS: usize = 100;
/// Where each instruction is emulated, a long write takes 70 ms.
const EMULATED_OPERATIONS: usize = 25;
/// With two copies, the first is overwritten in place and the second moves.
const LONG: [u32; 2] = [16_000, 64 << 10];

fn perform(client: &mut Client, input: &Input) -> Result<Output, String> {
    let name = |key: &usize| format!("key{key}").into_bytes();
    let (command, arguments): (_, Vec<_>) = match input {
        Input::Get(keys) => {
            (if keys.len() == 1 { "GET" } else { "MGET" }, keys.iter().map(name).collect())
        }
        Input::Set(keys, value) => (
            if keys.len() == 1 { "SET" } else { "MSET" },
            keys.iter().flat_map(|key| [name(key), value.to_bytes()]).collect(),
        ),
        Input::Delete(keys) => ("DEL", keys.iter().map(name).collect()),
        Input::Incr(key) => ("INCR", vec![name(key)]),
        Input::FlushAll => ("FLUSHALL", Vec::new()),
    };
    let value =
        |reply| if let Reply::Bulk(bytes) = reply { Some(Value::from_bytes(&bytes)) } else { None };
    Ok(match client.call(&[vec![command.into()], arguments].concat()) {
        Reply::Status(_) => Output::Done,
        Reply::Integer(number) => Output::Integer(number),
        Reply::Array(replies) => Output::Values(replies.into_iter().map(value).collect()),
        Reply::Error(text) if text.contains("not an integer") => Output::NotANumber,
        Reply::Error(text) => return Err(format!("{input:?} failed: {text}")),
        reply => Output::Values(vec![value(reply)]),
    })
}

/// An error if a command failed, which proves nothing either way.
fn is_linearizable(cluster: &Cluster, mix: Mix, random: &mut SmallRng) -> Result<bool, String> {
    assert_eq!(cluster.client(1).run("FLUSHALL"), ok());
    let (start, epoch, long) =
        (Barrier::new(CLIENTS), Instant::now(), *LONG.choose(random).unwrap());
    let record = |number: usize, mut random: SmallRng| {
        let mut client = cluster.client(1 + number % 3);
        start.wait();
        let operation = |index| {
            let input = mix.draw(&mut random, (number * OPERATIONS + index) as u32, long);
            let call_time = epoch.elapsed().as_nanos() as i64;
            let output = perform(&mut client, &input)?;
            let return_time = epoch.elapsed().as_nanos() as i64;
            Ok(Operation::<Keyspace> {
                client_id: Some(number as u32),
                call_time,
                return_time,
                op: (input, output),
                metadata: None,
            })
        };
        (0..if fabric() == "verbs" { EMULATED_OPERATIONS } else { OPERATIONS })
            .map(operation)
            .collect::<Result<Vec<_>, String>>()
    };
    let histories: Result<Vec<_>, _> = scope(|scope| {
        let seeds = (0..CLIENTS).map(|number| (number, SmallRng::from_rng(random)));
        let clients: Vec<_> =
            seeds.map(|(number, random)| scope.spawn(move || record(number, random))).collect();
        clients.into_iter().map(|client| client.join().unwrap()).collect()
    });
    Ok(check_operations(&histories?.concat()))
}

fn check_all_mixes(cluster: &Cluster) {
    let mut random = seeded();
    for round in 0..scaled(4) {
        for mix in Mix::ALL {
            assert_eq!(
                is_linearizable(cluster, mix, &mut random),
                Ok(true),
                "{mix:?} in round {round}"
            );
        }
    }
}

/// Whether `caught` comes true. The race that a planted bug opens is not lost in every round.
fn is_ever(mut caught: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    let rounds =
        (1..).take_while(|_| started.elapsed() < Duration::from_secs(180)).find(|_| caught());
    println!("caught in round {rounds:?}");
    rounds.is_some()
}

#[test]
fn concurrent_histories_are_linearizable() {
    check_all_mixes(&Cluster::with_long_timeout().launch());
}

#[test]
fn histories_are_linearizable_with_writes_forwarded_one_sided_and_mixed() {
    for (forwarding, copies) in [(FORWARDED, 2), (FORWARDED, 1), (ONE_SIDED, 2), (MIXED, 2)] {
        let cluster =
            Cluster::with_long_timeout().with_forwarding(forwarding).with_copies(copies).launch();
        check_all_mixes(&cluster);
        assert_eq!(cluster.client(1).info_text("forwarding"), forwarding[0]);
        assert_eq!(cluster.client(1).info("forwarded_writes") == 0, forwarding == ONE_SIDED);
    }
}

#[test]
fn the_checker_catches_combined_writes_that_do_not_see_each_other() {
    let cluster = Cluster::with_long_timeout().with_forwarding(FORWARDED);
    let (cluster, mut random) = (cluster.with_fault("combines-from-stored").launch(), seeded());
    assert!(is_ever(|| is_linearizable(&cluster, Mix::Counters, &mut random) == Ok(false)));
}

#[test]
fn histories_with_one_copy_are_linearizable() {
    check_all_mixes(&Cluster::with_long_timeout().with_copies(1).launch());
}

#[test]
fn histories_of_keys_with_one_hash_are_linearizable() {
    check_all_mixes(&Cluster::with_long_timeout().with_fault("one-hash").launch());
}

#[test]
fn the_checker_catches_a_reader_that_skips_the_checksum() {
    let (cluster, mut random) =
        (Cluster::with_long_timeout().with_copies(1).with_fault("no-checksum").launch(), seeded());
    assert!(is_ever(|| is_linearizable(&cluster, Mix::Overwrites, &mut random) == Ok(false)));
}

#[test]
fn the_checker_catches_a_miss_in_an_index_that_is_behind() {
    let (cluster, mut random) =
        (Cluster::with_long_timeout().with_fault("no-catch-up").launch(), seeded());
    assert!(is_ever(|| is_linearizable(&cluster, Mix::Churn, &mut random) == Ok(false)));
}

/// One client sets all keys to 1, 2, 3 and so on. Another reads them one by one, so it must never
/// see the number fall.
fn sees_half_an_mset(cluster: &Cluster) -> bool {
    let keys: Vec<_> = (0..scaled(1000)).map(|key| format!("key{key}")).collect();
    let mset = |client: &mut Client, number: usize| {
        let pairs: Vec<_> = keys.iter().map(|key| format!("{key} {number}")).collect();
        assert_eq!(client.run(&format!("MSET {}", pairs.join(" "))), ok());
    };
    let ([mut writer, mut reader, _], done) = (cluster.clients(), AtomicBool::new(false));
    mset(&mut writer, 0);
    scope(|scope| {
        scope.spawn(|| {
            (1..=scaled(200)).for_each(|number| mset(&mut writer, number));
            done.store(true, Ordering::Relaxed);
        });
        let (mut latest, mut fell) = (Value::Number(0), false);
        // A PING between two GETs keeps them in order.
        let commands: Vec<_> =
            keys.iter().take(50).flat_map(|key| [["GET", key], ["PING", ""]]).collect();
        while !done.load(Ordering::Relaxed) {
            for reply in reader.pipeline(&commands).into_iter().step_by(2) {
                let Reply::Bulk(bytes) = reply else { panic!("a GET gave {reply:?}") };
                let (Value::Number(old), Value::Number(new)) = (latest, Value::from_bytes(&bytes))
                else {
                    panic!("garbage")
                };
                (latest, fell) = (Value::Number(new), fell || new < old);
            }
        }
        fell
    })
}

#[test]
fn no_get_sees_half_an_mset() {
    assert!(!sees_half_an_mset(&Cluster::with_long_timeout().launch()));
}

#[test]
fn half_an_mset_shows_without_the_pending_marks() {
    let cluster = Cluster::with_long_timeout().with_fault("no-pending-marks").launch();
    assert!(is_ever(|| sees_half_an_mset(&cluster)));
}
