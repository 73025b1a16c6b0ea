//! A reg event document. What is written of one must be readable.

#![no_main]

use reg_event::document::RegInfo;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(document) = RegInfo::parse(bytes) {
        let again = RegInfo::parse(&document.to_xml()).unwrap();
        assert_eq!(again.registrations.len(), document.registrations.len());
    }
});
