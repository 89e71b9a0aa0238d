//! A client's bytes.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| locokv_resp::fuzz::check_request(bytes));
