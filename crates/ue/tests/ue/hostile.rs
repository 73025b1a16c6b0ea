//! A network that is faulty or malicious.

use proptest::collection::vec;
use proptest::prelude::*;
use scripted::{Dialog, Sip};
use sip_core::Message;
use ue::{CallId, Event, Security};

use crate::network::{Network, Sent, inward, told, with_via};
use crate::script::*;

#[test]
fn a_challenge_that_cannot_be_answered_is_named() {
    for (line, cause) in [
        ("", "no well-formed Digest"),
        ("Digest realm=r, algorithm=AKAv1-MD5", "has no nonce"),
        ("Digest realm=r, nonce=n, algorithm=AKAv9-MD5", "unknown algorithm"),
        ("Digest realm=r, nonce=n", "asks for a password"),
        ("Digest realm=r, nonce=\"AAAA\", algorithm=AKAv1-MD5", "not RAND and AUTN"),
        ("Digest realm=r, nonce=\"*\", algorithm=AKAv1-MD5", "not RAND and AUTN"),
    ] {
        let mut network = Network::new(handset());
        let register = network.registers();
        let challenge = network.challenge(&register).with("WWW-Authenticate", line);
        network.replies(&register, challenge);
        assert!(network.failure().cause.contains(cause), "{line}");
    }
}

#[test]
fn a_200_that_registers_nothing_or_skips_the_protection_is_a_failure() {
    type Change = fn(Sip) -> Sip;
    let cases: [(Change, _); 5] = [
        (|ok| ok.with("Contact", "<sip:other@192.0.2.99>;expires=60"), "not ours"),
        (|ok| ok.without("Contact").with("Expires", 0), "no time"),
        (|ok| ok.without("Contact").with("Expires", "-1"), "Expires header is malformed"),
        (
            |ok| {
                ok.clone()
                    .with("Contact", ok.all("Contact").last().unwrap().replace("=3600", "=soon"))
            },
            "no number",
        ),
        (|ok| ok.with("Service-Route", "<sip:"), "Service-Route header is malformed"),
    ];
    for (change, cause) in cases {
        let mut network = Network::new(softphone());
        let register = network.registers();
        network.replies(&register, change(grant(&register, 3600)));
        assert!(network.failure().cause.contains(cause), "{cause}");
    }
    for settings in
        [handset(), changed(softphone(), |own| own.security = Security::AgreedTls(5061))]
    {
        let mut network = Network::new(settings);
        let register = network.registers();
        network.replies(&register, grant(&register, 3600));
        assert!(network.failure().cause.contains("nothing is protected"));
    }
}

#[test]
fn a_network_that_never_stops_asking_or_talks_nonsense_is_given_up_on() {
    let mut network = Network::new(handset());
    network.user(|ue, now| ue.register(ue.settings().identities.public.clone(), now));
    while let Some(register) = network.next() {
        let challenge = network.challenge(&register);
        network.replies(&register, challenge);
    }
    assert!(network.failure().cause.contains("after 8") && network.sets.is_empty());

    let mut network = Network::new(changed(softphone(), |own| own.retries = false));
    let register = network.registers();
    assert_eq!(
        network.sends_over(register.flow, &Sip::new("HTTP/1.1 400 Bad Request")),
        Some("it is malformed")
    );
    network.waits(32.0);
    assert!(network.failure().cause.contains("no SIP response that can be read"));
}

#[test]
fn a_flood_of_requests_is_refused_past_the_limits_and_forgotten() {
    let mut network = Network::registered(softphone());
    (0..64).for_each(|_| drop(network.asks(with_sdp(request("INVITE"), ""), "100")));
    network.asks(request("INVITE"), "486");
    let large = || request("OPTIONS").plus("Subject", "x".repeat(60_000));
    let refused = (0..300).position(|_| network.asks(large(), "").status() == Some(503));
    assert!(refused.is_some_and(|after| after > 250));
    network.waits(32.0);
    network.asks(large(), "200");
    told!(network, Event::Incoming { .. });
}

/// One move of the user or the network. Each number picks among what there is.
#[derive(Clone, Debug)]
enum Move {
    User(u8, u8),
    Proper(u8),
    Reply(u8, u16, Option<(u16, u8)>),
    Request(u8, u8, Option<(u16, u8)>),
    Wait(u16),
}

fn moves() -> impl Strategy<Value = Move> {
    let statuses = [
        100, 180, 183, 199, 200, 200, 202, 305, 380, 401, 403, 407, 408, 423, 481, 487, 491, 500,
        503,
    ];
    let damage = || proptest::option::weighted(0.3, any::<(u16, u8)>());
    prop_oneof![
        3 => any::<(u8, u8)>().prop_map(|(what, which)| Move::User(what, which)),
        5 => any::<u8>().prop_map(Move::Proper),
        3 => (any::<u8>(), proptest::sample::select(statuses.to_vec()), damage()).prop_map(|(to, status, damage)| Move::Reply(to, status, damage)),
        3 => (any::<(u8, u8)>(), damage()).prop_map(|((what, which), damage)| Move::Request(what, which, damage)),
        1 => prop_oneof![0..3_u16, 0..40_u16, 0..4000_u16].prop_map(Move::Wait),
    ]
}

struct Game {
    network: Network,
    requests: Vec<Sent>,
    dialogs: Vec<Dialog>,
    calls: Vec<CallId>,
    ended: Vec<CallId>,
}

