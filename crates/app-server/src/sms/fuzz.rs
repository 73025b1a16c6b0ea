//! The way in for `tests/fuzz`.

use ims_types::Timestamp;

use super::pdu::{Deliver, FromMobile, Submit, UserData};

/// Reads an RP message, and turns an SMS-SUBMIT in it into a text and into an SMS-DELIVER.
pub fn fuzz(bytes: &[u8]) {
    let now = Timestamp::default().after_seconds(1_800_000_000);
    let Ok(FromMobile::Data { pdu, .. }) = FromMobile::read(bytes) else { return };
    let Ok(Submit { destination: origin, data, .. }) = &Submit::read(pdu, now) else { return };
    let deliver = Deliver { origin, protocol: 0, accepted_at: now, is_reported: false, data };
    assert!(deliver.to_bytes().len() <= 163 && origin.text().chars().count() <= 21);
    let text = UserData::text_of([data].into_iter());
    assert_eq!(UserData::text_of(UserData::of_text(&text, 0, 9).unwrap().iter()), text);
}
