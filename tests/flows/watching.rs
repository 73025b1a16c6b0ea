//! The P-CSCF as subscriber, against a scripted home network: TS 24.229 §5.2.3 and §5.2.4.

use std::cell::Cell;

use crate::harness::*;

/// A registered UE whose P-CSCF has subscribed.
struct Watched<'a> {
    alice: Phone<'a>,
    home: Peer<'a>,
    subscribe: Sip,
    dialog: Dialog,
    version: Cell<u32>,
}

fn register(alice: &Phone<'_>, home: &Peer<'_>, expires: u32) -> Sip {
    alice.sends(alice.register(expires));
    let request = home.receives("REGISTER");
    let ok = request
        .answer_as(200, "home")
        .plus("Contact", format!("<{}>;expires={expires}", alice.contact()));
    let ok = ok
        .plus("P-Associated-URI", "<sip:a@home>, <tel:+1>")
        .plus("P-Service-Route", format!("<sip:{I_CSCF};lr>"));
    home.sends(
        ok.plus("P-Charging-Function-Addresses", "ccf=c")
            .plus("P-Charging-Vector", "icid=1;term-ioi=far.example"),
    );
    assert_eq!(alice.receives(200).get("P-Charging-Function-Addresses"), "");
    request
}

impl<'a> Watched<'a> {
    fn new(network: &'a Network, granted: u32) -> Self {
        let (alice, home) = (network.phone("alice"), network.peer(I_CSCF));
        let path = register(&alice, &home, 3600).get("Path").to_owned();
        let subscribe = home.receives("SUBSCRIBE");
        assert_eq!(subscribe.get("P-Asserted-Identity"), path);
        let ok = home.sends(home.answer(&subscribe, 200).plus("Expires", granted));
        Self {
            dialog: Dialog::of_callee(&subscribe, &ok),
            alice,
            home,
            subscribe,
            version: Cell::new(0),
        }
    }

    fn notify(&self, registrations: &str) -> Sip {
        let version = self.version.replace(self.version.get() + 1);
        let body = format!(
            r#"<reginfo xmlns="urn:ietf:params:xml:ns:reginfo" version="{version}" state="full">{registrations}</reginfo>"#
        );
        let request =
            self.dialog.request("NOTIFY").plus("Event", "reg").plus("Subscription-State", "active");
        Sip { body: body.into(), ..request.plus("Content-Type", "application/reginfo+xml") }
    }

    /// `states` are those of the registration and of the contact, then the event.
    fn element(&self, aor: &str, states: &str) -> String {
        let [registration, contact, event] = states.split(' ').collect::<Vec<_>>()[..] else {
            panic!()
        };
        let contact = format!(
            r#"<contact id="1" state="{contact}" event="{event}"><uri>{}</uri></contact>"#,
            self.alice.contact()
        );
        format!(
            r#"<registration aor="{aor}" id="{aor}" state="{registration}">{contact}</registration>"#
        )
    }

    /// Whether the P-CSCF asserts `identity` when the UE asks for it.
    fn asserts(&self, identity: &str) -> bool {
        let request = self
            .alice
            .request("MESSAGE", "tel:+2")
            .plus("P-Preferred-Identity", format!("<{identity}>"));
        uri_of(self.alice.delivers(request, &self.home).get("P-Asserted-Identity")) == identity
    }
}

#[test]
fn the_p_cscf_subscribes_once_for_each_private_identity_and_stores_what_the_200_tells() {
    only("p-cscf", &[], |network| {
        let Watched { alice, home, subscribe, .. } = Watched::new(network, 5000);
        assert_eq!(
            (subscribe.uri(), subscribe.get("To"), subscribe.get("Event")),
            ("sip:a@home", "<sip:a@home>", "reg")
        );
        assert!(
            subscribe.get("From").starts_with("<sip:10.0.0.1:5060>;tag=")
                && subscribe.get("Expires").parse::<u32>().unwrap() > 3600
        );
        assert_eq!(param(subscribe.get("P-Charging-Vector"), "orig-ioi"), Some(DOMAIN));

        register(&alice, &home, 3600);
        home.receives_nothing();
        assert_eq!(alice.texts(&home, "tel:+2").get("P-Charging-Function-Addresses"), "ccf=c");
        assert_eq!(network.registrations()[0][0].other_network.as_deref(), Some("far.example"));
    });
}

