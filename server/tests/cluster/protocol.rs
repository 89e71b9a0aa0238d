//! Bytes on a client's socket.

use crate::client::{Reply, bulk, encode, ok};
use crate::harness::*;

#[test]
fn inline_and_array_requests_mix_and_quit_ends_them() {
    let cluster = Cluster::start();
    let mut client = cluster.client(1);
    client
        .send(b"SET a 1\nSET b \"x y\"\r\n\r\n*2\r\n$3\r\nGET\r\n$1\r\nb\r\nPING\nQUIT\nSET c 3\n");
    assert_eq!(client.rest(), "+OK\r\n+OK\r\n$3\r\nx y\r\n+PONG\r\n+OK\r\n");
    assert_eq!(cluster.client(2).run("GET c"), Reply::Nil);
}

#[test]
fn a_malformed_request_closes_only_its_own_connection() {
    let cluster = Cluster::start();
    let mut bystander = cluster.client(1);
    let nested = "*1\r\n".repeat(200_000);
    for (request, expected) in [
        ("*x\r\n", "invalid multibulk length"),
        ("*1\r\n$-2\r\n", "invalid bulk length"),
        (
            "*1\r\n$99999999999\r\n",
            "invalid bulk length: a value has more than 67108864 bytes (limits.value)",
        ),
        ("*1\r\n$4\r\nPINGxx", "a bulk string does not end in CRLF"),
        ("GET \"a\r\n", "unbalanced quotes in request"),
        (&nested, "expected '$', got '*'"),
    ] {
        let mut client = cluster.client(1);
        client.send(format!("PING\r\n{request}").as_bytes());
        assert_eq!(client.rest(), format!("+PONG\r\n-ERR Protocol error: {expected}\r\n"));
        assert_eq!(bystander.run("SET k v"), ok());
    }
}

#[test]
fn a_client_that_stops_sending_still_gets_its_replies() {
    let cluster = Cluster::start();
    let mut client = cluster.client(1);
    client.send(b"SET k v\r\nGET k\r\n*2\r\n$3\r\nDEL\r\n$1\r\n");
    client.stop_sending();
    assert_eq!(client.rest(), "+OK\r\n$1\r\nv\r\n");
}

#[test]
fn a_client_may_send_a_huge_pipeline_before_it_reads() {
    let cluster = Cluster::start();
    let (mut client, value) = (cluster.client(1), vec![b'v'; 50_000]);
    let count = scaled(4000).max(400);
    client.send(&encode(&[b"ECHO", &value[..]]).repeat(count));
    assert_eq!(cluster.client(1).run("SET k v"), ok());
    assert!((0..count).all(|_| client.receive() == bulk(&value)));
}

#[test]
fn a_client_that_leaves_in_mid_write_wedges_no_key() {
    let cluster = Cluster::start();
    for round in 0..scaled(200) {
        cluster.client(1 + round % 3).send(&b"MSET a 1 b 1 c 1\r\nDEL a b c\r\n".repeat(10));
    }
    assert_eq!(cluster.client(2).run("MSET a 2 b 2 c 2"), ok());
}
