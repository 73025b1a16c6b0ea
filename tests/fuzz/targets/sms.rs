//! The body of a short message.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| app_server::fuzz(bytes));
