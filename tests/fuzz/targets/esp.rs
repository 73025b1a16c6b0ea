//! ESP packets, from a stranger and from a UE that has the keys.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| security_assoc::fuzz(bytes));
