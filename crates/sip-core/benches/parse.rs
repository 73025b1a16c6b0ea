//! Parses an INVITE and reads the headers that a proxy needs, here and with `rsip`.

use std::hint::black_box;
use std::time::Instant;

use bytes::Bytes;
use rsip::prelude::{HeadersExt, ToTypedHeader};
use sip_core::Message;

/// The two take turns in short rounds, so that a busy spell of the machine hits both.
const ROUNDS: usize = 1001;
const REPEATS: u32 = 200;

fn main() {
    // `cargo test --all-targets` runs it too, without this flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        return;
    }
    // `rsip` cannot read a tel URI.
    let invite = include_str!("../tests/sip/invite.txt").replace("tel:+15550102", "sip:b@c");
    let invite = Bytes::from(invite.replace('\n', "\r\n"));
    let microseconds = |parse: fn(&Bytes)| {
        let start = Instant::now();
        (0..REPEATS).for_each(|_| parse(black_box(&invite)));
        1e6 * start.elapsed().as_secs_f64() / f64::from(REPEATS)
    };
    let mut rounds: Vec<_> =
        (0..ROUNDS).map(|_| (microseconds(ours), microseconds(theirs))).collect();
    rounds.sort_by(|a, b| (a.1 / a.0).total_cmp(&(b.1 / b.0)));
    let (own, other) = rounds[ROUNDS / 2];
    println!("in the median round {own:.2} µs, and rsip takes {:.2} times as long", other / own);
}

fn ours(invite: &Bytes) {
    let message = Message::parse(invite.clone()).unwrap();
    let headers = message.headers();
    black_box((headers.top_via().unwrap().branch(), headers.call_id()));
    black_box((headers.from().unwrap().tag(), headers.to().unwrap().tag()));
    black_box((headers.cseq().unwrap(), headers.max_forwards().unwrap()));
}

fn theirs(invite: &Bytes) {
    let message = rsip::SipMessage::try_from(&invite[..]).unwrap();
    black_box(message.via_header().unwrap().typed().unwrap().branch());
    black_box(message.call_id_header().unwrap());
    black_box(message.from_header().unwrap().tag().unwrap());
    black_box(message.to_header().unwrap().tag().unwrap());
    black_box(message.cseq_header().unwrap().typed().unwrap());
    black_box(message.max_forwards_header().unwrap().num().unwrap());
}
