use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use sip_core::header::{
    AuthParams, NameAddr, RECORD_ROUTE, ROUTE, SERVICE_ROUTE, SUBSCRIPTION_STATE, Via,
};
use sip_core::{Frame, Quoted, StreamDecoder, Uri, multipart};

use crate::{invite_text, message_with, parse, request};

/// The INVITE, with a few runs of bytes replaced by marks that mean something in SIP.
fn damaged_invite() -> impl Strategy<Value = Vec<u8>> {
    let mark = select(&b"\r\n \t\"\\<>;:,=@[]%?0\x00\xc3\xa9\xff"[..]);
    vec((any::<Index>(), 0..12_usize, vec(mark, 0..4)), 1..6).prop_map(|edits| {
        let mut bytes = invite_text().replace("Content-Length", "X").into_bytes();
        for (at, length, marks) in edits {
            let start = at.index(bytes.len() - length);
            bytes.splice(start..start + length, marks);
        }
        bytes
    })
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(1500))]

    #[test]
    fn what_is_accepted_reads_the_same_after_it_is_written(bytes in damaged_invite()) {
        match parse(&bytes) {
            Ok(message) => {
                for (_, value) in message.headers().iter() {
                    drop((NameAddr::parse(value), Via::parse(value), AuthParams::parse(value)));
                }
                drop(multipart::parts(message.headers(), message.body()));
                let again = parse(message.to_bytes()).unwrap();
                prop_assert_eq!(again.body(), message.body());
                prop_assert!(message.headers().iter().zip(again.headers().iter()).all(|(a, b)| a == b));
            }
            Err(malformed) => {
                let answer = malformed.into_answer().map(|answer| answer.to_bytes());
                prop_assert!(answer.is_none_or(|answer| answer.starts_with(b"SIP/2.0 ")));
            }
        }
    }

    #[test]
    fn a_header_is_found_by_no_name_but_its_own(index in 0..4_usize, place in any::<Index>(), other in "[aeAEmM1_-]{0,2}") {
        let names = [ROUTE, RECORD_ROUTE, SERVICE_ROUTE, SUBSCRIPTION_STATE];
        let mut written = names[index].as_str().to_owned();
        let at = place.index(written.len());
        written.replace_range(at..=at, &other);
        let headers = request(message_with(&format!("{written} : x\r\n"))).headers;
        for name in names {
            prop_assert_eq!(headers.get(name), written.eq_ignore_ascii_case(name.as_str()).then_some("x"));
        }
    }

    #[test]
    fn a_host_is_an_ipv4_address_if_the_standard_library_says_so(text in "([0125]{1,3}\\.){2,4}[0256a]{0,4}") {
        prop_assert_eq!(sip_core::Host::parse(&text).unwrap().ip(), text.parse().ok());
    }

    #[test]
    fn a_uri_is_refused_or_shown_as_written(text in "(sip|sips|tel|urn):[a1.:;@=?\\[\\]%+é]{0,12}") {
        if let Ok(uri) = Uri::parse(&text) {
            prop_assert_eq!(uri.to_string(), text.clone());
            prop_assert_eq!(uri.host().is_some(), text.starts_with("sip"));
            prop_assert!(Uri::parse(uri.without_headers().as_str()).is_ok());
        }
    }

    #[test]
    fn any_text_survives_as_a_display_name(name in "[^\\x00-\\x1f\\x7f]{0,20}") {
        let text = format!("{} <sip:a@b>", Quoted(&name));
        prop_assert_eq!(NameAddr::parse(&text).unwrap().display_name().unwrap(), name);
    }

    #[test]
    fn a_list_behaves_like_a_queue(lines in vec(1..4_usize, 0..4), pushes in vec(any::<bool>(), 0..12)) {
        let line = |(i, &count): (usize, &usize)| (0..count).map(|j| format!("<sip:{i},{j}@h>")).collect();
        let lines: Vec<Vec<String>> = lines.iter().enumerate().map(line).collect();
        let text: String = lines.iter().map(|line| format!("Route: {}\r\n", line.join(" ,"))).collect();
        let (mut headers, mut model) = (request(message_with(&text)).headers, lines.concat());
        for push in pushes {
            if push {
                headers.prepend(ROUTE, "<sip:new>");
                model.insert(0, "<sip:new>".into());
            } else {
                headers.pop_first(ROUTE);
                model.drain(..model.len().min(1));
            }
            prop_assert_eq!(headers.values(ROUTE).collect::<Vec<_>>(), model.clone());
        }
    }
}

proptest! {
    #[test]
    fn a_stream_gives_the_same_messages_however_it_is_cut(
        bodies in vec(vec(select(&b"\r\nx\x00"[..]), 0..9), 1..4),
        chunk in 1..300_usize,
    ) {
        let framed = |body: &Vec<u8>| [message_with(&format!("l: {}\r\n", body.len())).as_bytes(), body].concat();
        let (mut decoder, mut received) = (StreamDecoder::default(), Vec::new());
        for piece in bodies.iter().flat_map(framed).collect::<Vec<_>>().chunks(chunk) {
            decoder.push(piece);
            while let Some(frame) = decoder.next_frame().unwrap() {
                let Frame::Message(message) = frame else { panic!("a body was taken for a ping") };
                received.push(message.unwrap().body().to_vec());
            }
        }
        prop_assert_eq!(received, bodies);
    }
}
