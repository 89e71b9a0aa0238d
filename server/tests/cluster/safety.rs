//! Passwords, TLS, and limits on what one client may do.

mod host_only {
    use std::net::Ipv4Addr;

    use crate::client::{Client, Reply, bulk, encode, error, ok};
    use crate::harness::*;

    /// One node with these settings, and the plan that gives its address.
    fn lone_node(settings: &str) -> (Cluster, Process) {
        let cluster = Cluster::plan();
        let node = cluster.spawn(&format!(
            "[node]\nresp = '{}'\nthreads = 1\nmemory = '32MiB'\n{settings}",
            cluster.address(1)
        ));
        node.await_log("is serving");
        (cluster, node)
    }

    fn protocol_error(mut client: Client, request: &[u8]) -> String {
        client.send(request);
        client.rest().strip_prefix("-ERR Protocol error: ").unwrap().trim_end().into()
    }

    #[test]
    fn nothing_runs_before_the_password_and_nothing_shows_it() {
        let (cluster, node) = lone_node("password = 'hunter2'\n[limits]\nslowlog_us = 0");
        let mut client = cluster.client(1);
        for line in
            ["GET k", "SET k v", "PING", "INFO", "MULTI", "EVAL return 0", "SHUTDOWN", "HELLO 3"]
        {
            assert_eq!(client.run(line).code(), Some("NOAUTH"), "{line}");
        }
        for line in ["AUTH hunter", "AUTH other hunter2", "HELLO 3 AUTH default hunter22"] {
            assert_eq!(client.run(line).code(), Some("WRONGPASS"), "{line}");
        }
        let long = "v".repeat(100_000);
        assert_eq!(
            client.tell(&format!("AUTH hunter2; SET k {long}; RESET; GET k")),
            "+OK; +OK; +RESET; -NOAUTH Authentication required."
        );
        let shown = client.tell("HELLO 3 AUTH default hunter2; INFO everything; CONFIG GET *; SLOWLOG GET -1; CLIENT LIST");
        assert!(
            shown.contains("redacted")
                && !shown.contains("hunter")
                && !node.log().contains("hunter")
        );
        assert_eq!(
            protocol_error(cluster.client(1), b"*11\r\n"),
            "unauthenticated multibulk length"
        );
        assert_eq!(
            protocol_error(cluster.client(1), b"*2\r\n$16385\r\n"),
            "unauthenticated bulk length"
        );
    }

    #[test]
    fn redis_cli_speaks_tls_and_plain_text_gets_nothing_done() {
        let (directory, host) = (tempfile::tempdir().unwrap(), Cluster::plan().host);
        let (certificate, key) = certify(directory.path(), &host);
        let (cluster, _node) =
            lone_node(&format!("[tls]\ncertificate = {certificate:?}\nkey = {key:?}"));
        let cli = |arguments: &[&str], input: &[u8]| {
            output_of(
                aimed("redis-cli", &cluster, 1)
                    .args(["--tls", "--cacert"])
                    .arg(&certificate)
                    .args(arguments),
                input,
            )
        };
        let _silent = cluster.client(1);
        assert_eq!(cli(&["-x", "SET", "k"], &vec![b'v'; 5 << 20]), b"OK\n");
        assert_eq!(cluster.client(1).try_run("DEL k"), None);
        assert_eq!(cli(&["GET", "k"], b"").len(), (5 << 20) + 1);
    }

    #[test]
    fn each_limit_refuses_what_is_past_it() {
        let (cluster, _node) = lone_node(
            "[limits]\nkey = 4\nvalue = '64KiB'\narguments = 10\nrequest = '100KiB'\ntransaction = '64KiB'",
        );
        let (mut client, long) = (cluster.client(1), "v".repeat(60_000));
        assert_eq!(
            client.tell("SET four v; SET fives v; MGET four fives"),
            "+OK; -ERR key is longer than 4 bytes (limits.key); -ERR key is longer than 4 bytes (limits.key)"
        );
        assert!(cluster.client(1).run("WATCH four fives").text().ends_with("(limits.key)"));
        assert_eq!(
            client.tell(&format!("APPEND k {long}; APPEND k {long}")),
            ":60000; -ERR string exceeds maximum allowed size (proto-max-bulk-len): 65536 bytes (limits.value)"
        );
        assert_eq!(
            client.tell(&format!("MULTI; SET a {long}; SET b {long}; EXEC; EXISTS a b")),
            "+OK; +QUEUED; -ERR the transaction is larger than 65536 bytes (limits.transaction); -EXECABORT Transaction discarded because of previous errors.; :0"
        );
        assert_eq!(
            protocol_error(cluster.client(1), b"*11\r\n"),
            "invalid multibulk length: a request has more than 10 arguments (limits.arguments)"
        );
        assert_eq!(
            protocol_error(cluster.client(1), &encode(&["MSET", "a", &long, "b", &long])),
            "too big request: input that has not run has more than 102400 bytes (limits.request)"
        );
    }

    #[test]
    fn a_connection_past_the_limit_is_told_so_and_may_come_back() {
        let (cluster, _node) = lone_node("[limits]\nconnections = 2");
        let (mut first, second) = (cluster.client(1), cluster.client(1));
        assert_eq!(cluster.client(1).run("PING"), error("ERR max number of clients reached"));
        assert_eq!(first.info("rejected_connections"), 1);
        drop(second);
        eventually("there is room", || (cluster.client(1).run("SET k v") == ok()).then_some(()));
    }

