//! Every type through `locokv-cli export` and `import`, and through the client's typed calls.

mod host_only {
    use std::io::Write;
    use std::process::Stdio;

    use locokv_client::{Options, StreamEntry};

    use crate::client::{Client, Reply, bulk};
    use crate::harness::*;

    const UNFINISHED: &str = "locokv-cli:unfinished";
    const EXISTS: &str = "the key exists; --replace overwrites it";
    const LARGE: usize = 10_000;
    const SMALL_KEYS: &str = "SET string v; PFADD counter a b; GEOADD places 13.4 52.5 berlin; \
        HSET hash a 1 b 2; PEXPIREAT hash 4102444800123; RPUSH list a b a; SADD set 1 x; \
        ZADD zset inf a -inf b 0.1 c 5e-324 d 1.7976931348623157e308 e; \
        XADD plain 1-1 f v f w; XADD plain 18446744073709551615-18446744073709551615 f v; \
        XADD emptied 5-0 f v; XDEL emptied 5-0; XGROUP CREATE unused g $ MKSTREAM; \
        XGROUP CREATE bare g $ MKSTREAM; XGROUP DESTROY bare g; \
        XADD trimmed 1-0 f v; XADD trimmed 2-0 f v; XGROUP CREATE trimmed g 0; \
        XREADGROUP GROUP g c STREAMS trimmed >; XTRIM trimmed MAXLEN 1; \
        XADD jobs 1-0 f v; XADD jobs 2-0 f v; XADD jobs 3-0 f v; XADD jobs 4-0 f v; \
        XGROUP CREATE jobs g 0; XGROUP CREATE jobs late 9-0; XGROUP CREATECONSUMER jobs g idle; \
        XREADGROUP GROUP g c COUNT 3 STREAMS jobs >; XCLAIM jobs g d 0 3-0 RETRYCOUNT 7; \
        XDEL jobs 2-0 4-0";

    fn cluster() -> Cluster {
        Cluster::plan().with_memory("128MiB").launch()
    }

    /// The exit status and the report.
    fn import(cluster: &Cluster, arguments: &[&str], input: &str) -> (i32, String) {
        let mut command = aimed(program("locokv-cli"), cluster, 2);
        let (status, _, report) =
            outcome_of(command.arg("import").args(arguments), input.as_bytes());
        (status, report)
    }

    fn export(cluster: &Cluster) -> (i32, String, String) {
        outcome_of(aimed(program("locokv-cli"), cluster, 3).arg("export"), b"")
    }

    fn run_all(client: &mut Client, lines: impl IntoIterator<Item = String>) {
        let commands: Vec<Vec<String>> =
            lines.into_iter().map(|line| line.split(' ').map(String::from).collect()).collect();
        for chunk in commands.chunks(1000) {
            for reply in client.pipeline(chunk.to_vec()) {
                assert_eq!(reply.code(), None, "{reply:?}");
            }
        }
    }

    /// Makes 18 keys.
    fn fill(client: &mut Client) {
        run_all(client, SMALL_KEYS.split("; ").map(String::from));
        let elements = (1..=LARGE).flat_map(|n| {
            [
                format!("HSET large:hash f{n} {n}"),
                format!("RPUSH large:list {n}"),
                format!("SADD large:set m{n}"),
                format!("ZADD large:zset {n}.1 m{n}"),
                format!("XADD large:stream {n}-0 f {n}"),
            ]
        });
        run_all(client, elements);
        let rest = "PEXPIREAT large:list 4102444800123; \
            XGROUP CREATE large:stream g 0; XGROUP CREATE large:stream h 4000-0; \
            XREADGROUP GROUP g c COUNT 6000 STREAMS large:stream >; \
            XREADGROUP GROUP h c COUNT 3000 STREAMS large:stream >; XTRIM large:stream MINID 2500";
        run_all(client, rest.split("; ").map(String::from));
        run_all(client, (3000..8000).step_by(7).map(|n| format!("XDEL large:stream {n}-0")));
        client.call(&[&b"HSET"[..], b"hash", b"\xff\n", b""]);
    }

    fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
        items.sort();
        items
    }

    /// A map's fields, without those that depend on the time or on the layout in memory.
    fn lasting(map: Reply) -> Vec<Reply> {
        let fleeting = ["idle", "radix-tree-keys", "radix-tree-nodes"].map(bulk);
        let parts = map.parts();
        parts.chunks(2).filter(|pair| !fleeting.contains(&pair[0])).flatten().cloned().collect()
    }

    fn stream_contents(client: &mut Client, key: &str) -> Vec<Reply> {
        let mut contents = lasting(client.run(&format!("XINFO STREAM {key}")));
        contents.push(client.run(&format!("XRANGE {key} - +")));
        for group in client.run(&format!("XINFO GROUPS {key}")).parts() {
            let fields = group.parts();
            let name = fields[1].text();
            contents.extend(fields);
            let consumers = client.run(&format!("XINFO CONSUMERS {key} {name}")).parts();
            contents.extend(consumers.into_iter().flat_map(lasting));
            for row in client.run(&format!("XPENDING {key} {name} - + {LARGE}")).parts() {
                let mut row = row.parts();
                row.remove(2);
                contents.extend(row);
            }
        }
        contents
    }

    /// Each key of the database, with its expiry and all that commands show of its value.
    fn contents(client: &mut Client) -> Vec<(String, Reply, Vec<Reply>)> {
        let mut all = Vec::new();
        for key in sorted(client.run("KEYS *").parts()).iter().map(Reply::text) {
            let Reply::Status(kind) = client.run(&format!("TYPE {key}")) else { panic!("no type") };
            let value = match &*kind {
                "string" => vec![client.run(&format!("GET {key}"))],
                "hash" => {
                    let parts = client.run(&format!("HGETALL {key}")).parts();
                    sorted(parts.chunks(2).map(|pair| Reply::Array(pair.to_vec())).collect())
                }
                "list" => client.run(&format!("LRANGE {key} 0 -1")).parts(),
                "set" => sorted(client.run(&format!("SMEMBERS {key}")).parts()),
                "zset" => client.run(&format!("ZRANGE {key} 0 -1 WITHSCORES")).parts(),
                _ => stream_contents(client, &key),
            };
            let expiry = client.run(&format!("PEXPIRETIME {key}"));
            all.push((key, expiry, value));
        }
        all
    }

    fn assert_holds(client: &mut Client, expected: &[(String, Reply, Vec<Reply>)]) {
        let found = contents(client);
        assert_eq!(found.len(), expected.len());
        for (found, expected) in found.iter().zip(expected) {
            assert!(found == expected, "{} differs", expected.0);
        }
    }

    /// The lines of an export of one list, which has 1,000 elements for each piece.
    fn list_file(pieces: usize) -> Vec<String> {
        let elements = ["\"e\""; 1000].join(",");
        let mut lines = vec!["{\"locokv_export\":2}\n".to_string()];
        lines.extend((0..pieces).map(|piece| {
            let place = format!("\"piece\":{piece},\"more\":{}", piece + 1 < pieces);
            format!("{{\"db\":0,\"key\":\"l\",\"list\":[{elements}],{place}}}\n")
        }));
        lines.push("{\"exported_keys\":1}\n".into());
        lines
    }

    #[test]
    fn every_type_comes_from_redis_and_back_from_an_export() {
        let cluster = cluster();
        let (_redis, address) = cluster.start_redis(&[]);
        let (mut redis, mut client) = (Client::connect(&address).unwrap(), cluster.client(1));
        fill(&mut redis);
        let (expected, done) = (contents(&mut redis), (0, "imported 18 keys\n".to_string()));
        assert_eq!(import(&cluster, &["--from", &format!("redis://{address}")], ""), done);
        assert_holds(&mut client, &expected);

        let (status, file, report) = export(&cluster);
        assert_eq!((status, &*report), (0, "exported 18 keys\n"));
        assert!(file.lines().all(|line| line.len() < 1 << 20) && file.contains("\"piece\":1"));
        client.run("FLUSHALL");
        assert_eq!(import(&cluster, &[], &file), done);
        assert_holds(&mut client, &expected);

        let skipped = format!("imported 0 keys\nskipped 18 keys: {EXISTS}\n");
        assert_eq!(import(&cluster, &[], &file), (0, skipped));
        assert_holds(&mut client, &expected);

        client.tell("RPUSH list x; RPUSH large:list x; SET large:set x; EXPIRE zset 1000");
        assert_eq!(import(&cluster, &["--replace"], &file), done);
        assert_holds(&mut client, &expected);
    }

    /// `tests/formats/exports` has a file of each format that has been released.
    #[test]
    fn a_file_of_each_format_imports_whole() {
        let cluster = cluster();
        let mut client = cluster.client(1);
        for (file, report) in [
            (include_str!("../formats/exports/1.jsonl"), "imported 2 keys\n"),
            (
                include_str!("../formats/exports/2.jsonl"),
                "imported 8 keys\nskipped 1 key: deleted or expired meanwhile\n",
            ),
        ] {
            client.run("FLUSHALL");
            assert_eq!(import(&cluster, &[], file), (0, report.into()));
            assert_eq!(
                client.tell("GET greeting; SELECT 1; GET bytes; PEXPIRETIME bytes; SELECT 0"),
                r#""hello"; +OK; "\xff"; :4102444800123; +OK"#
            );
        }
        for (command, reply) in [
            ("DBSIZE", ":7"),
            ("HGETALL hash; PEXPIRETIME hash", r#"["field", "\xff"]; :4102444800123"#),
            ("LRANGE list 0 -1; SMEMBERS set", r#"["a", "b", "a"]; ["a"]"#),
            ("ZMSCORE zset low tenth high", r#"["-inf", "0.10000000000000001", "inf"]"#),
            ("XRANGE stream - +", r#"[["2-0", ["f", "v"]]]"#),
            ("XGROUP CREATECONSUMER stream g idle; XADD stream 3-* f v", r#":0; "3-1""#),
            ("XLEN empty; XADD empty 7-* f v", r#":0; "7-1""#),
        ] {
            assert_eq!(client.tell(command), reply);
        }
        let pending = r#"[["1-0", "busy", :1700000000000, :3]]"#;
        assert!(client.tell("XINFO STREAM stream FULL").contains(pending));
        let file = export(&cluster).1;
        let exported_ms = file.split("\"delivered_at_ms\":").nth(1).unwrap()[..13].parse::<u64>();
        assert!(exported_ms.unwrap().abs_diff(1_700_000_000_000) < 5000, "{file}");
    }

    #[test]
    fn a_file_that_ends_within_a_key_leaves_none_of_it() {
        let cluster = cluster();
        let (status, report) = import(&cluster, &[], &list_file(5)[..4].concat());
        assert!(status == 1 && report.contains("the file is cut short"), "{report}");
        assert!(report.contains("skipped 1 key: the import ended within the key"), "{report}");
        assert_eq!(cluster.client(1).tell("DBSIZE"), ":0");
    }

    #[test]
    fn a_key_that_comes_twice_is_not_doubled() {
        let cluster = cluster();
        let line = "{\"db\":0,\"key\":\"l\",\"list\":[\"a\"]}\n";
        let file = format!("{{\"locokv_export\":2}}\n{line}{line}{{\"exported_keys\":2}}\n");
        let report = format!("imported 1 key\nskipped 1 key: {EXISTS}\n");
        assert_eq!(import(&cluster, &[], &file), (0, report));
        assert_eq!(import(&cluster, &["--replace"], &file), (0, "imported 2 keys\n".into()));
        assert_eq!(cluster.client(1).tell("LLEN l"), ":1");
    }

    /// Starts an import of `lines`, and waits until it has written some and wants more input.
    fn start_import(cluster: &Cluster, lines: &[String]) -> std::process::Child {
        let mut command = aimed(program("locokv-cli"), cluster, 2);
        let mut child =
            command.arg("import").stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdin.as_mut().unwrap().write_all(lines.concat().as_bytes()).unwrap();
        let mut client = cluster.client(1);
        eventually("a piece is written", || (client.run("LLEN l").integer() > 0).then_some(()));
        child
    }

    #[test]
    fn the_key_that_a_killed_import_was_writing_is_named_and_written_again() {
        let (cluster, lines) = (cluster(), list_file(150));
        let mut child = start_import(&cluster, &lines[..140]);
        child.kill().and_then(|()| child.wait()).unwrap();
        let mut client = cluster.client(1);
        assert_eq!(client.tell(&format!("SMEMBERS {UNFINISHED}")), r#"["l"]"#);

        let (status, _, report) = export(&cluster);
        let expected = "exported 0 keys\nskipped 1 key: half written by an import\n";
        assert_eq!((status, &*report), (1, expected));
        let report = import(&cluster, &[], include_str!("../formats/exports/1.jsonl")).1;
        assert!(report.contains("warning: \"l\" in database 0 is half written"), "{report}");

        assert_eq!(import(&cluster, &[], &lines.concat()), (0, "imported 1 key\n".into()));
        assert_eq!(client.tell(&format!("LLEN l; EXISTS {UNFINISHED}")), ":150000; :0");
    }

    #[test]
    fn a_key_that_is_deleted_between_two_pieces_is_not_left_with_the_rest() {
        let (cluster, lines) = (cluster(), list_file(150));
        let mut child = start_import(&cluster, &lines[..140]);
        let mut client = cluster.client(1);
        client.run("DEL l");
        child.stdin.take().unwrap().write_all(lines[140..].concat().as_bytes()).unwrap();
        let output = child.wait_with_output().unwrap();
        let report = String::from_utf8(output.stderr).unwrap();
        assert!(report.contains("skipped 1 key: another client changed the key"), "{report}");
        assert_eq!((output.status.code(), &*client.tell("DBSIZE")), (Some(1), ":0"));
    }

    #[tokio::test]
    async fn the_typed_calls_of_each_collection_work() -> Result<(), locokv_client::Error> {
        let cluster = cluster();
        let mut client =
            locokv_client::Client::connect([cluster.address(1)], Options::default()).await?;

        assert_eq!(client.hash_set("h", &[("a", "1"), ("b", "2")]).await?, 2);
        assert_eq!(client.hash_increment("h", "a", 41).await?, 42);
        assert_eq!(client.hash_remove("h", &["b", "absent"]).await?, 1);
        assert_eq!(client.hash_get::<i64>("h", "b").await?, None);
        assert_eq!(client.hash_get_all::<String, i64>("h").await?, [("a".to_string(), 42)]);

        assert_eq!(client.list_push_back("l", &["3", "4"]).await?, 2);
        assert_eq!(client.list_push_front("l", &["2", "1"]).await?, 4);
        assert_eq!(client.list_pop_front::<i64>("l").await?, Some(1));
        assert_eq!(client.list_pop_back::<i64>("l").await?, Some(4));
        assert_eq!(client.list_range::<i64>("l", 0, -1).await?, [2, 3]);

        assert_eq!(client.set_add("s", &["a", "b", "a"]).await?, 2);
        assert_eq!(client.set_remove("s", &["a"]).await?, 1);
        assert!(client.set_contains("s", "b").await?);
        assert_eq!(client.set_members::<String>("s").await?, ["b"]);

        let members = [("a", 0.1), ("b", f64::INFINITY), ("c", 5e-324)];
        assert_eq!(client.sorted_set_add("z", &members).await?, 3);
        assert_eq!(client.sorted_set_increment("z", "a", 0.2).await?, 0.1 + 0.2);
        assert_eq!(client.sorted_set_score("z", "c").await?, Some(5e-324));
        assert_eq!(client.sorted_set_remove("z", &["c"]).await?, 1);
        let last = client.sorted_set_range::<String>("z", -1, -1).await?;
        assert_eq!(last, [("b".to_string(), f64::INFINITY)]);

        assert!(client.stream_create_group("x", "g", "$").await?);
        assert!(!client.stream_create_group("x", "g", "0").await?);
        let id = client.stream_add("x", &[("f", "7")]).await?;
        let all: Vec<StreamEntry<String, i64>> = client.stream_range("x", "-", "+", 9).await?;
        assert_eq!((&all[0].id, &all[0].fields), (&id, &vec![("f".to_string(), 7)]));
        for (count, expected) in [(0, &all[..0]), (9, &all[..]), (9, &all[..0])] {
            assert_eq!(
                client.stream_read_group::<String, i64>("x", "g", "c", count).await?,
                expected
            );
        }
        assert_eq!(client.stream_acknowledge("x", "g", &[id]).await?, 1);
        Ok(())
    }
}