#[test]
fn a_notify_adds_identities_and_ranges_for_the_ues_own_contact() {
    only("p-cscf", &[], |network| {
        let watched = Watched::new(network, 5000);
        let range = watched.element("sip:x1@home", "active active created").replace("</reg", "<e:wildcardedIdentity xmlns:e=\"urn:3gpp:ns:extRegExp:1.0\">sip:x![0-9]+!@home</e:wildcardedIdentity></reg");
        let others = watched
            .element("sip:other@home", "active active registered")
            .replace(&watched.alice.contact(), "sip:192.0.2.99");
        let document = [
            watched.element("sip:b@home", "active active registered"),
            watched.element("sip:c@home", "open open created"),
            range,
            others,
        ];
        let ok = watched.home.gets(
            watched
                .notify(&document.concat())
                .plus("P-Charging-Vector", "icid-value=x;orig-ioi=home"),
            200,
        );
        assert!(ok.get("P-Charging-Vector").ends_with(";orig-ioi=home;term-ioi=ims.example.org"));

        let identities =
            ["sip:b@home", "sip:c@home", "sip:x77@home", "sip:xy@home", "sip:other@home"];
        assert_eq!(
            identities.map(|identity| watched.asserts(identity)),
            [true, true, true, false, false]
        );
    });
}

#[test]
fn a_notify_ends_one_identity_or_all() {
    for states in [
        "active terminated deactivated",
        "active terminated probation",
        "terminated terminated expired",
        "closed closed rejected",
    ] {
        only("p-cscf", &[], |network| {
            let watched = Watched::new(network, 5000);
            let others = watched
                .element("sip:a@home", states)
                .replace(&watched.alice.contact(), "sip:192.0.2.99");
            watched.home.gets(watched.notify(&(watched.element("tel:+1", states) + &others)), 200);
            assert!(!watched.asserts("tel:+1") && watched.asserts("sip:a@home"));

            watched.home.gets(watched.notify(&watched.element("sip:a@home", states)), 200);
            watched.alice.sends(watched.alice.request("MESSAGE", "tel:+2"));
            let unsubscribe = watched.home.accepts("SUBSCRIBE");
            assert_eq!(
                (unsubscribe.get("Expires"), unsubscribe.get("Call-ID")),
                ("0", watched.subscribe.get("Call-ID"))
            );
        });
    }
}

#[test]
fn a_terminated_subscription_is_forgotten() {
    only("p-cscf", &[], |network| {
        let watched = Watched::new(network, 5000);
        let ended = ["sip:a@home", "tel:+1"]
            .map(|aor| watched.element(aor, "terminated terminated unregistered"))
            .concat();
        watched.home.gets(
            watched.notify(&ended).with("Subscription-State", "terminated;reason=noresource"),
            200,
        );
        watched.home.gets(watched.notify(""), 481);
        network.advance(100);
        watched.home.receives_nothing();
    });
}

#[test]
fn a_faulty_or_foreign_notify_changes_nothing() {
    only("p-cscf", &[], |network| {
        let watched = Watched::new(network, 5000);
        let end = || watched.notify(&watched.element("tel:+1", "terminated terminated rejected"));
        let edited = |from: &str, to: &str| {
            let notify = end();
            Sip { body: String::from_utf8_lossy(&notify.body).replace(from, to).into(), ..notify }
        };
        for (notify, status) in [
            (edited("</reginfo>", "<registration"), 400),
            (
                edited(
                    "<reginfo",
                    "<!DOCTYPE a [<!ENTITY b SYSTEM \"file:///etc/hostname\">]><reginfo",
                ),
                400,
            ),
            (edited("</reginfo>", "&b;</reginfo>"), 400),
            (edited("</reginfo>", &format!("{}</reginfo>", " ".repeat(62_000))), 413),
            (end().with("Content-Type", "text/plain"), 415),
            (end().with("Event", "presence"), 489),
            (end().with("Call-ID", "another"), 481),
            (end().with("From", "<sip:a@home>;tag=another"), 481),
        ] {
            watched.home.gets(notify, status);
        }
        watched.alice.gets(end(), 403);
        let old = end();
        watched.home.gets(watched.notify(""), 200);
        watched.home.gets(old.clone(), 500);
        watched.home.gets(old.with("CSeq", "99 NOTIFY"), 200);
        assert!(watched.asserts("tel:+1"));
    });
}

