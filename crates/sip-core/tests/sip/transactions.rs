//! The times are those of RFC 3261 §17 and RFC 6026 with T1 = 500 ms, T2 = 4 s and T4 = 5 s.

use std::time::{Duration, Instant};

use proptest::prelude::*;
use sip_core::Protocol::{Tcp, Udp};
use sip_core::header::{ROUTE, VIA};
use sip_core::transaction::{ClientTransaction, ServerTransaction, Timers};
use sip_core::{Method, Protocol, Request, Response, StatusCode};

use crate::{invite_text, message_with, request};

const CAPPED: [u128; 10] = [500, 1500, 3500, 7500, 11500, 15500, 19500, 23500, 27500, 31500];

fn invite() -> Request {
    request(invite_text())
}

fn response(code: u16) -> Response {
    let mut response = Response::to(&invite(), StatusCode::new(code).unwrap());
    response.ensure_to_tag("callee");
    response
}

fn client(request: Request, protocol: Protocol, now: Instant) -> ClientTransaction {
    let wire = request.to_bytes();
    ClientTransaction::new(request, wire, protocol, Timers::default(), now)
}

/// Runs a machine's timers out: when it transmitted, when it ended, and whether it timed out.
macro_rules! run_out {
    ($machine:expr, $start:expr) => {{
        let (mut copies, mut end, mut timed_out) = (Vec::<u128>::new(), 0, false);
        while let Some(now) = $machine.deadline() {
            let output = $machine.handle_timeout(now);
            end = (now - $start).as_millis();
            copies.extend(output.transmit.map(|_| end));
            timed_out |= output.timed_out;
        }
        (copies, end, timed_out)
    }};
}

#[test]
fn a_silent_peer_gets_copies_until_timer_b_or_f() {
    let (now, message) = (Instant::now(), || request(message_with("")));
    for (request, protocol, copies) in [
        (invite(), Udp, vec![500, 1500, 3500, 7500, 15500, 31500]),
        (invite(), Tcp, vec![]),
        (message(), Udp, CAPPED.to_vec()),
        (message(), Tcp, vec![]),
    ] {
        let mut machine = client(request, protocol, now);
        assert_eq!(run_out!(machine, now), (copies, 32_000, true));
    }
}

#[test]
fn a_provisional_response_stops_an_invites_copies_and_slows_those_of_other_requests() {
    let now = Instant::now();
    let mut machine = client(invite(), Udp, now);
    assert!(machine.cancellable().is_none());
    assert!(machine.handle_response(&response(180), now).deliver);
    assert!(machine.deadline().is_none() && machine.cancellable().is_some());

    let mut machine = client(request(message_with("")), Udp, now);
    assert!(machine.handle_response(&response(100), now).deliver);
    assert_eq!(run_out!(machine, now).0[..3], [500, 4500, 8500]);
}

#[test]
fn a_failure_is_delivered_once_and_acknowledged_each_time() {
    let now = Instant::now();
    let mut machine = client(invite(), Udp, now);
    let first = machine.handle_response(&response(486), now);
    let second = machine.handle_response(&response(486), now);
    assert!(first.deliver && !second.deliver && first.transmit == second.transmit);

    let ack = request(first.transmit.unwrap());
    assert_eq!((&ack.method, &ack.uri), (&Method::ACK, &invite().uri));
    assert_eq!(ack.headers.to().unwrap().tag(), Some("callee"));
    for name in [VIA, ROUTE] {
        assert_eq!(ack.headers.get(name), invite().headers.get(name));
    }
    assert_eq!(run_out!(machine, now), (vec![], 32_000, false));
}

