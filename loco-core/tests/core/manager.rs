//! Forming a cluster and joining channels.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::sync::mpsc;
use std::thread::{scope, sleep};
use std::time::Duration;

use loco_core::{Config, Manager, NodeId, Secret, ThreadId};

use crate::cluster::*;

fn start(threads: &[usize]) -> Vec<Manager> {
    together(configs(threads), |config| Manager::start(config, |_| {}).unwrap())
}

fn failure(config: Config) -> String {
    Manager::start(config, |_| {}).err().expect("the start fails").to_string()
}

#[test]
fn a_waiting_node_says_whom_it_lacks_and_ignores_connections_from_non_peers() {
    let [first, second, third] = configs(&[1, 1, 1]).try_into().unwrap();
    let address = first.peers[0].address.clone();
    let (report, reports) = mpsc::channel();
    scope(|scope| {
        let ids = |peers: &[loco_core::Peer]| peers.iter().map(|peer| peer.id).collect::<Vec<_>>();
        let first = scope
            .spawn(move || Manager::start(first, |missing| report.send(ids(missing)).unwrap()));
        assert_eq!(reports.recv().unwrap(), [TWO, THREE]);
        TcpStream::connect(&address).unwrap().write_all(&[b'x'; 100]).unwrap();
        let _silent = TcpStream::connect(&address).unwrap();
        let third = scope.spawn(|| Manager::start(third, |_| {}));
        assert_eq!(reports.recv().unwrap(), [TWO]);
        let _second = Manager::start(second, |_| {}).unwrap();
        assert_eq!(first.join().unwrap().unwrap().nodes(), third.join().unwrap().unwrap().nodes());
    });
}

#[test]
fn the_node_with_the_wrong_secret_gives_up_and_the_others_wait_on() {
    let [first, second, third] = configs(&[1, 1, 1]).try_into().unwrap();
    scope(|scope| {
        let right = [first, second].map(|config| scope.spawn(|| Manager::start(config, |_| {})));
        let mut wrong = third.clone();
        wrong.secret = Secret::new("another");
        assert!(failure(wrong).contains("its secret differs"));
        sleep(Duration::from_millis(200));
        let _third = Manager::start(third, |_| {}).unwrap();
        assert!(right.map(|node| node.join().unwrap()).iter().all(Result::is_ok));
    });
}

