//! Free memory serves values of any size, however it is scattered.

use rand::Rng;
use rand::seq::{IndexedRandom, SliceRandom};

use crate::client::{Reply, bulk, ok};
use crate::harness::*;
use crate::memory::{count_holding, delete, fill, used};

#[test]
fn scattered_holes_serve_a_larger_value() {
    let cluster = Cluster::with_long_timeout().with_memory("1MiB").launch();
    let [mut first, mut second, _] = cluster.clients();
    let mut keys = fill(&mut first, "key", &[1; 100]);
    keys.shuffle(&mut seeded());
    delete(&mut first, keys.split_off(keys.len() / 5).iter());
    let watch: Vec<_> = ["WATCH"].into_iter().chain(keys.iter().map(String::as_str)).collect();
    assert_eq!(second.call(&watch), ok());

    assert_eq!(first.set("large", &[2; 700_000]), ok());
    assert_eq!(second.tell("MULTI; STRLEN large; EXEC"), "+OK; +QUEUED; [:700000]");
    assert_eq!(count_holding(&mut second, &keys, &[1; 100]), keys.len());
    assert!(first.info("compacted_bytes") + second.info("compacted_bytes") > 0);
}

mod host_only {
    use super::*;

    const ARENA_BYTES: usize = 4 << 20;

    fn lone(settings: &str) -> Cluster {
        Cluster::plan()
            .with_size(1)
            .with_copies(1)
            .with_memory("4MiB")
            .with_settings(settings)
            .launch()
    }

    #[test]
    fn a_cache_compacts_before_it_evicts() {
        let cluster = lone("eviction = 'allkeys-lru'");
        let mut client = cluster.client(1);
        let mut keys: Vec<_> = (0..29_000).map(|key| format!("key{key:05}")).collect();
        for keys in keys.chunks(1000) {
            client.pipeline(keys.iter().map(|key| [b"SET", key.as_bytes(), &[1; 100]]));
        }
        // Too few for a node to compact unasked.
        keys.shuffle(&mut seeded());
        delete(&mut client, keys.split_off(28_000).iter());
        assert!(client.info("arena_largest_free_bytes") < 300_000);
        assert_eq!(client.set("large", &[2; 300_000]), ok());
        assert_eq!(client.info("evicted_keys"), 0);
        assert_eq!(count_holding(&mut client, &keys, &[1; 100]), keys.len());
    }

    #[test]
    fn a_node_with_much_free_memory_makes_a_large_stretch_unasked() {
        let cluster = lone("");
        let mut client = cluster.client(1);
        let keys = fill(&mut client, "key", &[1; 100]);
        // Only what the reserve has left is in one piece, and this takes it.
        assert!(
            keys.iter().take(200).all(|key| client.call(&["EXPIRE", key, "1000"]).integer() == 1)
        );
        delete(&mut client, keys.iter().step_by(2));
        eventually("there is a large stretch", || {
            (client.info("arena_largest_free_bytes") >= ARENA_BYTES as u64 / 64).then_some(())
        });
        assert!(client.info("compacted_bytes") > 0);
    }

    /// It prints how full the arena was at each refusal.
    #[test]
    fn after_any_mix_of_sizes_and_deletes_the_arena_fills_with_any_size() {
        let (cluster, mut random) = (lone(""), seeded());
        let (mut client, mut held, mut number) = (cluster.client(1), Vec::new(), 0);
        let value = |number: usize, len| vec![number as u8; len];
        let sizes = [300, 900, 3000, ARENA_BYTES / 200, ARENA_BYTES / 100, ARENA_BYTES / 40];
        for _ in 0..12 {
            let mix: Vec<_> = sizes.choose_multiple(&mut random, 2).copied().collect();
            let refused = loop {
                let len = *mix.choose(&mut random).unwrap() - random.random_range(0..100);
                number += 1;
                match client.set(&format!("key{number}"), &value(number, len)) {
                    reply if reply == ok() => held.push((number, len)),
                    reply => break (assert_eq!(reply.code(), Some("OOM")), len).1,
                }
            };
            let used = client.info("arena_used_bytes") as usize;
            let values: usize = held.iter().map(|(_, len)| len).sum();
            println!(
                "{refused} bytes refused at {}% used, {}% values",
                100 * used / ARENA_BYTES,
                100 * values / ARENA_BYTES
            );
            assert!(used + refused > ARENA_BYTES * 97 / 100);
            held.shuffle(&mut random);
            let gone = held.split_off(held.len() * random.random_range(20..90) / 100);
            delete(&mut client, gone.iter().map(|(number, _)| format!("key{number}")));
        }
        for (number, len) in held {
            assert!(client.run(&format!("GET key{number}")) == bulk(value(number, len)));
        }
    }

    #[test]
    fn values_that_are_larger_than_every_hole_are_moved_too() {
        let cluster = Cluster::plan().with_memory("4MiB").launch();
        let (mut client, large) = (cluster.client(1), [3; 90_000]);
        let mut keys = Vec::new();
        while client.set(&format!("hole{}", keys.len()), &[0; 30_000]) == ok() {
            let key = format!("key{}", keys.len());
            if client.set(&key, &large) != ok() {
                break;
            }
            keys.push(key);
        }
        assert!(
            keys.iter()
                .enumerate()
                .all(|(hole, _)| client.run(&format!("DEL hole{hole}")) == Reply::Integer(1))
        );
        fill(&mut client, "new", &[4; 40_000]);
        assert!(used(&cluster).into_iter().max().unwrap() > ARENA_BYTES as u64 * 96 / 100);
        assert_eq!(count_holding(&mut client, &keys, &large), keys.len());
    }
}
