//! Starting and stopping, and each way in which starting can fail.

use std::net::TcpListener;
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;

use crate::client::{Client, Reply, bulk, ok};
use crate::harness::*;

/// The first of three consecutive free ports, below those that the kernel hands out.
fn three_free_ports() -> u16 {
    let is_free = |port: u16| TcpListener::bind(("127.0.0.1", port)).is_ok();
    std::iter::repeat_with(|| rand::random_range(20_000..30_000))
        .find(|&port| (port..port + 3).all(is_free))
        .unwrap()
}

fn local_cluster(port: u16, fabric: &str) -> Process {
    Process::spawn(Command::new(SERVER).args([
        "--local-cluster",
        "3",
        "--memory",
        "8mb",
        "--fabric",
        fabric,
        "--port",
        &port.to_string(),
    ]))
}

#[test]
fn a_misspelt_key_is_named_with_its_line() {
    let cluster = Cluster::plan();
    let message = cluster.spawn(&cluster.config(1).replace("memory", "memroy")).failure();
    assert!(message.contains(".toml: line 6: unknown field `memroy`"), "{message}");
}

#[test]
fn a_wrong_setting_is_named_with_its_range_or_its_variable() {
    let cluster = Cluster::plan();
    let file = cluster.write(&cluster.config(1));
    let refusal = |arguments: &[&str], (name, value): (&str, &str)| {
        Process::spawn(Command::new(SERVER).args(arguments).env(name, value)).failure()
    };
    let check = ["--check", "--config", file.to_str().unwrap()];
    assert!(refusal(&check, ("LOCOKV_NODE_ID", "300")).ends_with("a whole number from 0 to 255"));
    assert!(
        refusal(&check, ("LOCOKV_NODE_THREADS", "0")).contains(".toml and LOCOKV_NODE_THREADS: ")
    );
    let local = ["--local-cluster", "1", "--port", &three_free_ports().to_string()];
    assert!(
        refusal(&local, ("LOCOKV_NODE_PASSWORD", "word"))
            .contains("has no effect on --local-cluster")
    );
}

#[test]
fn a_port_in_use_is_named() {
    let cluster = Cluster::plan();
    for port in [16301, 19101, 17101] {
        let address = format!("{}:{port}", cluster.host);
        let _taken = TcpListener::bind(&address).unwrap();
        let message = cluster.spawn(&cluster.config(1)).failure();
        assert!(message.contains(&address) && message.contains("in use"), "{message}");
    }
    let port = three_free_ports();
    let _taken = TcpListener::bind(("127.0.0.1", port + 1)).unwrap();
    assert!(
        local_cluster(port, &fabric())
            .failure()
            .contains(&format!("port {}: Address already in use", port + 1))
    );
}

#[test]
fn a_node_that_disagrees_exits_and_the_others_wait_for_it() {
    let mut cluster = Cluster::plan();
    cluster.nodes.push(cluster.spawn(&cluster.config(1)));
    cluster.nodes[0]
        .await_log(&format!("waiting for node 2 ({0}:17102), node 3 ({0}:17103)", cluster.host));
    cluster.nodes.push(cluster.spawn(&cluster.config(2)));
    cluster.nodes[0].await_log("waiting for node 3");
    let turned_away = Reply::Error(format!(
        "CLUSTERDOWN this node is waiting for node 3 ({}:17103)",
        cluster.host
    ));
    assert_eq!(cluster.client(1).run("PING"), turned_away);
    assert!(cluster.http(1, "/readyz").starts_with("HTTP/1.1 503"));

    let third = cluster.config(3);
    for (config, expected) in [
        (third.replace("a secret", "no secret"), "its secret differs"),
        (
            third.replace("\"test\"", "\"other\""),
            "\"cluster.name\" is \"test\" there and \"other\" here",
        ),
        (
            third.replace("peers =", "copies = 1\npeers ="),
            "\"cluster.copies\" is \"2\" there and \"1\" here",
        ),
        (
            format!("{third}[limits]\nvalue = \"1MiB\""),
            "\"limits.value\" is \"67108864\" there and \"1048576\" here",
        ),
    ] {
        let message = cluster.spawn(&config).failure();
        assert!(message.contains(expected), "{message}");
    }
    cluster.nodes.push(cluster.spawn(&third));
    cluster.await_ready();
    assert_eq!(cluster.client(1).run("SET k v"), ok());
}

