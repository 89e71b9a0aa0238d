//! A node whose process is stopped, on the fabrics where it still serves its memory.

use std::process::{Child, Command};
use std::time::Duration;

use futures_util::future::{Either, select};
use loco_core::{Config, Driver, FabricKind, Manager, Participant, Region, ThreadId};
use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};

use crate::cluster::*;

/// Makes the test the second node, and holds the nodes' addresses.
const PEERS: &str = "LOCO_TEST_STOPPED_PEERS";
const WAKES: u64 = 1_000;
/// Ends a test that would otherwise hang.
const TIMEOUT: Duration = Duration::from_secs(60);

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn join(config: Config) -> (Manager, Region, Driver) {
    let manager = Manager::start(config, |_| {}).unwrap();
    let channel = manager.channel("test", manager.nodes());
    let word = channel.region("word", 8).unwrap();
    channel.join().unwrap();
    let driver = manager.driver(ThreadId(0)).unwrap();
    (manager, word, driver)
}

/// Ends once it has seen the last value.
fn be_the_second_node(mut config: Config, addresses: &str) {
    for (peer, address) in config.peers.iter_mut().zip(addresses.split(' ')) {
        peer.address = address.into();
    }
    let (_manager, word, mut driver) = join(config);
    let (thread, mut seen) = (driver.thread().clone(), 0);
    while seen < WAKES {
        seen = driver.block_on(thread.changed(word.at(TWO, 0), seen, ONE)).unwrap();
    }
}

#[test]
fn wakes_for_a_stopped_process_hold_up_no_data() {
    let mut configs = configs(&[1, 1]);
    for config in configs.iter_mut().filter(|config| config.fabric == FabricKind::Tcp) {
        config.fabric = FabricKind::Shm;
    }
    let [first, second] = configs.try_into().unwrap();
    if let Ok(addresses) = std::env::var(PEERS) {
        return be_the_second_node(second, &addresses);
    }
    let child = Command::new(std::env::current_exe().unwrap())
        .args(["--exact", "stopped::wakes_for_a_stopped_process_hold_up_no_data"])
        .env(PEERS, format!("{} {}", first.peers[0].address, first.peers[1].address))
        .stdout(std::process::Stdio::null())
        .spawn();
    let mut child = Process(child.unwrap());
    let (_manager, word, mut driver) = join(first);
    let (pid, thread) = (Pid::from_child(&child.0), driver.thread().clone());
    kill_process(pid, Signal::STOP).unwrap();
    assert!(waitpid(Some(pid), WaitOptions::UNTRACED).unwrap().unwrap().1.stopped());

    for value in 1..=WAKES {
        thread.put(word.at(TWO, 0), &value.to_ne_bytes());
        thread.wake(Participant { node: TWO, thread: ThreadId(0) });
        match driver.block_on(select(thread.get(word.at(TWO, 0), 8), thread.sleep(TIMEOUT))) {
            Either::Left((found, _)) => assert_eq!(*found.unwrap(), value.to_ne_bytes()),
            Either::Right(_) => panic!("a get is stalled behind wake {value}"),
        }
    }
    kill_process(pid, Signal::CONT).unwrap();
    assert!(child.0.wait().unwrap().success());
}