    #[test]
    fn a_client_that_stops_reading_is_paused_and_then_closed_while_others_go_on() {
        let (cluster, _node) = lone_node("[limits]\noutput = '64KiB'\nrequest = '64KiB'");
        let (mut deaf, mut other) = (cluster.client(1), cluster.client(1));
        other.set("k", &[b'v'; 50_000]);
        deaf.send(&b"GET k\r\nINCR n\r\n".repeat(2000));
        let unsent = |client: &mut Client| {
            let line = client.run("CLIENT LIST ID 1").text();
            line.split(' ')
                .find_map(|field| field.strip_prefix("omem=")?.parse::<usize>().ok())
                .unwrap()
        };
        assert!(
            eventually("it is paused", || Some(unsent(&mut other))
                .filter(|&bytes| bytes >= 64 << 10))
                < 2 << 20
        );
        assert!(other.run("INCR n").integer() < 2000);
        deaf.send(&b"GET k\r\n".repeat(300_000));
        assert!(deaf.rest().ends_with("65536 bytes (limits.request)\r\n"));
    }

    #[test]
    fn the_kernel_probes_a_silent_client_unless_that_is_turned_off() {
        for (settings, expected) in
            [("", 300), ("keepalive_seconds = 9000", 9000), ("keepalive_seconds = 0", 0)]
        {
            let (cluster, _node) = lone_node(&format!("[limits]\n{settings}"));
            let mut client = cluster.client(1);
            assert_eq!(
                client.run("CONFIG GET tcp-keepalive").parts()[1],
                bulk(expected.to_string())
            );
            let host = u32::from_ne_bytes(cluster.host.parse::<Ipv4Addr>().unwrap().octets());
            let local = format!("{host:08X}:{:04X}", 16301);
            // Timer 1 runs until the reply is acknowledged, and timer 2 is keepalive's.
            let (timer, ticks) = eventually("the reply is acknowledged", || {
                let sockets = std::fs::read_to_string("/proc/net/tcp").unwrap();
                let mut rows =
                    sockets.lines().map(|row| row.split_whitespace().collect::<Vec<_>>());
                let row = rows.find(|row| row[1] == local && row[3] == "01")?;
                let (timer, ticks) = row[5].split_once(':').filter(|&(timer, _)| timer != "01")?;
                Some((timer.to_owned(), u64::from_str_radix(ticks, 16).unwrap()))
            });
            assert_eq!(timer, if expected == 0 { "00" } else { "02" });
            assert!((expected / 2..=expected).contains(&(ticks / 100)), "{ticks}");
        }
    }

    #[test]
    fn a_client_that_is_idle_or_reads_nothing_is_closed_but_not_one_that_waits_for_a_reply() {
        let (cluster, _node) = lone_node("[limits]\nidle_seconds = 2\ntimeout_ms = 3000");
        let (idle, mut deaf, mut waiting) =
            (cluster.client(1), cluster.client(1), cluster.client(1));
        waiting.send(b"CONFIG GET timeout\r\nWAIT 1 0\r\n");
        deaf.send(&[&b"SETRANGE k 1000000 v\r\n"[..], &b"GET k\r\n".repeat(100)].concat());
        assert_eq!(waiting.receive().parts()[1], bulk("2"));
        assert_eq!((waiting.receive(), idle.rest()), (Reply::Integer(0), String::new()));
        let is_listed = || !cluster.client(1).run("CLIENT LIST ID 2").text().is_empty();
        eventually("it is closed", || (!is_listed()).then_some(()));
    }

    #[test]
    fn a_length_that_is_only_claimed_costs_no_memory() {
        let (cluster, node) = lone_node("");
        let mapped_kib = || {
            node.of_threads("status")
                .next()
                .unwrap()
                .lines()
                .find_map(|line| {
                    line.strip_prefix("VmSize:")?.trim_end_matches("kB").trim().parse::<u64>().ok()
                })
                .unwrap()
        };
        let claim = |_| {
            let mut client = cluster.client(1);
            client.send(b"PING\r\n*1000000\r\n$60000000\r\nx");
            client.receive();
            client
        };
        let (before, _clients): (_, Vec<_>) = (mapped_kib(), (0..100).map(claim).collect());
        assert!(mapped_kib() < before + (2 << 20));
    }

    #[test]
    fn a_pattern_that_would_backtrack_for_ever_is_answered() {
        let (cluster, _node) = lone_node("");
        let mut client = cluster.client(1);
        client.set(&"a".repeat(1000), b"v");
        assert_eq!(client.run(&format!("KEYS {}b", "a*".repeat(200))), Reply::Array(Vec::new()));
    }

    #[test]
    fn a_node_outlives_its_terminal() {
        let (cluster, node) = lone_node("");
        node.signal(rustix::process::Signal::HUP);
        assert_eq!(cluster.client(1).run("SET k v"), ok());
    }

    #[test]
    fn a_browser_that_is_sent_here_is_hung_up_on() {
        let (cluster, _node) = lone_node("");
        let mut browser = cluster.client(1);
        browser.send(b"POST / HTTP/1.1\r\nHost: here\r\n\r\nSET k v\r\n");
        assert_eq!((browser.rest(), cluster.client(1).run("GET k")), (String::new(), Reply::Nil));
    }
}