#[test]
fn two_nodes_that_disagree_both_name_the_setting() {
    let mut configs = configs(&[1, 1]);
    configs[1].settings.insert("colour".into(), "red".into());
    let failures = together(configs, failure);
    assert!(failures[0].contains(r#""colour" is "red" there and unset here"#), "{failures:?}");
    assert!(failures[1].contains(r#""colour" is unset there and "red" here"#), "{failures:?}");
}

#[test]
fn a_peer_of_another_protocol_version_is_named_as_such() {
    let config = configs(&[1, 1]).remove(0);
    let listener = TcpListener::bind(&config.peers[1].address).unwrap();
    std::thread::spawn(move || {
        let greeting = [&b"LOCO"[..], &999u32.to_le_bytes(), &[0; 32]].concat();
        let _open: Vec<_> = listener
            .incoming()
            .take(20)
            .flatten()
            .inspect(|mut stream| stream.write_all(&greeting).unwrap())
            .collect();
    });
    assert!(failure(config).contains("peer protocol version 999"));
}

#[test]
fn a_bad_list_of_peers_is_refused_at_once() {
    let base = configs(&[1, 1]).remove(0);
    let edited = |edit: fn(&mut Config)| {
        let mut config = base.clone();
        edit(&mut config);
        failure(config)
    };
    assert!(edited(|config| config.node = NodeId(9)).contains("not among the peers"));
    assert!(edited(|config| config.peers[1].id = ONE).contains("listed twice"));
    assert!(
        edited(|config| config.peers[1].address = config.peers[0].address.clone())
            .contains("two peers have the address")
    );
    assert!(edited(|config| config.threads = 0).contains("threads"));
}

#[test]
fn a_service_level_that_does_not_exist_is_refused_without_a_device() {
    let mut config = Config::alone(ONE);
    config.verbs.service_level = 15;
    config.check().unwrap();
    config.verbs.service_level = 16;
    assert_eq!(config.check().unwrap_err().to_string(), "the service level is 0 to 15, not 16");
}

#[test]
fn a_channel_needs_only_its_own_participants() {
    let managers = start(&[1, 1, 1]);
    let regions = together([&managers[0], &managers[2]], |manager| {
        let channel = manager.channel("pair", &[THREE, ONE]);
        let region =
            channel.sub("inner").uneven_region("words", 8 * u64::from(manager.node().0)).unwrap();
        channel.join().unwrap();
        region
    });
    assert_eq!((regions[0].len(ONE), regions[0].len(THREE)), (8, 24));
}

#[test]
fn channels_that_are_built_differently_do_not_join() {
    let managers = start(&[1, 1]);
    let failures = together(&managers, |manager| {
        let channel = manager.channel("bar", manager.nodes());
        channel.sub("sst").region("word", 8 * u64::from(manager.node().0)).unwrap();
        channel.join().unwrap_err().to_string()
    });
    assert!(
        failures[0].contains(r#"region "bar/sst.word" has 16 bytes on node 2 and 8 here"#),
        "{failures:?}"
    );
}

#[test]
fn names_memory_and_threads_are_handed_out_once() {
    let manager = start(&[1]).remove(0);
    let channel = manager.channel("only", manager.nodes());
    channel.region("a", 8).unwrap();
    assert!(channel.region("a", 8).unwrap_err().to_string().contains("already"));
    assert!(
        channel.region("b", u64::MAX).unwrap_err().to_string().contains("Raise `region_bytes`")
    );
    let _driver = manager.driver(ThreadId(0)).unwrap();
    assert!(manager.driver(ThreadId(0)).is_err() && manager.driver(ThreadId(1)).is_err());
}

#[test]
fn callbacks_build_a_region_for_each_pair_and_hear_when_it_is_usable() {
    together(&start(&[1, 1, 1]), |manager| {
        let (me, regions, mut lengths) =
            (manager.node(), std::cell::RefCell::new(Vec::new()), Vec::new());
        let on_join = |channel: &loco_core::Channel, peer: NodeId| {
            let pair = channel.sub_among(&format!("pair{}", me.0 + peer.0), &[me, peer]);
            pair.uneven_region("box", 8 * u64::from(me.0))
                .map(|region| regions.borrow_mut().push(region))
        };
        let on_connect = |peer| lengths.push(regions.borrow()[lengths.len()].len(peer));
        manager.channel("mail", manager.nodes()).join_with(on_join, on_connect).unwrap();
        assert_eq!(
            lengths,
            [8, 16, 24].into_iter().filter(|&len| len != 8 * u64::from(me.0)).collect::<Vec<_>>()
        );
    });
}

#[test]
fn a_client_without_the_secret_gets_a_nonce_and_nothing_else_from_a_tcp_peer_port() {
    let mut configs = configs(&[1, 1]);
    configs.iter_mut().for_each(|config| config.fabric = loco_core::FabricKind::Tcp);
    let address = configs[0].peers[0].address.clone();
    let managers = together(configs, |config| Manager::start(config, |_| {}).unwrap());
    let mut client = TcpStream::connect(address).unwrap();
    client.write_all(&[&b"LOCO"[..], &4u32.to_le_bytes(), &[7; 32], &[7; 32]].concat()).unwrap();
    let mut answer = Vec::new();
    std::io::Read::read_to_end(&mut client, &mut answer).unwrap();
    assert_eq!((answer.len(), &answer[40..]), (72, &[0; 32][..]));
    assert_eq!(managers[0].reach(TWO), Ok(()));
}

#[test]
fn a_thread_that_runs_long_tasks_between_its_turns_holds_no_operation_back_on_tcp() {
    let mut configs = configs(&[1, 1]);
    configs.iter_mut().for_each(|config| config.fabric = loco_core::FabricKind::Tcp);
    let nodes = together(configs, |config| {
        let manager = Manager::start(config, |_| {}).unwrap();
        let channel = manager.channel("test", manager.nodes());
        let word = loco_core::objects::AtomicVariable::new(&channel, TWO).unwrap();
        channel.join().unwrap();
        (manager, word)
    });
    let (manager, word) = &nodes[0];
    let mut driver = manager.driver(ThreadId(0)).unwrap();
    let (thread, before) = (driver.thread().clone(), manager.counts().chains);
    let context = &mut std::task::Context::from_waker(std::task::Waker::noop());
    driver.turn(context);
    let mut adding = std::pin::pin!(word.fetch_add(&thread, 1));
    assert!(adding.as_mut().poll(context).is_pending());
    sleep(Duration::from_millis(5));
    driver.turn(context);
    assert_eq!(manager.counts().chains, before + 1);
}