#[test]
fn a_signal_stops_a_node_cleanly_whether_it_serves_or_waits() {
    let mut cluster = Cluster::start();
    let _idle = cluster.clients();
    for (node, signal) in cluster.nodes.iter_mut().zip([Signal::INT, Signal::TERM, Signal::TERM]) {
        node.signal(signal);
        assert!(node.exit().success() && node.log().contains("has stopped"));
    }
    let mut waiting = cluster.spawn(&cluster.config(1));
    waiting.await_log("waiting for");
    waiting.signal(Signal::TERM);
    assert!(waiting.exit().success());
}

#[test]
fn a_file_with_no_cluster_is_one_node_and_owns_its_directory() {
    let cluster = Cluster::plan();
    let directory = tempfile::tempdir().unwrap();
    let config = |node| {
        format!(
            "[node]\nresp = \"{}\"\nmemory = \"4mb\"\ndata_dir = {:?}",
            cluster.address(node),
            directory.path()
        )
    };
    let node = cluster.spawn(&config(1));
    node.await_log("is serving");
    assert_eq!(
        cluster.client(1).pipeline([
            &["SET", "k", "v"][..],
            &["GET", "k"],
            &["FLUSHALL"],
            &["GET", "k"]
        ]),
        [ok(), bulk("v"), ok(), Reply::Nil]
    );
    let expected = format!("another process is using {}", directory.path().display());
    assert!(cluster.spawn(&config(2)).failure().contains(&expected));
}

#[test]
fn a_local_cluster_serves_and_its_nodes_end_with_it() {
    for signal in [Signal::INT, Signal::KILL] {
        let port = three_free_ports();
        let mut parent = local_cluster(port, &fabric());
        parent.await_log("Ctrl-C");
        let connect = |offset| Client::connect(&format!("127.0.0.1:{}", port + offset));
        assert!(parent.log().contains(&format!("redis-cli -p {}", port + 2)));
        assert_eq!(connect(0).unwrap().run("SET k v"), ok());
        assert_eq!(connect(2).unwrap().run("GET k"), bulk("v"));
        parent.signal(signal);
        assert_eq!(parent.exit().success(), signal == Signal::INT);
        assert!(!parent.log().contains("WARN"), "a clean stop is quiet");
        eventually("all nodes have ended", || {
            (0..3).all(|offset| connect(offset).is_err()).then_some(())
        });
    }
}

mod host_only {
    use super::*;

