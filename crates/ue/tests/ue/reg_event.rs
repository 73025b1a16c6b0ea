//! TS 24.229 §5.1.1.3, §5.1.1.5A, §5.1.1.7 and §5.1.2.

use scripted::{Dialog, Sip};
use ue::{Event, Step};

use crate::network::{Network, Sent, told};
use crate::script::*;

/// The notifier's side of a subscription.
struct Notifier {
    dialog: Dialog,
    subscribe: Sent,
    version: u32,
}

fn subscribing() -> Network {
    Network::registered(changed(handset(), |own| own.subscribes = true))
}

impl Notifier {
    fn accept(network: &mut Network, subscribe: Sent, seconds: u32) -> Self {
        let accepted = reply(&subscribe, 200, "s").plus("Expires", seconds);
        network.replies(&subscribe, accepted.clone());
        Self { dialog: Dialog::of_callee(&subscribe, &accepted), subscribe, version: 0 }
    }

    fn start(seconds: u32) -> (Network, Self) {
        let mut network = subscribing();
        let subscribe = network.gets("SUBSCRIBE");
        let notifier = Self::accept(&mut network, subscribe, seconds);
        network.waits(10.0);
        (network, notifier)
    }

    /// Each of `aors` has the UE's contact with these `attributes` and `elements`.
    fn notify(&mut self, aors: &[&str], attributes: &str, elements: &str) -> Sip {
        let state = if attributes.contains("'active'") { "active" } else { "terminated" };
        let own = format!(
            "<contact id='1' {attributes}><uri>{}</uri>{elements}</contact>",
            contact(&self.subscribe)
        );
        let all: String = aors
            .iter()
            .map(|aor| {
                format!("<registration aor='{aor}' id='r' state='{state}'>{own}</registration>")
            })
            .collect();
        self.with_document(&all)
    }

    fn with_document(&mut self, registrations: &str) -> Sip {
        self.version += 1;
        let document = format!(
            "<reginfo xmlns='urn:ietf:params:xml:ns:reginfo' xmlns:gr='urn:ietf:params:xml:ns:gruuinfo' version='{}' state='full'>{registrations}</reginfo>",
            self.version
        );
        let notify = self
            .dialog
            .request("NOTIFY")
            .plus("Event", "reg")
            .plus("Subscription-State", "active")
            .plus("Contact", "<sip:s.home.example>");
        with_body(notify, "application/reginfo+xml", document)
    }
}

fn identities(network: &Network) -> Vec<String> {
    network
        .ue
        .registrations()
        .iter()
        .flat_map(|own| &own.identities)
        .map(|own| own.uri.to_string())
        .collect()
}

#[test]
fn it_subscribes_as_the_default_identity_with_its_registered_contact() {
    let mut network = subscribing();
    let subscribe = network.gets("SUBSCRIBE");
    assert_eq!([subscribe.uri(), subscribe.get("To")], [DEFAULT, &format!("<{DEFAULT}>")]);
    assert!(subscribe.get("From").starts_with(&format!("<{DEFAULT}>;tag=")));
    assert_eq!(
        ["Event", "Expires", "P-Access-Network-Info"].map(|name| subscribe.get(name)),
        ["reg", "600000", CELL]
    );
    assert_eq!(contact(&subscribe), network.ue.registrations()[0].contact.to_string());
    assert_eq!(subscribe.list("Route"), ["<sip:192.0.2.1:5100;lr>", SERVICE_ROUTE]);
}