#[test]
fn every_2xx_passes_until_timer_m_or_l() {
    let now = Instant::now();
    let mut machine = client(invite(), Tcp, now);
    for (code, is_delivered) in [(200, true), (200, true), (180, false), (486, false)] {
        let output = machine.handle_response(&response(code), now);
        assert_eq!((output.deliver, output.transmit), (is_delivered, None));
    }
    assert_eq!(run_out!(machine, now), (vec![], 32_000, false));

    let mut machine = ServerTransaction::new(&Method::INVITE, Udp, Timers::default());
    for (code, is_sent) in [(200, true), (200, true), (486, false)] {
        assert_eq!(machine.respond(&response(code), now).transmit.is_some(), is_sent);
    }
    assert!(machine.handle_retransmission().transmit.is_none());
    assert!(machine.handle_ack(now).deliver);
    assert_eq!(run_out!(machine, now), (vec![], 32_000, false));
}

#[test]
fn an_invites_failure_is_repeated_until_the_ack_or_timer_h() {
    let now = Instant::now();
    let failed = || {
        let mut machine = ServerTransaction::new(&Method::INVITE, Udp, Timers::default());
        assert!(machine.respond(&response(486), now).transmit.is_some());
        machine
    };
    let (mut ignored, mut acknowledged) = (failed(), failed());
    assert_eq!(run_out!(ignored, now), (CAPPED.to_vec(), 32_000, true));
    assert!(!acknowledged.handle_ack(now).deliver);
    assert_eq!(run_out!(acknowledged, now), (vec![], 5000, false));
}

#[test]
fn a_repeated_request_gets_the_last_response_until_timer_j() {
    let now = Instant::now();
    let mut machine = ServerTransaction::new(&Method::MESSAGE, Udp, Timers::default());
    assert!(machine.handle_retransmission().transmit.is_none());
    let sent = machine.respond(&response(200), now).transmit;
    assert!(machine.respond(&response(500), now).transmit.is_none());
    assert!(sent.is_some() && machine.handle_retransmission().transmit == sent);
    assert_eq!(run_out!(machine, now), (vec![], 32_000, false));
}

/// Pauses, each followed by a response.
fn events() -> impl Strategy<Value = Vec<(Duration, u16)>> {
    let pause = (0..20_000_u64).prop_map(Duration::from_millis);
    proptest::collection::vec((pause, proptest::sample::select(&[100, 180, 200, 486][..])), 0..8)
}

proptest! {
    #[test]
    fn a_client_has_one_outcome_and_ends(events in events(), is_invite: bool, is_udp: bool) {
        let (start, request) = (Instant::now(), if is_invite { invite() } else { request(message_with("")) });
        let mut machine = client(request, if is_udp { Udp } else { Tcp }, start);
        let (mut now, mut outcomes) = (start, Vec::new());
        for (pause, code) in events.into_iter().chain([(Duration::ZERO, 603)]) {
            now += pause;
            if machine.handle_timeout(now).timed_out {
                outcomes.push(408);
            }
            prop_assert!(machine.deadline().is_none_or(|deadline| deadline > now));
            if machine.handle_response(&response(code), now).deliver && code >= 200 {
                outcomes.push(code);
            }
        }
        prop_assert!(outcomes.len() == 1 || is_invite && outcomes.len() > 1 && outcomes.iter().all(|&code| code == 200));
        prop_assert!(!run_out!(machine, start).2 && machine.is_terminated());
    }

    #[test]
    fn a_server_never_changes_its_final_answer(events in events(), is_invite: bool, is_udp: bool) {
        let method = if is_invite { Method::INVITE } else { Method::BYE };
        let mut machine = ServerTransaction::new(&method, if is_udp { Udp } else { Tcp }, Timers::default());
        let (start, mut sent) = (Instant::now(), Vec::new());
        let mut now = start;
        for (pause, code) in events.into_iter().chain([(Duration::ZERO, 603)]) {
            now += pause;
            sent.extend(machine.handle_timeout(now).transmit);
            sent.extend(machine.respond(&response(code), now).transmit);
            sent.extend(machine.handle_retransmission().transmit);
        }
        let finals: Vec<_> = sent.iter().skip_while(|wire| wire.starts_with(b"SIP/2.0 1")).collect();
        prop_assert!(!finals.is_empty() && finals.iter().all(|wire| *wire == finals[0]));
        run_out!(machine, start);
        prop_assert!(machine.is_terminated());
    }
}
