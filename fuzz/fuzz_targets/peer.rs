//! What arrives on the peer port: a handshake, operations of the tcp fabric, and messages.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| match bytes {
    [0, rest @ ..] => loco_core::check_link(rest),
    [1, rest @ ..] => drop(loco_core::check_responder(rest)),
    _ => locokv_cluster::fuzz::check_message(bytes.get(1..).unwrap_or_default()),
});
