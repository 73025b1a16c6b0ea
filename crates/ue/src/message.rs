//! Texts in MESSAGE (RFC 3428, TS 24.229 §5.1).

use sip_core::header::{ACCEPT, ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_TYPE, FROM};
use sip_core::{Request, StatusCode};

use crate::agent::{Agent, Incoming, asserted_in};
use crate::{CallId, Event};

const TEXT: &str = "text/plain";

/// Names a text that a UE has sent.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub struct MessageId(pub(crate) u64);

pub(crate) fn enclose(request: &mut Request, text: &str) {
    request.headers.append(CONTENT_TYPE, format_args!("{TEXT};charset=UTF-8"));
    request.body = text.to_owned().into();
}

pub(crate) fn receive(incoming: &Incoming, call: Option<CallId>, agent: &mut Agent) {
    let (headers, unsupported) = (&incoming.request.headers, StatusCode::UNSUPPORTED_MEDIA_TYPE);
    if headers.values(CONTENT_ENCODING).any(|coding| !coding.eq_ignore_ascii_case("identity")) {
        return agent.answer_with(incoming, unsupported, ACCEPT_ENCODING, "identity");
    }
    let plain = headers.word(CONTENT_TYPE).filter(|(kind, _)| kind.eq_ignore_ascii_case(TEXT));
    let encoding = plain.and_then(|(_, params)| match params.text("charset") {
        Some(label) => encoding_rs::Encoding::for_label(label.as_bytes()),
        None => Some(encoding_rs::UTF_8),
    });
    let Some(encoding) = encoding else {
        return agent.answer_with(incoming, unsupported, ACCEPT, TEXT);
    };
    agent.answer(incoming, StatusCode::OK);
    let text = encoding.decode(&incoming.request.body).0.into_owned();
    agent.tell(Event::Message { from: asserted_in(headers, FROM), text, call });
}
