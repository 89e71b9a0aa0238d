//! Random commands, valid and not, must get the replies that redis-server gives.

mod comparison;
mod generator;
mod templates;

use crate::client::{Client, Reply, ok};
use crate::harness::*;
use comparison::{agree, finds_damage, normalize};
use generator::{Words, sequence};

fn agree_with_redis(cluster: &Cluster, rounds: usize, has_collections: bool) {
    let (_redis, address) = cluster.start_redis(&["--proto-max-bulk-len", "64mb"]);
    let connect = |node: usize| {
        let mut pair = [cluster.client(1 + node % 3), Client::connect(&address).unwrap()];
        pair.iter_mut().for_each(|client| drop(client.run(&format!("HELLO {}", 2 + node % 2))));
        pair
    };
    let (mut random, mut pairs) = (seeded(), (0..6).map(connect).collect::<Vec<_>>());
    // A watch on an absent key takes a change to another key with its hash for its own.
    let may_watch = cluster.fault != Some("one-hash");
    for round in 0..locokv_testing::with_effort(scaled(rounds)) {
        let commands = sequence(&mut random, may_watch, has_collections);
        let (mut is_timed, mut is_queueing, mut queued) = (false, false, Vec::new());
        let [ours, theirs] = pairs[round % 6].each_mut().map(|client| client.pipeline(&commands));
        for (place, (command, (mut ours, mut theirs))) in
            commands.iter().zip(ours.into_iter().zip(theirs)).enumerate()
        {
            is_timed = (is_timed && is_queueing)
                || command.iter().any(|word| word.ends_with("TTL") || word.ends_with("EXPIRETIME"));
            is_queueing = command[0] == "MULTI"
                || (is_queueing && command[0] != "EXEC" && command[0] != "DISCARD");
            [&mut ours, &mut theirs]
                .into_iter()
                .for_each(|reply| normalize(command, &queued, reply));
            if theirs == Reply::Status("QUEUED".into()) {
                queued.push(command.clone());
            } else if !is_queueing {
                queued.clear();
            }
            if !agree(&ours, &theirs, is_timed) {
                let show = |words: &Words| {
                    words
                        .iter()
                        .take(40)
                        .map(|word| format!("{:?} ", &word[..word.floor_char_boundary(100)]))
                        .collect::<String>()
                };
                commands[place.saturating_sub(10)..=place]
                    .iter()
                    .for_each(|command| println!("{}", show(command)));
                let [ours, theirs] = [ours, theirs].map(|reply| format!("{reply:?}"));
                let same = ours
                    .chars()
                    .zip(theirs.chars())
                    .take_while(|(ours, theirs)| ours == theirs)
                    .count();
                let [ours, theirs] = [ours, theirs].map(|text| {
                    String::from_iter(text.chars().skip(same.saturating_sub(200)).take(500))
                });
                panic!("in round {round}\n  ours: {ours}\ntheirs: {theirs}");
            }
            // Redis keeps what it has added to a damaged HyperLogLog, and we do not. So the values differ now.
            if finds_damage(&theirs) {
                pairs[round % 6]
                    .iter_mut()
                    .for_each(|client| assert_eq!(client.run("FLUSHALL"), ok()));
                break;
            }
        }
    }
}

#[test]
fn random_pipelines_get_the_replies_of_redis() {
    agree_with_redis(&Cluster::start(), 1000, false);
}

#[test]
fn keys_with_one_hash_get_the_replies_of_redis() {
    agree_with_redis(&Cluster::plan().with_fault("one-hash").launch(), 200, false);
}

#[test]
fn commands_on_collections_get_the_replies_of_redis() {
    agree_with_redis(&Cluster::start(), 600, true);
}

#[test]
fn forwarded_commands_on_tiny_pages_get_the_replies_of_redis() {
    let cluster = Cluster::plan()
        .with_memory("128MiB")
        .with_fault("tiny-pages")
        .with_forwarding(MIXED)
        .launch();
    agree_with_redis(&cluster, 200, true);
}

#[test]
fn commands_have_the_keyspace_events_of_redis() {
    let cluster = Cluster::start();
    let (_redis, address) = cluster.start_redis(&["--proto-max-bulk-len", "64mb"]);
    let connect = |node| [cluster.client(node), Client::connect(&address).unwrap()];
    let (mut random, mut clients, mut listeners) = (seeded(), connect(1), connect(2));
    listeners.iter_mut().for_each(|listener| {
        listener.tell("CONFIG SET notify-keyspace-events EA; PSUBSCRIBE *");
    });
    let mut count = 0;
    for round in 0..locokv_testing::with_effort(scaled(300)) {
        let commands = sequence(&mut random, false, round % 3 != 0);
        let replies = clients.each_mut().map(|client| client.pipeline(&commands));
        let [ours, theirs] = [0, 1].map(|side| {
            clients[side].tell("DISCARD; PUBLISH end end");
            let events = std::iter::repeat_with(|| listeners[side].receive().parts().split_off(2));
            events.take_while(|event| event[0].text() != "end").collect::<Vec<_>>()
        });
        // A time in the past deletes a key at once here, where Redis has it expire later.
        let has_expired = theirs.iter().any(|event| event[0].text().ends_with(":expired"));
        let is_past =
            |command: &Words| command.windows(2).any(|pair| is_past_expiry(&pair[0], &pair[1]));
        if has_expired || commands.iter().any(is_past) || replies[1].iter().any(finds_damage) {
            clients.iter_mut().for_each(|client| assert_eq!(client.run("FLUSHALL"), ok()));
            continue;
        }
        let same = ours.iter().zip(&theirs).take_while(|(ours, theirs)| ours == theirs).count();
        if ours != theirs {
            commands.iter().for_each(|words| println!("{:.200}", words.join(" ")));
            let [ours, theirs] = [&ours, &theirs]
                .map(|events| &events[same.saturating_sub(2)..events.len().min(same + 3)]);
            panic!("in round {round}\n  ours: {ours:?}\ntheirs: {theirs:?}");
        }
        count += ours.len();
    }
    assert!(count > 20);
}

fn is_past_expiry(option: &str, time: &str) -> bool {
    ["exat", "pxat", "px"].contains(&&*option.to_lowercase()) && time.len() < 5
}