/// One of the latest.
fn pick<T>(all: &[T], which: u8) -> Option<&T> {
    all.iter().rev().nth(usize::from(which % 8).saturating_sub(4))
}

impl Game {
    fn play(&mut self, next: &Move) {
        match *next {
            Move::User(what, which) => self.user(what, pick(&self.calls, which).copied()),
            Move::Proper(to) => {
                let is_first = |own: &Sent| {
                    own.method() == "REGISTER" && !own.get("Authorization").contains("nc=")
                };
                self.reply(
                    to,
                    if pick(&self.requests, to).is_some_and(is_first) { 401 } else { 200 },
                    None,
                );
            }
            Move::Reply(to, status, damage) => self.reply(to, status, damage),
            Move::Request(what, which, damage) => {
                let method = [
                    "INVITE", "INVITE", "ACK", "BYE", "UPDATE", "PRACK", "REFER", "NOTIFY",
                    "MESSAGE",
                ][usize::from(what % 9)];
                let base = pick(&self.dialogs, which)
                    .filter(|_| what % 9 > 0)
                    .map_or(request(method), |dialog| dialog.request(method));
                let sip = base
                    .plus("Refer-To", "<sip:carol@x>")
                    .plus("Event", "refer")
                    .plus("Supported", "100rel, precondition");
                let lines = [
                    "",
                    "a=sendonly\n",
                    "a=curr:qos local none\na=des:qos mandatory local sendrecv\n",
                ];
                self.deliver(&with_via(with_sdp(sip, lines[usize::from(which % 3)])), damage);
            }
            Move::Wait(seconds) => self.network.waits(seconds.into()),
        }
        self.collect();
    }

    fn user(&mut self, what: u8, call: Option<CallId>) {
        let started = self.network.user(|ue, now| {
            let identity = ue.settings().identities.public.clone();
            match (what % 12, call) {
                (0, _) => ue.register(identity, now),
                (1, _) if what < 100 => ue.deregister(&identity, now),
                (2, _) => drop(ue.message(&"bob".into(), "hello", now)),
                (3, Some(call)) => drop(ue.hang_up(call, now)),
                (4, Some(call)) => drop(ue.hold(call, what < 128, now)),
                (5, Some(call)) => drop(ue.transfer(call, "carol", now)),
                (6, Some(call)) => return ue.follow(call, RTP_PORT, now).ok(),
                (7..10, Some(call)) => {
                    ue.ring(call, RTP_PORT, now);
                    ue.answer(call, now);
                }
                _ => return ue.call(&"bob".into(), RTP_PORT, now).ok(),
            }
            None
        });
        self.calls.extend(started);
    }

    fn reply(&mut self, to: u8, status: u16, damage: Option<(u16, u8)>) {
        let Some(request) = pick(&self.requests, to).cloned() else { return };
        let response = match (request.method(), status) {
            (_, 401) => self.network.challenge(&request),
            ("REGISTER", 200) => grant(&request, 3600),
            _ => with_sdp(
                reply(&request, status, ["a", "b"][usize::from(to % 2)]),
                "a=curr:qos local none\n",
            )
            .plus("Require", "100rel")
            .plus("RSeq", to % 3),
        };
        if !request.get("Contact").is_empty() && request.method() != "REGISTER" {
            self.dialogs.push(Dialog::of_callee(&request, &response));
        }
        self.deliver(
            &response
                .plus("Min-Expires", 700_000)
                .plus("Proxy-Authenticate", "Digest realm=\"home.example\", nonce=n"),
            damage,
        );
    }

    fn deliver(&mut self, message: &Sip, damage: Option<(u16, u8)>) {
        let (mut bytes, flow) =
            (message.to_bytes(), self.network.sets.last().map_or(self.network.flow, inward));
        if let Some((at, byte)) = damage {
            let at = usize::from(at) % bytes.len();
            bytes[at] = byte;
        }
        let _ =
            self.network.user(|ue, now| ue.handle_message(flow, Message::parse(bytes.into()), now));
    }

    fn collect(&mut self) {
        while let Some(sent) = self.network.next() {
            match sent.status() {
                None if sent.method() != "ACK" => self.requests.push(sent),
                Some(180..300) if sent.method() == "INVITE" => {
                    self.dialogs.push(Dialog::of_caller(&sent, &sent))
                }
                _ => {}
            }
        }
        for event in self.network.take_events() {
            match event {
                Event::Incoming { call, .. } => self.calls.push(call),
                Event::Ended(call, _) => self.ended.push(call),
                _ => {}
            }
        }
    }
}

proptest! {
    #[test]
    fn whatever_happens_each_call_ends_once_and_nothing_is_left(has_sim: bool, moves in vec(moves(), 0..60)) {
        let network = Network::registered(changed(if has_sim { handset() } else { softphone() }, |own| own.subscribes = true));
        let mut game = Game { network, requests: Vec::new(), dialogs: Vec::new(), calls: Vec::new(), ended: Vec::new() };
        for next in &moves {
            game.play(next);
            prop_assert!(game.network.sets.len() <= 3);
        }
        game.network.user(|ue, now| ue.deregister(&ue.settings().identities.public.clone(), now));
        game.play(&Move::Wait(400));

        prop_assert!(game.calls.len() == game.ended.len() && game.calls.iter().all(|call| game.ended.contains(call)));
        prop_assert!(game.network.sets.is_empty() && game.network.ue.deadline().is_none());
    }
}
