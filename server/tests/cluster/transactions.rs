//! MULTI and WATCH across nodes.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use rand::Rng;

use crate::client::{Client, Reply, ok};
use crate::harness::*;

const ACCOUNTS: &str = "a b c d e f";
const TRANSFER: &str =
    "redis.call('DECRBY', KEYS[1], ARGV[1]) return redis.call('INCRBY', KEYS[2], ARGV[1])";

#[test]
fn a_watch_notices_any_write_through_any_node_and_nothing_else() {
    let cluster = Cluster::start();
    let [mut watcher, mut other, _] = cluster.clients();
    for (before, meanwhile, runs) in [
        ("SET k v", "GET k; SET unrelated v; SELECT 1; SET k w; FLUSHDB; SELECT 0", true),
        ("DEL k", "DEL k", true),
        ("SET k v", "SET k v", false),
        ("SET k v", "DEL k", false),
        ("SET k v", "DEL k; PING; SET k v", false),
        ("DEL k", "SET k v; PING; DEL k", false),
        ("DEL k", "SET k v; FLUSHALL", false),
        ("SET k v", "EXPIRE k 100", false),
        ("SET k v", "FLUSHALL; SET k v", false),
    ] {
        watcher.tell(&format!("{before}; WATCH k"));
        other.tell(meanwhile);
        let expected = if runs { "[+OK]" } else { "*-1" };
        assert_eq!(
            watcher.tell("MULTI; SET result v; EXEC"),
            format!("+OK; +QUEUED; {expected}"),
            "{meanwhile}"
        );
    }
}

#[test]
fn a_watch_notices_a_key_that_came_and_expired_or_that_its_node_may_have_missed() {
    let mut cluster = Cluster::start();
    let mut watcher = cluster.client(1);
    for _ in 0..5 {
        assert_eq!([watcher.run("WATCH k"), cluster.client(2).run("SET k v PX 10")], [ok(), ok()]);
        std::thread::sleep(Duration::from_millis(12));
        assert_eq!(watcher.tell("MULTI; EXEC"), "+OK; *-1");
    }
    assert_eq!(watcher.run("WATCH absent"), ok());
    cluster.kill(3);
    cluster.await_members(&[1, 2]);
    assert_eq!(watcher.tell("MULTI; EXEC"), "+OK; *-1");
}

#[test]
fn a_command_that_could_not_be_taken_back_runs_only_if_its_transaction_commits() {
    let cluster = Cluster::start();
    let mut client = cluster.client(1);
    assert!(
        client
            .tell("WATCH k; SET k 1; MULTI; CLIENT SETNAME n; EXEC; CLIENT GETNAME")
            .ends_with("+QUEUED; *-1; nil")
    );
    client.tell("MULTI; CLIENT SETNAME n; INCR k; EXEC");
    assert_eq!(client.run("CLIENT GETNAME").text(), "n");
    assert!(
        client.tell("MULTI; DEL k; HELLO 3; EXEC; EXISTS k").ends_with(
            "'hello' cannot be in a transaction that uses data. Send it outside MULTI; :1"
        )
    );
    assert!(client.tell("MULTI; HELLO 2; EVAL return(1) 0; EXEC").ends_with("outside MULTI"));
}

/// Whether the transfer is known to have happened. `None` if the connection has failed.
fn transfer_by_watch(client: &mut Client, from: &str, to: &str) -> Option<bool> {
    let watched = client.try_run(&format!("WATCH {from} {to}"))?;
    let (true, Reply::Array(balances)) =
        (watched == ok(), client.try_run(&format!("MGET {from} {to}"))?)
    else {
        return client.try_run("UNWATCH").map(|_| false);
    };
    let [source, target] = [0, 1].map(|place| balances[place].text().parse::<i64>().unwrap());
    for command in
        ["MULTI".into(), format!("SET {from} {}", source - 7), format!("SET {to} {}", target + 7)]
    {
        client.try_run(&command)?;
    }
    Some(client.try_run("EXEC")? == Reply::Array(vec![ok(), ok()]))
}

fn check_total(reply: Reply) {
    if !matches!(reply.code(), Some("CLUSTERDOWN" | "TRYAGAIN")) {
        let balances: Vec<i64> =
            reply.parts().iter().map(|balance| balance.text().parse().unwrap()).collect();
        assert_eq!(balances.iter().sum::<i64>(), 600, "{balances:?}");
    }
}

#[test]
fn transfers_keep_their_total_through_a_nodes_death() {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let mut cluster = Cluster::start();
    let (accounts, mut random): (Vec<_>, _) = (ACCOUNTS.split(' ').collect(), seeded());
    accounts.iter().for_each(|account| assert_eq!(cluster.client(1).set(account, b"100"), ok()));
    let (stop, done) = (AtomicBool::new(false), [(); 6].map(|()| AtomicU64::new(0)));
    let bank = |id: usize, address: String, mut turn: usize| {
        while !stop.load(Relaxed) {
            let mut client = Client::connect(&address).ok();
            let mut round = |client: &mut Client| {
                turn += 1;
                let (from, to) = (accounts[turn % 6], accounts[(turn + 1 + turn / 6 % 5) % 6]);
                let has_happened = match id % 2 {
                    0 => transfer_by_watch(client, from, to)?,
                    _ => matches!(
                        client.try_call(&["EVAL", TRANSFER, "2", from, to, "3"])?,
                        Reply::Integer(_)
                    ),
                };
                done[id].fetch_add(has_happened.into(), Relaxed);
                client.try_run(&format!("MGET {ACCOUNTS}")).map(check_total)
            };
            while let Some(open) = client.as_mut().filter(|_| !stop.load(Relaxed)) {
                if round(open).is_none() {
                    client = None;
                }
            }
            std::thread::sleep(Duration::from_millis(10));
        }
    };
    std::thread::scope(|scope| {
        let start = |id| {
            let (address, turn) = (cluster.address(1 + id / 2), random.random_range(0..30));
            scope.spawn(move || bank(id, address, turn))
        };
        let (clients, _stop): (Vec<_>, _) = ((0..6).map(start).collect(), Stop(&stop));
        let await_progress = |but: usize| {
            for id in (0..6).filter(|id| 1 + id / 2 != but) {
                let goal = done[id].load(Relaxed) + scaled(20) as u64;
                eventually("transfers go on", || {
                    (done[id].load(Relaxed) >= goal || clients[id].is_finished()).then_some(())
                });
            }
        };
        for victim in [random.random_range(1..=3), random.random_range(1..=3)] {
            await_progress(0);
            cluster.kill(victim);
            await_progress(victim);
            cluster.restart(victim);
            cluster.await_whole();
        }
    });
    check_total(Reply::Array(cluster.client(1).run(&format!("MGET {ACCOUNTS}")).parts()));
}