#[test]
fn the_subscription_is_refreshed_on_time_outlasts_a_failure_and_begins_anew_after_481() {
    let (mut network, mut notifier) = Notifier::start(1300);
    let refresh = network.gets_after(690.0, "SUBSCRIBE");
    assert_eq!(
        [refresh.uri(), refresh.get("Call-ID"), refresh.get("CSeq")],
        ["sip:s@198.51.100.2", notifier.subscribe.get("Call-ID"), "2 SUBSCRIBE"]
    );
    network.replies(&refresh, refresh.answer_as(200, "s").plus("Expires", 400));

    let refresh = network.gets_after(200.0, "SUBSCRIBE");
    network.replies(&refresh, refresh.answer_as(500, "s"));
    network.asks(notifier.with_document(""), "200");
    let refresh = network.gets_after(60.0, "SUBSCRIBE");
    network.replies(&refresh, refresh.answer_as(481, "s"));
    let anew = network.gets("SUBSCRIBE");
    assert!(anew.get("Call-ID") != refresh.get("Call-ID") && !anew.get("To").contains("tag="));
    network.asks(notifier.with_document(""), "481");
}

#[test]
fn after_503_neither_a_subscribe_nor_an_invite_is_repeated_before_retry_after() {
    let mut network = subscribing();
    let (subscribe, (_, invite)) = (network.gets("SUBSCRIBE"), network.dials("bob"));
    for request in [subscribe, invite] {
        network
            .replies(&request, request.answer_as(503, "p").plus("Retry-After", "900;duration=60"));
    }
    network.gets("ACK");
    let failure = told!(network, Event::Ended(_, Err(failure)) => failure);
    assert_eq!(failure.answer.as_ref().unwrap().retry_after, Some(900));
    network.gets_after(900.0, "SUBSCRIBE");
    network.gets_nothing();
}

#[test]
fn a_notify_adds_and_removes_identities_and_replaces_gruus() {
    let (mut network, mut notifier) = Notifier::start(3600);
    let gruus = "<gr:pub-gruu uri='sip:p@home.example;gr=2'/><gr:temp-gruu uri='sip:t@home.example;gr' first-cseq='1'/>";
    network.asks(
        notifier.notify(
            &[DEFAULT, "sip:new@home.example"],
            "state='active' event='created'",
            gruus,
        ),
        "200",
    );
    assert_eq!(identities(&network), [DEFAULT, NUMBER, "sip:new@home.example"]);
    let default = told!(network, Event::Notified(all) => all[0].identities[0].clone());
    assert_eq!(
        [default.public_gruu, default.temporary_gruu].map(|gruu| gruu.unwrap().to_string()),
        ["sip:p@home.example;gr=2", "sip:t@home.example;gr"]
    );

    let others = "<registration aor='tel:+15550101' id='r' state='active'><contact id='2' state='terminated' event='rejected'><uri>sip:other@192.0.2.99</uri></contact></registration>";
    network.asks(notifier.with_document(others), "200");
    network.asks(notifier.notify(&[DEFAULT], "state='terminated' event='unregistered'", ""), "200");
    assert_eq!(identities(&network), [NUMBER, "sip:new@home.example"]);
    assert!(network.dials("bob").1.get("Contact").contains("@192.0.2.7:"));
}

#[test]
fn a_shortened_registration_is_refreshed_and_authenticated_before_its_new_end() {
    for attributes in
        ["state='active' event='shortened' expires='60'", "state='active' event='re-authenticate'"]
    {
        let (mut network, mut notifier) = Notifier::start(7200);
        network.asks(notifier.notify(&[DEFAULT, NUMBER], attributes, ""), "200");
        let left = network.ue.registrations()[0].expires_at - network.now;
        assert_eq!(left.as_secs(), if attributes.contains("expires") { 60 } else { 3590 });

        let refresh = network.gets("REGISTER");
        assert_eq!(refresh.flow.local, network.sets[0].local.client());
        network.authenticates(&refresh, 3600);
        told!(network, Event::Reregistered(_));
        network.gets_after(3000.0, "REGISTER");
    }
}

