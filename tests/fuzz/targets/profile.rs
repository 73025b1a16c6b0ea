//! A service profile, and its criteria against one request.

#![no_main]

use ims_types::service::{SessionCase, Situation, Subscription};
use sip_core::Message;

const INVITE: &str = "INVITE tel:+15550102 SIP/2.0\r\nVia: SIP/2.0/UDP a;branch=z9hG4bK1\r\nFrom: <sip:a@b>;tag=1\r\n\
    To: <tel:+15550102>\r\nCall-ID: 1\r\nCSeq: 1 INVITE\r\nContent-Type: application/sdp\r\n\r\nv=0\r\nm=audio 9 RTP/AVP 0\r\n";

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(subscription) = Subscription::parse(bytes) else { return };
    let Ok(Message::Request(request)) = &Message::parse(INVITE.into()) else { unreachable!() };
    let situation = Situation::new(request, SessionCase::Originating, true);
    let _ = (
        subscription.identities(),
        subscription.criteria().iter().filter(|own| own.matches(&situation)).count(),
    );
});
