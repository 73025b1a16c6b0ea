//! Parses an INVITE and reads the headers that a proxy needs, here and with `rsip`.
#![expect(missing_docs, reason = "criterion's macros define public items")]

use std::hint::black_box;

use bytes::Bytes;
use criterion::{Criterion, criterion_group, criterion_main};
use rsip::prelude::{HeadersExt, ToTypedHeader};
use sip_core::Message;

fn parse(criterion: &mut Criterion) {
    // `rsip` cannot read a tel URI.
    let invite = include_str!("../tests/sip/invite.txt").replace("tel:+15550102", "sip:b@c");
    let invite = Bytes::from(invite.replace('\n', "\r\n"));
    let mut group = criterion.benchmark_group("invite");
    group.bench_function("sip-core", |bencher| {
        bencher.iter(|| {
            let message = Message::parse(black_box(invite.clone())).unwrap();
            let headers = message.headers();
            black_box((headers.top_via().unwrap().branch(), headers.call_id()));
            black_box((headers.from().unwrap().tag(), headers.to().unwrap().tag()));
            black_box((headers.cseq().unwrap(), headers.max_forwards().unwrap()));
        });
    });
    group.bench_function("rsip", |bencher| {
        bencher.iter(|| {
            let message = rsip::SipMessage::try_from(black_box(&invite[..])).unwrap();
            black_box(message.via_header().unwrap().typed().unwrap().branch());
            black_box(message.call_id_header().unwrap());
            black_box(message.from_header().unwrap().tag().unwrap());
            black_box(message.to_header().unwrap().tag().unwrap());
            black_box(message.cseq_header().unwrap().typed().unwrap());
            black_box(message.max_forwards_header().unwrap().num().unwrap());
        });
    });
}

criterion_group!(benches, parse);
criterion_main!(benches);