#[test]
fn deactivated_leads_to_an_initial_registration_and_a_new_subscription() {
    let (mut network, mut notifier) = Notifier::start(3600);
    let notify = notifier.notify(&[DEFAULT, NUMBER], "state='terminated' event='deactivated'", "");
    network.asks(notify.with("Subscription-State", "terminated"), "200");
    let initial = network.gets("REGISTER");
    assert!(initial.flow.remote.to_string() == P_CSCF && identities(&network).is_empty());

    network.authenticates(&initial, 3600);
    assert_ne!(network.gets("SUBSCRIBE").get("Call-ID"), notifier.subscribe.get("Call-ID"));
    network.waits(32.0);
    assert_eq!(network.sets.len(), 1);
}

#[test]
fn rejected_releases_the_calls_and_the_sets_go_when_the_notify_is_done_with() {
    let (mut network, mut notifier) = Notifier::start(3600);
    network.is_in_call();
    let notify = notifier.notify(&[DEFAULT, NUMBER], "state='terminated' event='rejected'", "");
    let notify = network.sends(notify.with("Subscription-State", "terminated"));
    network.gets("200");
    network.accepts("BYE");
    assert!(network.failure().cause.contains("for good"));

    network.waits(31.0);
    network.sends(notify);
    assert_eq!(network.copies.last().unwrap().1.status(), Some(200));
    network.waits(1.0);
    told!(network, Event::Detached);
    assert!(network.sets.is_empty() && network.ue.deadline().is_none());
    network.gets_nothing();
}

#[test]
fn the_last_notify_may_overtake_or_follow_the_200_of_a_de_registration() {
    for overtakes in [true, false] {
        let (mut network, mut notifier) = Notifier::start(3600);
        network.user(|ue, now| ue.deregister(&ue.identities()[0], now));
        let register = network.gets("REGISTER");
        let last = notifier
            .notify(&[DEFAULT, NUMBER], "state='terminated' event='unregistered'", "")
            .with("Subscription-State", "terminated");
        if overtakes {
            network.asks(last.clone(), "200");
        }
        network.replies(&register, register.answer_as(200, "s"));
        if !overtakes {
            network.asks(last, "200");
        }
        let events = network.take_events();
        assert!(
            matches!(events.last(), Some(Event::Detached)) && network.sets.is_empty(),
            "{events:?}"
        );
        assert!(!events.iter().any(|event| matches!(event, Event::NotRegistered { .. })));
    }
}

#[test]
fn a_faulty_notify_is_refused_and_a_refused_subscription_leaves_the_registration() {
    let (mut network, mut notifier) = Notifier::start(3600);
    network.asks(notifier.with_document("<registration"), "400");
    network.asks(notifier.with_document("").with("Event", "presence"), "489");
    assert_eq!(identities(&network).len(), 2);

    let mut network = subscribing();
    let subscribe = network.gets("SUBSCRIBE");
    network.replies(&subscribe, subscribe.answer_as(489, "s"));
    told!(network, Event::Setback(failure) if failure.step == Step::Subscription);
    network.gets_after(3000.0, "REGISTER");
}

#[test]
fn the_end_of_the_identity_that_was_registered_is_that_of_its_whole_set() {
    let mut network = Network::registered(changed(softphone(), |own| own.subscribes = true));
    let subscribe = network.gets("SUBSCRIBE");
    let mut notifier = Notifier::accept(&mut network, subscribe, 3600);
    network.asks(notifier.notify(&[DEFAULT], "state='terminated' event='rejected'", ""), "200");
    assert!(network.failure().cause.contains("for good") && identities(&network).is_empty());
}

#[test]
fn a_subscription_that_the_notifier_ends_is_made_anew_while_anything_is_registered() {
    for (state, pause) in [
        ("terminated;reason=probation;retry-after=90", 90.0),
        ("terminated;reason=noresource", 60.0),
    ] {
        let (mut network, mut notifier) = Notifier::start(3600);
        network.asks(notifier.with_document("").with("Subscription-State", state), "200");
        network.gets_after(pause, "SUBSCRIBE");
    }
}
