//! `locokv-cli` on a real cluster.

mod host_only {
    use std::process::Command;

    use serde_json::{Value, json};

    use crate::client::{Reply, bulk, ok};
    use crate::harness::*;
    use crate::terminal::Terminal;

    fn cli(
        cluster: &Cluster,
        node: usize,
        arguments: &[&str],
        input: &[u8],
    ) -> (i32, String, String) {
        outcome_of(aimed(program("locokv-cli"), cluster, node).args(arguments), input)
    }

    fn line_for(cluster: &Cluster) -> String {
        format!(
            "{:?} --nodes {}",
            program("locokv-cli"),
            [1, 2, 3].map(|node| cluster.address(node)).join(",")
        )
    }

    #[test]
    fn commands_come_from_arguments_or_lines_and_print_in_each_style() {
        let cluster = Cluster::start();
        let printed = |arguments: &[&str], input: &[u8]| {
            let (status, output, stderr) = cli(&cluster, 1, arguments, input);
            assert_eq!((status, &*stderr), (0, ""));
            output
        };
        assert_eq!(printed(&["-x", "SET", "k"], b"\x1b\xff"), "OK\n");
        assert_eq!(printed(&["--no-raw", "GET", "k"], b""), "\"\\x1b\\xff\"\n");
        assert_eq!(
            printed(&["--json", "MGET", "k", "absent"], b""),
            "[{\"base64\":\"G/8=\"},null]\n"
        );
        assert_eq!(printed(&["-n", "2", "-r", "3", "INCRBY", "n", "-1"], b""), "-1\n-2\n-3\n");
        assert_eq!(
            printed(&[], b"SELECT 2\r\n\nSET 'a b' \"c\\td\"\nMGET n \"a b\""),
            "OK\nOK\n-3\nc\td\n"
        );
        assert_eq!(printed(&["-n", "2", "--scan", "--pattern", "a*"], b""), "a b\n");
        assert!(
            printed(&["help", "getex"], b"")
                .starts_with("GETEX key [EX seconds | PX milliseconds |")
        );
        assert_eq!(
            cli(&cluster, 1, &[], b"INCR k\nEXISTS k\n"),
            (1, "1\n".into(), "(error) ERR value is not an integer or out of range\n".into())
        );
        assert_eq!(cli(&cluster, 1, &["-x", "status"], b"").0, 2);
        assert_eq!(cli(&cluster, 1, &["import", "--from", &cluster.address(2)], b"").0, 2);
    }

