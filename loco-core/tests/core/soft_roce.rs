//! What only the Soft-RoCE guest can show, where a test may make devices and change them.

use std::process::Command;
use std::time::Duration;

use loco_core::{Config, FabricKind, Host, Manager, ThreadId};

use crate::cluster::*;

/// A second Soft-RoCE device, `rxe1`, on an interface of its own, `spare`.
struct SpareDevice;

impl SpareDevice {
    fn add() -> Self {
        execute("ip link add spare mtu 4500 type dummy");
        execute("ip address add 127.10.0.1/24 dev spare");
        execute("ip link set spare up");
        execute("rdma link add rxe1 type rxe netdev spare");
        Self
    }

    fn counter(&self, name: &str) -> u64 {
        let path = format!("/sys/class/infiniband/rxe1/ports/1/hw_counters/{name}");
        // The kernel caches what it has read for 10 ms.
        std::thread::sleep(Duration::from_millis(20));
        std::fs::read_to_string(path).unwrap().trim().parse().unwrap()
    }

    /// The kernel updates the table in the background.
    fn await_gid(&self, index: u8, ending: &str) {
        let path = format!("/sys/class/infiniband/rxe1/ports/1/gids/{index}");
        let is_there = |_| {
            std::thread::sleep(Duration::from_millis(20));
            std::fs::read_to_string(&path).is_ok_and(|gid| gid.trim().ends_with(ending))
        };
        assert!((0..1_500).any(is_there), "GID {index} does not end with {ending}");
    }
}

impl Drop for SpareDevice {
    fn drop(&mut self) {
        execute("rdma link delete rxe1");
        execute("ip link delete spare");
    }
}

fn execute(line: &str) {
    let (program, arguments) = line.split_once(' ').unwrap();
    assert!(Command::new(program).args(arguments.split(' ')).status().unwrap().success(), "{line}");
}

fn alone_on(device: &str) -> Config {
    let mut config = Config::alone(ONE);
    (config.fabric, config.verbs.device) = (FabricKind::Verbs, Some(device.into()));
    config
}

fn assert_carries_data(manager: &Manager) {
    const LEN: usize = 20_000;
    let channel = manager.channel("test", manager.nodes());
    let bytes = channel.region("bytes", LEN as u64).unwrap();
    channel.join().unwrap();
    let mut driver = manager.driver(ThreadId(0)).unwrap();
    driver.thread().put(bytes.at(ONE, 0), &[7; LEN]);
    let copy = driver.thread().get(bytes.at(ONE, 0), LEN);
    assert!(*driver.block_on(copy).unwrap() == [7; LEN]);
    manager.close();
}

#[test]
#[ignore = "needs the Soft-RoCE guest"]
fn a_new_generation_follows_a_port_whose_gid_and_mtu_have_changed() {
    let device = SpareDevice::add();
    device.await_gid(1, "7f0a:0001");
    let host = Host::open(alone_on("rxe1")).unwrap();
    assert_carries_data(&host.form(0, &[ONE]).unwrap());

    execute("ip address add 127.11.0.1/24 dev spare");
    device.await_gid(2, "7f0b:0001");
    execute("ip address delete 127.10.0.1/24 dev spare");
    device.await_gid(1, "0000:0000");
    execute("ip link set spare mtu 1500");
    assert_carries_data(&host.form(1, &[ONE]).unwrap());
}

#[test]
#[ignore = "needs the Soft-RoCE guest"]
fn a_traffic_class_service_level_and_pkey_are_taken_or_refused_by_name() {
    let start = |service_level, pkey_index| {
        let mut config = alone_on("rxe0");
        config.verbs.traffic_class = 106;
        (config.verbs.service_level, config.verbs.pkey_index) = (service_level, Some(pkey_index));
        Manager::start(config, |_| {}).map_err(|error| error.to_string())
    };
    assert_carries_data(&start(3, 0).unwrap());
    assert!(start(8, 0).err().unwrap().contains("rxe0 port 1 is on Ethernet"));
    assert!(start(3, 1).err().unwrap().contains("rxe0 port 1 has no P_Key at index 1"));
}

#[test]
#[ignore = "needs the Soft-RoCE guest"]
fn credits_come_back_so_that_wakes_keep_arriving_and_none_lacks_a_receive() {
    const WAKES: u64 = 500;
    let device = SpareDevice::add();
    device.await_gid(1, "7f0a:0001");
    let manager = Manager::start(alone_on("rxe1"), |_| {}).unwrap();
    let mut driver = manager.driver(ThreadId(0)).unwrap();
    let thread = driver.thread().clone();
    let mut bursts = 0..WAKES;
    while device.counter("rdma_recvs") < WAKES {
        assert!(bursts.next().is_some(), "all wakes are being skipped");
        (0..100).for_each(|_| thread.wake(thread.id()));
        driver.block_on(thread.fence(ONE)).unwrap();
    }
    assert_eq!(device.counter("send_rnr_err"), 0);
}
