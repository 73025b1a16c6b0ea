//! The way in for `tests/fuzz`.

use crate::avp::{Name, THREE_GPP};
use crate::message::HEADER;
use crate::{Avps, Message};

/// Reads a message as a connection would hand it over, and checks that it can be written and read again.
pub fn fuzz(bytes: &[u8]) {
    if bytes.len() < HEADER {
        return;
    }
    let (message, fault) = Message::parse(bytes.to_vec().into());
    let _ = (message.status(), message.avps.not_understood(|code, _| code % 2 == 0));
    read_groups(&message.avps, 4);
    let origin = [264, 296].map(|code| Name::new(code, 0).bytes("host"));
    let written = match fault {
        Some(fault) => message.answer(Err(fault), origin).to_bytes(),
        None => message.to_bytes(),
    };
    assert_eq!(Message::parse(written.clone().into()).0.to_bytes(), written);
}

fn read_groups(avps: &Avps, depth: u8) {
    for name in [Name::new(260, 0), Name::new(297, 0), Name::new(612, THREE_GPP)] {
        let _ = (avps.text(name), avps.number(name));
        avps.group(name).filter(|_| depth > 0).inspect(|group| read_groups(group, depth - 1));
    }
}