    #[test]
    fn the_prompt_completes_helps_remembers_and_outlives_its_node() {
        let mut cluster = Cluster::start();
        let terminal = Terminal::run(&format!("{0}; echo again; {0}", line_for(&cluster)));
        for (keys, shown) in [
            (&[][..], "16301>"),
            (&["setr", "Tab"], "setrange key offset value"),
            (&[r#" k 0 "\x1b[2J""#, "Enter"], "(integer) 4"),
            (&["get k", "Enter"], r#""\x1b[2J""#),
            (&["help client setn", "Tab", "Enter"], "Names this connection."),
            (&["AUTH sesame", "Enter"], "(error) ERR AUTH"),
            (&["select 3", "Enter"], "16301[3]>"),
            (&["multi", "Enter"], "16301[3](TX)>"),
        ] {
            terminal.press(keys);
            terminal.await_text(shown);
        }
        cluster.kill(1);
        for (keys, shown) in [
            (&["incr lost", "Enter"][..], "its transaction with it"),
            (&["discard", "Enter"], "16302[3]>"),
            (&["incrby n 42", "Enter"], "(integer) 42"),
            (&["C-d"], "again\n127."),
            (&["Up", "Enter"], "16302> incrby n 42\n(integer) 42"),
            (&["quit", "Enter"], "ended with 0"),
        ] {
            terminal.press(keys);
            terminal.await_text(shown);
        }
        assert_eq!(cluster.client(2).tell("SELECT 3; EXISTS lost; STRLEN n"), "+OK; :0; :2");
        assert!(!terminal.read_file(".locokv_history").contains("sesame"));
    }

    #[test]
    fn status_and_top_follow_the_cluster_through_a_death() {
        let mut cluster = Cluster::start();
        let status = |cluster: &Cluster| {
            let (code, output, _) = cli(cluster, 2, &["status", "--json"], b"");
            (code, serde_json::from_str::<Value>(&output).unwrap())
        };
        let (code, shown) = status(&cluster);
        assert_eq!(
            (code, &shown["copies"], &shown["nodes"][2]["arena_bytes"]),
            (0, &json!(2), &json!(32 << 20))
        );

        let terminal = Terminal::run(&format!("echo before; {} top -i 0.1", line_for(&cluster)));
        assert!(
            !terminal.await_text("cluster test is healthy, as node 1 sees it").contains("before")
        );
        assert_eq!(cluster.client(3).set("k", &vec![0; 8 << 20]), ok());
        terminal.await_text("keys 1,");
        terminal.await_text("###.......  25%");
        cluster.kill(1);
        terminal.await_text("DEGRADED, as node 2 sees it");
        terminal.await_text("! node 1 is silent");
        terminal.press(&["q"]);
        assert!(terminal.await_text("ended with 0").starts_with("before\nended"));
        let (code, shown) = status(&cluster);
        assert_eq!((code, &shown["nodes"][0]["state"]), (4, &json!("silent")));
    }

    #[test]
    fn top_shows_whole_addresses_in_80_columns() {
        let cluster = Cluster::start();
        let terminal = Terminal::with_columns(80, &format!("{} top", line_for(&cluster)));
        let screen = terminal.await_text("q quits");
        assert!(screen.contains(&format!("{}:17103\n", cluster.host)), "{screen}");
    }

    #[test]
    fn an_export_imports_whole_and_overwrites_nothing_unasked() {
        let (cluster, directory) = (Cluster::start(), tempfile::tempdir().unwrap());
        let (path, mut client) = (directory.path().join("keys"), cluster.client(1));
        let path = path.to_str().unwrap();
        client.pipeline((0..2500).map(|key| ["SET".into(), format!("key{key}"), key.to_string()]));
        client.run("SELECT 5");
        client.call(&[&b"SET"[..], b"\xff\n", &[0x9b; 70_000], b"PXAT", b"4102444800123"]);
        assert_eq!(
            cli(&cluster, 2, &["export", path], b""),
            (0, String::new(), "exported 2,501 keys\n".into())
        );
        assert!(cli(&cluster, 2, &["export", path], b"").2.contains("File exists"));
        assert_eq!(
            std::os::unix::fs::MetadataExt::mode(&std::fs::metadata(path).unwrap()) & 0o77,
            0
        );
        assert_eq!(cli(&cluster, 2, &["import", "--pattern", "k*", path], b"").0, 2);

        assert_eq!(client.tell("FLUSHALL; SELECT 0; SET key7 newer"), "+OK; +OK; +OK");
        let (code, _, report) = cli(&cluster, 3, &["import", path], b"");
        assert_eq!(
            (code, &*report),
            (0, "imported 2,500 keys\nskipped 1 key: the key exists; --replace overwrites it\n")
        );
        assert_eq!(
            [client.run("GET key7"), client.run("GET key2499")],
            [bulk("newer"), bulk("2499")]
        );
        client.run("SELECT 5");
        assert_eq!(client.call(&[&b"GET"[..], b"\xff\n"]), bulk([0x9b; 70_000]));
        assert_eq!(client.call(&[&b"PEXPIRETIME"[..], b"\xff\n"]), Reply::Integer(4102444800123));

        let file = std::fs::read(path).unwrap();
        let (code, _, report) =
            cli(&cluster, 3, &["import", "--replace"], &file[..file.len() - 30]);
        assert_eq!(
            (code, &*report),
            (1, "imported 2,500 keys\nlocokv-cli: the file is cut short, within line 2502\n")
        );
        assert_eq!(cluster.client(1).run("GET key7"), bulk("7"));
    }

    #[test]
    fn an_import_from_redis_copies_its_keys_and_says_what_it_left() {
        let cluster = Cluster::plan().with_settings("[limits]\nvalue = '64KiB'").launch();
        let (_redis, address) =
            cluster.start_redis(&["--databases", "32", "--requirepass", "p@ss"]);
        let mut redis = crate::client::Client::connect(&address).unwrap();
        redis.tell("AUTH p@ss; SET plain 1; SET timed 2 PXAT 4102444800123; RPUSH list a; HSET hash a b; SETRANGE long 70000 x");
        redis.tell("SELECT 1; SET other 3; SELECT 20; SET beyond 4");
        let (code, _, report) =
            cli(&cluster, 1, &["import", "--from", &format!("redis://:p%40ss@{address}")], b"");
        let expected = [
            "imported 5 keys",
            "skipped 1 key: database 20: ERR DB index is out of range",
            "skipped 1 key: longer than limits.value",
        ];
        assert_eq!((code, report.lines().collect::<Vec<_>>()), (1, expected.into()));
        assert_eq!(
            cluster.client(2).tell("PEXPIRETIME timed; DBSIZE; SELECT 1; DBSIZE"),
            ":4102444800123; :4; +OK; :1"
        );
        let (code, _, report) =
            cli(&cluster, 1, &["import", "--from", &format!("redis://:wrong-word@{address}")], b"");
        assert!(
            code == 1 && report.contains("WRONGPASS") && !report.contains("wrong-word"),
            "{report}"
        );
    }

    #[test]
    fn it_speaks_tls_with_a_password_and_checks_the_certificate() {
        let (directory, plan) = (tempfile::tempdir().unwrap(), Cluster::plan());
        let (certificate, key) = certify(directory.path(), &plan.host);
        let cluster = plan.with_settings(&format!(
            "password = 'sesame'\n[tls]\ncertificate = {certificate:?}\nkey = {key:?}"
        ));
        let nodes = [1, 2, 3].map(|node| cluster.spawn_as(node));
        nodes.iter().for_each(|node| node.await_log("is serving"));
        let trusting = |arguments: &[&str], input: &[u8]| {
            cli(
                &cluster,
                1,
                &[&["--tls", "--cacert", certificate.to_str().unwrap()], arguments].concat(),
                input,
            )
        };
        assert_eq!(trusting(&["-a", "sesame", "-x", "SET", "k"], &vec![b'v'; 3 << 20]).1, "OK\n");
        assert_eq!(trusting(&[], b"AUTH sesame\nSTRLEN k").1, "OK\n3145728\n");
        assert!(trusting(&["PING"], b"").2.contains("NOAUTH"));
        assert!(
            trusting(&["--sni", "other.example", "PING"], b"").2.contains("not valid for name")
        );
        assert!(cli(&cluster, 1, &["PING"], b"").2.contains("turn TLS on"));
        let mut plain = Command::new(program("locokv-ycsb"));
        let refusal = outcome_of(plain.args(["--nodes", &cluster.address(1)]), b"").2;
        assert!(
            refusal.contains(&cluster.address(1)) && refusal.contains("turn TLS on"),
            "{refusal}"
        );

        let load = |more: &[&str]| {
            let mut ycsb = Command::new(program("locokv-ycsb"));
            ycsb.args([
                "--keys",
                "1000",
                "--seconds",
                "1",
                "--connections",
                "2",
                "--nodes",
                &cluster.address(1),
            ]);
            outcome_of(ycsb.args(["--tls", "--cacert"]).arg(&certificate).args(more), b"")
        };
        assert_eq!(load(&["--pass", "sesame"]).0, 0);
        assert_eq!(trusting(&["-a", "sesame", "DBSIZE"], b"").1, "1001\n");
        assert!(load(&[]).2.contains("needs a password"));
        assert!(load(&["--pass", "other"]).2.contains("WRONGPASS"));
    }

    #[test]
    fn each_program_gives_its_version_examples_and_completions() {
        for name in ["locokv-server", "locokv-cli", "locokv-ycsb"] {
            let printed = |arguments: &[&str]| {
                String::from_utf8(output_of(Command::new(program(name)).args(arguments), b""))
                    .unwrap()
            };
            assert_eq!(printed(&["--version"]), format!("{name} {}\n", env!("CARGO_PKG_VERSION")));
            assert!(printed(&["--help"]).contains(&format!("Examples:\n  {name}")));
            output_of(Command::new("bash").arg("-n"), printed(&["completions", "bash"]).as_bytes());
            assert!(printed(&["completions", "zsh"]).starts_with(&format!("#compdef {name}")));
        }
    }
}
