//! The load generator against servers that answer wrongly or late, and on the store itself.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::{Command, Output};
use std::time::Duration;

/// A server that gives every GET, INCR and command on a data type the same reply, and refuses all else but PING.
fn server_answering(reply: &'static str) -> String {
    server_stalling(reply, Duration::ZERO)
}

/// Likewise, but it takes `stall` over the first GET.
fn server_stalling(reply: &'static str, mut stall: Duration) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten().take(4) {
            for line in
                BufReader::new(stream.try_clone().unwrap()).split(b'\n').map_while(Result::ok)
            {
                let answer = match &line[..] {
                    b"GET\r" | b"INCR\r" | b"HGET\r" | b"SADD\r" | b"SREM\r" | b"ZSCORE\r"
                    | b"ZADD\r" | b"LINDEX\r" | b"XADD\r" | b"GETRANGE\r" => {
                        std::thread::sleep(std::mem::take(&mut stall));
                        reply
                    }
                    b"PING\r" => "+PONG\r\n",
                    b"SET\r" | b"CLUSTER\r" => "-OOM no\r\n",
                    _ => "",
                };
                stream.write_all(answer.as_bytes()).unwrap();
            }
        }
    });
    address
}

fn run(address: &str, more: &[&str]) -> Output {
    let workload = if more.contains(&"--workload") {
        &[][..]
    } else {
        &["--workload", "read", "--keys", "10"]
    };
    let usual = ["--seconds", "1", "--connections", "1", "--json", "--nodes", address];
    Command::new(env!("CARGO_BIN_EXE_locokv-ycsb"))
        .args(workload)
        .args(usual)
        .args(more)
        .output()
        .unwrap()
}

#[test]
fn a_counter_that_does_not_rise_fails_the_run() {
    let output = run(&server_answering(":1\r\n"), &["--workload", "incr"]);
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(report["wrong"].as_u64().unwrap() + 1, report["operations"], "{report}");
    assert!(report["keys"] == 1 && report["distribution"].is_null(), "{report}");
    assert_eq!(output.status.code(), Some(1));
}

#[test]
fn each_kind_of_bad_reply_is_counted_and_fails_the_run() {
    for (reply, field) in [
        ("$16\r\n0123456789abcdef\r\n", "wrong"),
        (":1\r\n", "wrong"),
        ("$-1\r\n", "missing"),
        ("-TRYAGAIN\r\n", "errors"),
    ] {
        let output = run(&server_answering(reply), &["--no-prefill"]);
        let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        assert!(
            report[field].as_u64() > Some(0) && report[field] == report["operations"],
            "{report}"
        );
        assert_eq!(output.status.code(), Some(1));
    }
}

#[test]
fn a_reply_on_a_data_type_must_fit_its_key_and_show_a_change() {
    let cases = [
        ("hget", "$16\r\n0123456789abcdef\r\n", Some("wrong")),
        ("hget", "$-1\r\n", Some("missing")),
        ("sadd", ":0\r\n", Some("wrong")),
        ("sadd", ":1\r\n", None),
        ("zscore", "$3\r\n1.5\r\n", Some("wrong")),
        ("zadd", ":0\r\n", Some("wrong")),
        ("lindex", "$16\r\n0123456789abcdef\r\n", Some("wrong")),
        ("xadd", "$3\r\n1-0\r\n", None),
        ("xadd", "-WRONGTYPE\r\n", Some("errors")),
        ("getrange", "$8\r\n01234567\r\n", Some("wrong")),
    ];
    std::thread::scope(|scope| {
        for (workload, reply, field) in cases {
            scope.spawn(move || {
                let options = ["--workload", workload, "--no-prefill"];
                let output = run(&server_answering(reply), &options);
                let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
                assert_eq!(output.status.success(), field.is_none(), "{report}");
                assert!(
                    field.is_none_or(|field| report[field] == report["operations"]),
                    "{report}"
                );
            });
        }
    });
}

#[test]
fn a_refused_prefill_or_an_absent_server_ends_the_run_with_one_message() {
    let closed = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    for (address, expected) in [
        (server_answering(""), "the prefill failed: a server answered \"OOM no\""),
        (closed, "cannot connect"),
    ] {
        let output = run(&address, &[]);
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(1)
                && message.contains(expected)
                && message.lines().count() == 1,
            "{message}"
        );
    }
}

#[test]
fn at_a_fixed_rate_a_stall_is_charged_to_every_operation_that_was_due() {
    let output = run(
        &server_stalling("$-1\r\n", Duration::from_millis(600)),
        &["--no-prefill", "--rate", "1000", "--window", "1"],
    );
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let figure = |name: &str| report[name].as_u64().unwrap();
    assert_eq!(figure("operations") + figure("unsent"), 1000);
    // A slow machine only raises it.
    assert!(report["latency_us"]["p90"].as_f64() > Some(490_000.0), "{report}");
}

#[test]
fn options_that_cannot_work_are_refused() {
    for (options, expected) in [
        ("--workload e", "scans keys in order"),
        ("--fabric tcp", "--native"),
        ("--workload incr --keys 100000", "takes no --keys"),
        ("--workload incr --value-size 20", "takes no --value-size"),
        ("--workload incr --distribution uniform", "takes no --distribution"),
        ("--workload update --native --window 129", "at most 128"),
        ("--workload read --members 5", "--members is for"),
        ("--workload sadd --value-size 20", "--value-size is for"),
        ("--workload hget --integers", "--integers is for"),
        ("--workload hget --type set", "--type is for"),
        ("--workload setbit", "Raise --value-size"),
        ("--workload hget --native", "no data types"),
        ("--native --rate 5", "cannot be used with"),
        ("--native --nodes 127.0.0.1:1", "needs --node-id"),
    ] {
        let output = Command::new(env!("CARGO_BIN_EXE_locokv-ycsb"))
            .args(options.split(' '))
            .output()
            .unwrap();
        assert!(
            !output.status.success()
                && String::from_utf8(output.stderr).unwrap().contains(expected),
            "{options}"
        );
    }
}

#[test]
fn the_store_itself_takes_each_kind_of_operation() {
    for options in [
        "--workload a --window 3 --threads 2",
        "--workload d --fabric tcp",
        "--workload f --local-nodes 1",
    ] {
        let usual = ["--native", "--keys", "2000", "--seconds", "1", "--json"];
        let output = Command::new(env!("CARGO_BIN_EXE_locokv-ycsb"))
            .args(usual)
            .args(options.split(' '))
            .output()
            .unwrap();
        assert!(output.status.success(), "{options}: {}", String::from_utf8_lossy(&output.stderr));
        let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        assert!(
            report["reads"].as_u64() > Some(0) && report["writes"].as_u64() > Some(0),
            "{report}"
        );
    }
}
