//! `allkeys-lru`.

use crate::client::{Reply, bulk, ok};
use crate::harness::*;

fn evicting(memory: &'static str) -> Cluster {
    Cluster::with_long_timeout().with_memory(memory).evicting().launch()
}

#[test]
fn a_full_cluster_takes_every_write_that_could_fit() {
    let cluster = evicting("1MiB");
    let mut clients = cluster.clients();
    for round in 0..30 {
        let commands =
            (0..100).map(|key| ["SET".into(), format!("key{round}:{key}"), "v".repeat(1000)]);
        assert_eq!(
            clients[round % 3].pipeline(commands).into_iter().find(|reply| *reply != ok()),
            None
        );
    }
    let [first, second, third] = &mut clients;
    assert!(first.info("evicted_keys") > 0);
    assert_eq!(first.set("large", &[7; 400_000]), ok());
    assert_eq!(second.run("GET large"), bulk([7; 400_000]));
    let value = "v".repeat(20_000);
    for round in 0..20 {
        assert_eq!(
            third.tell(&format!("MULTI; MSET a{round} {value} b{round} {value}; EXEC")),
            "+OK; +QUEUED; [+OK]"
        );
    }
    assert_eq!(first.set("too large", &[7; 2 << 20]).code(), Some("OOM"));
    let before = first.run("DBSIZE");
    let half = "v".repeat(700_000);
    assert_eq!(first.run(&format!("MSET x {half} y {half}")).code(), Some("OOM"));
    assert_eq!(first.run("DBSIZE"), before);
    assert!(matches!(second.run("GET a19"), Reply::Bulk(_)));
}

mod host_only {
    use rand::distr::Distribution;
    use rand::distr::weighted::WeightedIndex;

    use super::*;
    use crate::client::Client;

    const KEYS: usize = 50_000;

    /// Uses `clients` as a cache, and gives the percentage of hits in the second half of `trace`.
    fn hit_ratio(clients: &mut [Client], trace: &[usize]) -> f64 {
        let mut hits = 0;
        for (round, keys) in trace.chunks(100).enumerate() {
            let client = &mut clients[round % clients.len()];
            let replies =
                client.pipeline(keys.iter().map(|key| ["GET".into(), format!("{key:016}")]));
            let misses: Vec<_> =
                keys.iter().zip(replies).filter(|(_, reply)| *reply == Reply::Nil).collect();
            hits += if round * 200 >= trace.len() { keys.len() - misses.len() } else { 0 };
            let replies = client.pipeline(
                misses.iter().map(|(key, _)| ["SET".into(), format!("{key:016}"), "v".repeat(256)]),
            );
            assert_eq!(replies.into_iter().find(|reply| *reply != ok()), None);
        }
        200.0 * hits as f64 / trace.len() as f64
    }

    #[test]
    fn a_full_cache_makes_room_for_its_second_copies() {
        let mut cluster = evicting("2MiB");
        (0..600).for_each(|key| {
            assert_eq!(cluster.client(1).set(&format!("key{key}"), &[7; 10_000]), ok())
        });
        cluster.kill(3);
        cluster.await_members(&[1, 2]);
        cluster.restart(3);
        cluster.await_whole();
        assert!(cluster.client(1).run("DBSIZE").integer() > 100);
    }

    /// Many workers have short redo logs, and so small batches.
    #[test]
    fn a_node_with_many_workers_evicts_too() {
        let mut cluster =
            Cluster::plan().with_memory("1MiB").with_settings("eviction = 'allkeys-lru'");
        let crowded = cluster.config(1).replace("threads = 1", "threads = 32");
        cluster.nodes = vec![cluster.spawn(&crowded), cluster.spawn_as(2), cluster.spawn_as(3)];
        cluster.await_ready();
        cluster.await_whole();
        let mut client = cluster.client(1);
        for round in 0..500 {
            let commands = (0..100).map(|key| ["SET".into(), format!("{round}:{key}"), "v".into()]);
            assert_eq!(client.pipeline(commands).into_iter().find(|reply| *reply != ok()), None);
        }
        assert!(client.info("evicted_keys") > 0);
    }

    #[test]
    fn nothing_is_evicted_for_a_long_record() {
        let cluster = evicting("1MiB");
        let (mut client, value) = (cluster.client(1), "v".repeat(10_000));
        let pairs: String = (0..100).map(|key| format!(" key{key} {value}")).collect();
        (0..2).for_each(|_| assert_eq!(client.run(&format!("MSET{pairs}")), ok()));
        assert_eq!((client.run("DBSIZE").integer(), client.info("evicted_keys")), (100, 0));
    }

    #[test]
    fn making_room_for_a_large_value_does_not_count_against_the_timeout() {
        let plan = Cluster::plan().with_size(1).with_copies(1).with_memory("16MiB");
        let cluster = plan.with_settings("[limits]\ntimeout_ms = 20").evicting().launch();
        let mut client = cluster.client(1);
        for round in 0..120 {
            client.pipeline(
                (0..1000).map(|key| ["SET".into(), format!("{round}:{key}"), "v".repeat(100)]),
            );
        }
        assert_eq!(client.set("large", &vec![7; 12 << 20]), ok());
    }

    /// It prints the figures.
    #[test]
    fn the_zipfian_hit_ratio_is_within_five_points_of_rediss() {
        let cluster = evicting("1MiB");
        let zipfian = WeightedIndex::new((1..=KEYS).map(|rank| (rank as f64).powf(-0.99))).unwrap();
        let trace: Vec<_> = zipfian.sample_iter(seeded()).take(200_000).collect();
        let ours = hit_ratio(&mut cluster.clients(), &trace);
        let resident = cluster.client(1).run("DBSIZE").integer();

        let (_redis, address) = cluster.start_redis(&["--maxmemory-policy", "allkeys-lru"]);
        let mut redis = [Client::connect(&address).unwrap()];
        hit_ratio(&mut redis, &(KEYS..KEYS + resident as usize).collect::<Vec<_>>());
        let memory = redis[0].info("used_memory");
        assert_eq!(redis[0].tell(&format!("FLUSHALL; CONFIG SET maxmemory {memory}")), "+OK; +OK");
        let theirs = hit_ratio(&mut redis, &trace);
        let their_resident = redis[0].run("DBSIZE").integer();
        println!(
            "LocoKV: {ours:.1}% with {resident} keys. Redis: {theirs:.1}% with {their_resident} keys"
        );
        assert!(resident.abs_diff(their_resident) < resident as u64 / 10 && ours > theirs - 5.0);
    }
}
