//! Client libraries and tools, with their default settings. `scripts/install-clients` fetches them.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::harness::{Cluster, output_of};

/// Runs a program of `tests/clients` against a new cluster.
pub fn assert_passes(program: &str) {
    let cluster = Cluster::start();
    let output = output_of(&mut client_program(program, &cluster), b"");
    assert_eq!(String::from_utf8(output).unwrap(), "passed\n");
}

/// A program of `tests/clients`, with its interpreter, its libraries and the URLs of nodes 1 and 2.
pub fn client_program(name: &str, cluster: &Cluster) -> Command {
    let interpreter = match name.rsplit_once('.') {
        Some((_, "py")) => installed("python/bin/python"),
        Some((_, "cjs")) => "node".into(),
        Some((_, "rb")) => "ruby".into(),
        _ => panic!("{name} has no known interpreter"),
    };
    let mut command = Command::new(interpreter);
    command
        .env("NODE_PATH", installed("node_modules"))
        .env("PYTHONPYCACHEPREFIX", installed("python/bytecode"))
        .arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/clients").join(name))
        .args([1, 2].map(|node| format!("redis://{}", cluster.address(node))));
    command
}

fn installed(path: &str) -> PathBuf {
    let home = || PathBuf::from(std::env::var_os("HOME").unwrap()).join(".cache");
    std::env::var_os("XDG_CACHE_HOME")
        .map_or_else(home, PathBuf::from)
        .join("locokv/clients")
        .join(path)
}

mod host_only {
    use std::io::{Read, Write};
    use std::process::Command;

    use redis::TypedCommands;

    use super::assert_passes;
    use crate::client::{Reply, bulk, encode};
    use crate::harness::*;
    use crate::terminal::Terminal;

    #[test]
    fn redis_py_its_lock_and_djangos_cache_work() {
        assert_passes("python_clients.py");
    }

    #[test]
    fn node_redis_and_ioredis_work() {
        assert_passes("node_clients.cjs");
    }

    #[test]
    fn node_redis_gets_messages_and_keyspace_notifications_over_resp3() {
        assert_passes("node_notifications.cjs");
    }

    #[test]
    fn socket_io_reaches_the_clients_of_a_server_on_another_node() {
        assert_passes("socket_io.cjs");
    }

    #[test]
    fn both_layers_of_django_channels_deliver_to_another_node() {
        assert_passes("channels_layers.py");
    }

    #[test]
    fn python_redis_lock_excludes_and_wakes_waiters_on_both_nodes() {
        assert_passes("blocking_lock.py");
    }

    #[test]
    fn walrus_sorts_models_and_reads_streams_in_a_group() {
        assert_passes("walrus_models.py");
    }

    #[test]
    fn redis_rs_works() {
        let cluster = Cluster::start();
        for options in ["", "/1?protocol=resp3"] {
            let url = format!("redis://{}{options}", cluster.address(1));
            let redis = &mut redis::Client::open(url).unwrap().get_connection().unwrap();
            redis.set_ex("n", 41, 100).unwrap();
            let (raised,): (i64,) =
                redis::transaction(redis, &["n"], |redis, pipe| pipe.incr("n", 1).query(redis))
                    .unwrap();
            let doubled: i64 = redis::Script::new("return 2 * redis.call('GET', KEYS[1])")
                .key("n")
                .invoke(redis)
                .unwrap();
            assert_eq!((raised, doubled, redis.get("absent").unwrap()), (42, 84, None));
            assert_eq!(
                redis.scan::<String>().unwrap().map(Result::unwrap).collect::<Vec<_>>(),
                ["n"]
            );
        }
    }

    #[test]
    fn every_mode_of_redis_cli_works() {
        let cluster = Cluster::start();
        let cli = |mode: &str, input: &[u8]| {
            String::from_utf8(output_of(aimed("redis-cli", &cluster, 1).arg(mode), input)).unwrap()
        };
        let writes: Vec<_> = (1..=500)
            .flat_map(|key| encode(&["SET", &format!("key{key}"), &"v".repeat(10 * key)]))
            .collect();
        assert!(cli("--pipe", &writes).ends_with("errors: 0, replies: 500\n"));
        assert_eq!(cli("--scan", b"").lines().count(), 500);
        assert!(cli("--bigkeys", b"").contains("Biggest string found '\"key500\"' has 5000 bytes"));
        assert!(cli("--memkeys", b"").contains("500 strings with 1"));
        assert_eq!(
            cli("--latency", b"")
                .split_whitespace()
                .filter(|figure| figure.parse::<f64>().is_ok())
                .count(),
            4
        );

        let program = format!("timeout --foreground 120 redis-cli -h {} -p 16302", cluster.host);
        let terminal = Terminal::run(&format!("{program}; {program} --stat"));
        for (keys, shown) in [
            (&[][..], "16302>"),
            (&["SETRANGE "], "key offset value"),
            (&["key1 0 typed", "Enter"], "(integer) 10"),
            (&["help getdel", "Enter"], "Gives a value and deletes its key."),
            (&["quit", "Enter"], "\n500    "),
        ] {
            terminal.press(keys);
            terminal.await_text(shown);
        }
        terminal.press(&["C-c"]);
        assert_eq!(cluster.client(3).run("GET key1"), bulk("typedvvvvv"));
    }

    #[test]
    fn the_prometheus_exporter_scrapes_a_node() {
        let cluster = Cluster::start();
        assert_eq!(
            cluster.client(1).pipeline([&["SETEX", "k", "100", "v"][..], &["EXISTS", "k"]])[1],
            Reply::Integer(1)
        );
        let (target, address) =
            (format!("redis://{}", cluster.address(1)), format!("{}:19121", cluster.host));
        let _exporter = Process::spawn(Command::new("prometheus-redis-exporter").args([
            "-redis.addr",
            &target,
            "-web.listen-address",
            &address,
        ]));
        let (mut stream, mut page) = (
            eventually("it listens", || std::net::TcpStream::connect(&address).ok()),
            String::new(),
        );
        write!(stream, "GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_string(&mut page).unwrap();
        for line in [
            "redis_up 1",
            "redis_exporter_last_scrape_error{err=\"\"} 0",
            "redis_db_keys_expiring{db=\"db0\"} 1",
            "redis_keyspace_hits_total 1",
            "redis_commands_total{cmd=\"setex\"} 1",
        ] {
            assert!(page.lines().any(|found| found == line), "no {line} in {page}");
        }
    }
}
