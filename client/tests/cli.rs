//! `locokv-cli` against servers that say what they are told to.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::Command;
use std::thread::JoinHandle;

const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";

/// A server that answers one command with `reply` and hangs up. It tells whether it got the command.
fn server(reply: &'static str) -> (String, JoinHandle<bool>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let serve = move || {
        let (mut stream, mut request) = (listener.accept().unwrap().0, [0; 64]);
        let mut len = stream.read(&mut request).unwrap();
        if request[..len] == *PING {
            stream.write_all(b"+PONG\r\n").unwrap();
            len = stream.read(&mut request).unwrap();
        }
        len > 0 && stream.write_all(reply.as_bytes()).is_ok()
    };
    (address, std::thread::spawn(serve))
}

/// The exit status, output and error output of `NAME k`, and how many of the servers it was sent to.
fn answered_by(name: &str, replies: &[&'static str]) -> (i32, String, String, usize) {
    let (addresses, servers): (Vec<_>, Vec<_>) = replies.iter().copied().map(server).unzip();
    let output = Command::new(env!("CARGO_BIN_EXE_locokv-cli"))
        .args(["--nodes", &addresses.join(","), name, "k"])
        .output()
        .unwrap();
    // Ends those that are still waiting.
    addresses.iter().for_each(|address| drop(std::net::TcpStream::connect(address)));
    let asked = servers.into_iter().map(|server| usize::from(server.join().unwrap())).sum();
    let [printed, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    (output.status.code().unwrap(), printed, stderr, asked)
}

#[test]
fn the_exit_status_tells_a_value_from_a_refusal_or_a_lost_reply() {
    assert_eq!(answered_by("GET", &["$2\r\nhi\r\n"]), (0, "hi\n".into(), String::new(), 1));
    assert_eq!(
        answered_by("GET", &["-ERR no\r\n"]),
        (1, String::new(), "(error) ERR no\n".into(), 1)
    );
    let (status, _, stderr, _) = answered_by("GET", &["$2\r\nh"]);
    assert!(status == 1 && stderr.contains("may or may not have run"));
}

#[test]
fn status_fits_80_columns_and_loses_nothing() {
    let long = format!("{}.example", ["locokv-headless.production"; 4].join("."));
    for host in ["127.0.0.1", "[2001:db8:1234:5678:9abc:def0:1234:5678]", &long] {
        let node = |id| {
            format!(
                "node{id}:address={host}:710{id},state=joining,primaries=1024,backups=1024,\
                 arena_used_bytes=1,arena_bytes=1073217536,clients=65536,ops_per_sec=12345678\n"
            )
        };
        let info = format!(
            "cluster_name:{}\nfabric:verbs\nepoch:12345\nkeys:123456789012\n{}",
            "\u{751f}\u{4ea7}".repeat(15),
            (1..=5).map(node).collect::<String>()
        );
        let (address, _server) = server(format!("${}\r\n{info}\r\n", info.len()).leak());
        let output = Command::new(env!("CARGO_BIN_EXE_locokv-cli"))
            .args(["--nodes", &address, "status"])
            .output();
        let shown = String::from_utf8(output.unwrap().stdout).unwrap();
        assert!(shown.lines().all(|line| console::measure_text_width(line) <= 80), "{shown}");
        let is_whole = |line: &&str| line.contains("joining") && line.ends_with("1023.50 MiB");
        assert_eq!(shown.lines().filter(is_whole).count(), 5, "{shown}");
        let joined: String = shown.split_whitespace().collect();
        assert!((1..=5).all(|id| joined.contains(&format!("{id}{host}:710{id}"))), "{shown}");
    }
}

#[test]
fn only_what_has_changed_nothing_goes_to_the_next_node() {
    for (name, first, expected) in [
        ("GET", "", (0, 2)),
        ("INCR", "-CLUSTERDOWN no majority\r\n", (0, 2)),
        ("INCR", "", (3, 1)),
        ("INCR", "-INDOUBT lost\r\n", (3, 1)),
        ("INCR", "-OOM full\r\n", (1, 1)),
        ("EVAL", "-CLUSTERDOWN says a script\r\n", (1, 1)),
    ] {
        let (status, _, _, asked) = answered_by(name, &[first, ":1\r\n"]);
        assert_eq!((status, asked), expected, "{name} answered by {first:?}");
    }
}