#[test]
fn the_subscription_is_refreshed_on_time_and_begun_anew_after_481() {
    for (granted, notified, due) in [(2000, None, 1400), (1200, None, 600), (5000, Some(300), 150)]
    {
        only("p-cscf", &[], |network| {
            let watched = Watched::new(network, granted);
            let state =
                notified.map_or("active".into(), |expires| format!("active;expires={expires}"));
            watched.home.gets(watched.notify("").with("Subscription-State", state), 200);
            network.advance(due - 7);
            watched.home.receives_nothing();

            let refresh = watched.home.receives("SUBSCRIBE");
            assert_eq!(
                (refresh.uri(), refresh.get("CSeq"), network.elapsed().as_secs() / 2),
                ("sip:10.0.0.2:5060", "2 SUBSCRIBE", due / 2)
            );
            watched.home.answers(&refresh, 500);
            watched.home.gets(watched.notify(""), 200);
            network.advance(30);
            watched.home.answers(&watched.home.receives("SUBSCRIBE"), 481);

            let anew = watched.home.receives("SUBSCRIBE");
            assert!(
                anew.get("Call-ID") != refresh.get("Call-ID") && anew.get("To") == "<sip:a@home>"
            );
            watched.home.answers(&anew, 403);
        });
    }
}

#[test]
fn with_the_s_cscf_in_the_same_process_no_message_is_needed() {
    each_open_network(&[], |network| {
        let _alice = network.register("alice");
        network.advance(1);
        let subscribes = network
            .sent_to(I_CSCF.parse().unwrap())
            .iter()
            .filter(|sent| sent.0.start.starts_with("SUBSCRIBE"))
            .count();
        assert_eq!(subscribes, usize::from(network.topology == Topology::Split));
    });
}

#[test]
fn a_short_subscription_is_refreshed_every_time() {
    only("p-cscf", &[], |network| {
        let watched = Watched::new(network, 8);
        for cseq in 2..6 {
            let refresh = watched.home.receives("SUBSCRIBE");
            assert_eq!(refresh.get("CSeq"), format!("{cseq} SUBSCRIBE"));
            watched.home.sends(watched.home.answer(&refresh, 200).plus("Expires", 8));
        }
    });
}

#[test]
fn a_first_subscribe_that_fails_for_the_moment_is_tried_again() {
    only("p-cscf", &[], |network| {
        let (alice, home) = (network.phone("alice"), network.peer(I_CSCF));
        register(&alice, &home, 3600);
        home.sends(home.answer(&home.receives("SUBSCRIBE"), 503).plus("Retry-After", 10));
        home.receives_nothing();
        home.answers(&home.receives("SUBSCRIBE"), 403);
        network.advance(100);
    });
}

/// Registers with a 200 that has `lines` and no others.
fn accepted(alice: &Phone<'_>, home: &Peer<'_>, request: Sip, lines: &[(&str, &str)]) {
    alice.sends(request);
    let ok = home.receives("REGISTER").answer_as(200, "home");
    home.sends(lines.iter().fold(ok, |ok, (name, value)| ok.plus(name, value)));
    alice.receives(200);
}

#[test]
fn the_p_cscf_subscribes_anew_when_another_s_cscf_takes_the_user() {
    only("p-cscf", &[], |network| {
        let Watched { alice, home, subscribe, .. } = Watched::new(network, 5000);
        let lines = [("Expires", "60"), ("Service-Route", "<sip:orig@10.0.0.9;lr>")];
        accepted(&alice, &home, alice.register(60), &lines);
        assert_ne!(home.accepts("SUBSCRIBE").get("Call-ID"), subscribe.get("Call-ID"));
    });
}

#[test]
fn identities_are_asserted_as_the_home_network_writes_them_and_any_of_them_ends_the_set() {
    only("p-cscf", &[], |network| {
        let (mut alice, home) = (network.phone("alice"), network.peer(I_CSCF));
        let written = [r#""Al" <sip:+15550001@home;user=phone>"#, "<tel:+15550001>"];
        let listed = format!("{}, <sip:alias@home>", written.join(", "));
        let lines = [
            ("Expires", "60"),
            ("Service-Route", "<sip:10.0.0.2;lr>"),
            ("P-Associated-URI", &listed),
        ];
        accepted(&alice, &home, alice.register(60), &lines);
        let subscribe = home.receives("SUBSCRIBE");
        assert_eq!(subscribe.uri(), uri_of(written[0]));
        home.answers(&subscribe, 403);

        let request =
            alice.request("MESSAGE", "tel:+2").plus("P-Preferred-Identity", written.join(", "));
        assert_eq!(alice.delivers(request, &home).list("P-Asserted-Identity"), written);

        alice.identity = "sip:alias@home".into();
        accepted(&alice, &home, alice.register(0), &[("Expires", "0")]);
        assert!(network.registrations()[0].is_empty());
    });
}
