//! A Diameter message.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| diameter::fuzz(bytes));
