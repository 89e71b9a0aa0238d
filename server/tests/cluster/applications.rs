//! Client libraries and tools, with their default settings. `scripts/install-clients` fetches them.

mod host_only {
    use std::io::{Read, Write};
    use std::path::PathBuf;
    use std::process::Command;

    use redis::TypedCommands;

    use crate::client::{Reply, bulk, encode};
    use crate::harness::*;
    use crate::terminal::Terminal;

    const PROGRAMS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients");

    fn installed(path: &str) -> PathBuf {
        let home = || PathBuf::from(std::env::var_os("HOME").unwrap()).join(".cache");
        std::env::var_os("XDG_CACHE_HOME")
            .map_or_else(home, PathBuf::from)
            .join("locokv/clients")
            .join(path)
    }

    fn assert_passes(program: &mut Command) {
        let cluster = Cluster::start();
        let urls = [1, 2].map(|node| format!("redis://{}", cluster.address(node)));
        assert_eq!(String::from_utf8(output_of(program.args(urls), b"")).unwrap(), "passed\n");
    }

    #[test]
    fn redis_py_its_lock_and_djangos_cache_work() {
        assert_passes(
            Command::new(installed("python/bin/python"))
                .arg(format!("{PROGRAMS}/python_clients.py")),
        );
    }

    #[test]
    fn node_redis_and_ioredis_work() {
        assert_passes(
            Command::new("node")
                .env("NODE_PATH", installed("node_modules"))
                .arg(format!("{PROGRAMS}/node_clients.cjs")),
        );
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