    #[test]
    fn a_local_cluster_logs_as_it_is_told() {
        let (port, directory) = (three_free_ports(), tempfile::tempdir().unwrap());
        let start = |sync| {
            let options = format!(
                "--local-cluster 1 --memory 8mb --port {port} --wal-sync {sync} --data-dir a"
            );
            Process::spawn(Command::new(SERVER).current_dir(&directory).args(options.split(' ')))
        };
        assert!(start("often").failure().contains("not \"often\""));
        let mut parent = start("always");
        parent.await_log("Ctrl-C");
        let mut client = Client::connect(&format!("127.0.0.1:{port}")).unwrap();
        assert_eq!(client.info_text("wal_sync"), "always");
        let path = directory.path().canonicalize().unwrap().join("a/node1");
        assert_eq!(client.tell("CONFIG GET dir"), format!(r#"["dir", {path:?}]"#));
        parent.signal(Signal::INT);
        assert!(parent.exit().success());
    }

    #[test]
    fn the_sample_configurations_are_valid() {
        let configs = Path::new(env!("CARGO_MANIFEST_DIR")).join("../configs");
        let sets = ["one-host", "tcp"].into_iter().chain(cfg!(feature = "rdma").then_some("rdma"));
        for file in sets.flat_map(|set| (1..=3).map(move |node| format!("{set}/node{node}.toml"))) {
            let output = Command::new(SERVER)
                .arg("--check")
                .arg("--config")
                .arg(configs.join(&file))
                .output()
                .unwrap();
            assert!(
                output.status.success()
                    && String::from_utf8_lossy(&output.stdout).contains("[cluster]"),
                "{file}: {output:?}"
            );
        }
    }

    #[test]
    fn host_names_and_ipv6_work_as_addresses() {
        let (cluster, port) = (Cluster::plan(), three_free_ports());
        let config = |id, resp| {
            let peers = format!(
                "[{{ id = 1, addr = 'localhost:{port}' }}, {{ id = 2, addr = '[::1]:{}' }}]",
                port + 1
            );
            format!(
                "[node]\nid = {id}\nresp = '{resp}:{}'\nmemory = '4mb'\n[cluster]\nsecret = 's'\npeers = {peers}",
                port + 2
            )
        };
        let nodes = [cluster.spawn(&config(1, "localhost")), cluster.spawn(&config(2, "[::1]"))];
        nodes.iter().for_each(|node| node.await_log("is serving"));
        assert_eq!(
            Client::connect(&format!("127.0.0.1:{}", port + 2)).unwrap().run("SET k v"),
            ok()
        );
        assert_eq!(
            Client::connect(&format!("[::1]:{}", port + 2)).unwrap().run("GET k"),
            bulk("v")
        );
    }

    #[test]
    fn verbs_without_the_means_is_refused() {
        let cluster = Cluster::plan();
        let config = cluster.config(1).replace(&format!("\"{}\"", fabric()), "\"verbs\"")
            + "[verbs]\ndevice = \"absent\"";
        let expected = if cfg!(feature = "rdma") {
            "there is no RDMA device"
        } else {
            "Build with `--features rdma`"
        };
        assert!(cluster.spawn(&config).failure().contains(expected));
    }
}

mod guest_only {
    use std::os::unix::process::CommandExt;

    use super::*;

    #[test]
    #[ignore = "needs an RDMA device"]
    fn too_low_a_memlock_limit_is_named_with_its_remedy() {
        let cluster = Cluster::plan();
        let script = format!(
            "ulimit -l 1024; exec {SERVER} --config {:?}",
            cluster.write(&cluster.config(1))
        );
        // Root may lock any amount.
        let message =
            Process::spawn(Command::new("/bin/sh").args(["-c", &script]).uid(65534)).failure();
        assert!(
            message.contains("The memlock limit is 1024 KiB") && message.contains("ulimit -l"),
            "{message}"
        );
    }

    #[test]
    #[ignore = "needs an RDMA device"]
    fn device_port_and_gid_can_be_chosen_and_a_wrong_choice_is_named() {
        let cluster = Cluster::plan();
        let spawn =
            |choice: &str| cluster.spawn(&format!("{}[verbs]\n{choice}", cluster.config(1)));
        spawn("").await_log("using rxe0 port 1, GID ::ffff:127.9.0.1 at index 1");
        spawn("device = \"rxe0\"\nport = 1\ngid_index = 0").await_log("at index 0");
        assert!(spawn("device = \"mlx5_0\"").failure().contains("This host has rxe0"));
        assert!(spawn("port = 2").failure().contains("rxe0 has no port 2"));
        assert!(spawn("gid_index = 99").failure().contains("no GID at index 99"));
        spawn("traffic_class = 104\nservice_level = 3\npkey_index = 0").await_log("using rxe0");
        assert!(spawn("service_level = 16").failure().contains("0 to 15"));
        assert!(spawn("pkey_index = 99").failure().contains("99"));
    }
}
