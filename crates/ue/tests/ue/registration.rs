//! TS 24.229 §5.1.1.2, §5.1.1.4 and §5.1.1.6.

use ims_types::{PrivateUserIdentity, PublicUserIdentity};
use scripted::{Sim, param};
use sip_core::Protocol;
use ue::{Event, Identities, Imsi, Party, Step};

use crate::network::{Network, address, told};
use crate::script::*;

fn identity(uri: &str) -> PublicUserIdentity {
    PublicUserIdentity::parse(uri).unwrap()
}

/// The example is that of TS 23.003 §13.3 and §13.4B.
#[test]
fn identities_come_from_the_isim_or_else_from_the_imsi() {
    let register = Network::new(handset()).registers();
    assert_eq!(register.uri(), format!("sip:{DOMAIN}"));
    assert_eq!(register.get("To"), format!("<{TEMPORARY}>"));
    assert_eq!(
        param(register.get("Authorization"), "username"),
        Some(&*format!("{IMSI}@{DOMAIN}"))
    );
    let imsi: Imsi = "310150123456789".parse().unwrap();
    assert_eq!(imsi.home_domain(true).as_str(), "ims.mnc150.mcc310.3gppnetwork.org");

    let domain = "home.example".parse().unwrap();
    let private = PrivateUserIdentity::new("card-7@realm.example", &domain).unwrap();
    let isim = Identities::of_isim(domain, private, identity(DEFAULT));
    let register = Network::new(changed(handset(), |own| own.identities = isim)).registers();
    assert_eq!(
        [register.uri(), register.get("To")],
        ["sip:home.example", "<sip:ann@home.example>"]
    );
    assert_eq!(param(register.get("Authorization"), "username"), Some("card-7@realm.example"));
}

#[test]
fn the_initial_register_is_unprotected_and_has_every_field() {
    let mut network = Network::new(handset());
    network.waits(100.0);
    network.gets_nothing();
    let register = network.registers();

    assert_eq!((register.flow.local, register.flow.remote), (address(UE), address(P_CSCF)));
    assert!(register.get("From").starts_with(&format!("<{TEMPORARY}>;tag=")));
    assert_eq!(register.get("Expires"), "600000");
    assert_eq!(
        register.get("Authorization"),
        format!(
            r#"Digest username="{IMSI}@{DOMAIN}", realm="{DOMAIN}", uri="sip:{DOMAIN}", nonce="", response="""#
        )
    );
    assert!(
        register.get("Via").starts_with(&format!("SIP/2.0/UDP {UE};"))
            && contact(&register).ends_with(UE)
    );
    assert!(param(register.get("Contact"), "+sip.instance").unwrap().starts_with("<urn:uuid:"));
    assert!(
        param(register.get("Contact"), "methods")
            .unwrap()
            .split(',')
            .any(|method| method == "MESSAGE")
    );
    assert_eq!(register.list("Supported"), ["path", "gruu"]);
    assert_eq!([register.get("Require"), register.get("Proxy-Require")], ["sec-agree"; 2]);
    assert_eq!(
        ["Path", "Security-Verify", "P-Access-Network-Info"].map(|name| register.get(name)),
        [""; 3]
    );

    let offers = register.list("Security-Client");
    let has = |offer: &&str, name, value| param(offer, name) == Some(value);
    for (alg, ealg) in [
        ("hmac-sha-1-96", "aes-cbc"),
        ("hmac-sha-1-96", "null"),
        ("aes-gmac", "null"),
        ("null", "aes-gcm"),
        ("hmac-md5-96", "des-ede3-cbc"),
    ] {
        for mode in ["trans", "UDP-enc-tun"] {
            assert!(offers.iter().any(|offer| has(offer, "alg", alg)
                && has(offer, "ealg", ealg)
                && has(offer, "mod", mode)));
        }
    }
    let ends =
        |offer| ["spi-c", "spi-s", "port-c", "port-s"].map(|name| param(offer, name).unwrap());
    let [spi_c, spi_s, port_c, port_s] = ends(offers[0]);
    assert!(spi_c != spi_s && port_c != port_s);
    assert!(
        offers
            .iter()
            .all(|offer| offer.starts_with("ipsec-3gpp;") && ends(offer) == ends(offers[0]))
    );
}

#[test]
fn a_protected_register_names_the_server_port_and_the_cell() {
    for transport in [Protocol::Udp, Protocol::Tcp] {
        let mut network = Network::new(changed(handset(), |own| own.transport = transport));
        let first = network.registers();
        let answer = network.authenticates(&first, 3600);

        let [client, server] = ["port-c", "port-s"].map(|name| {
            format!("192.0.2.7:{}", param(first.get("Security-Client"), name).unwrap())
        });
        assert_eq!(
            (answer.flow.protocol, answer.flow.local, answer.flow.remote),
            (transport, address(&client), address("192.0.2.1:5100"))
        );
        assert!(
            answer.get("Via").starts_with(&format!("SIP/2.0/{transport} {server};"))
                && contact(&answer).ends_with(&server)
        );
        assert_eq!(answer.get("P-Access-Network-Info"), CELL);
    }
}

#[test]
fn the_200_gives_expiry_route_identities_and_gruus() {
    let mut network = Network::registered(handset());
    let stored = network.ue.registrations()[0].clone();
    assert!(stored.is_barred && stored.expires == 3600 && stored.service_route == [SERVICE_ROUTE]);
    assert_eq!(
        stored.identities.iter().map(|own| own.uri.to_string()).collect::<Vec<_>>(),
        [DEFAULT, NUMBER]
    );
    let gruus = |network: &Network| {
        let default = &network.ue.registrations()[0].identities[0];
        [&default.public_gruu, &default.temporary_gruu]
            .map(|gruu| gruu.as_ref().unwrap().to_string())
    };
    assert_eq!(gruus(&network), [GRUU, TEMPORARY_GRUU]);

    let refresh = network.registers();
    let own = format!(r#"<{}>;temp-gruu="sip:tgruu.2@home.example;gr""#, contact(&refresh));
    network.replies(
        &refresh,
        grant(&refresh, 0)
            .with("Contact", own)
            .with("Expires", 900)
            .with("Service-Route", "<sip:a;lr>, <sip:b;lr>"),
    );
    let stored = told!(network, Event::Reregistered(stored) => stored);
    assert!(stored.expires == 900 && stored.service_route == ["<sip:a;lr>", "<sip:b;lr>"]);
    assert_eq!(gruus(&network), [GRUU, "sip:tgruu.2@home.example;gr"]);
    assert!(!Network::registered(softphone()).ue.registrations()[0].is_barred);
}

#[test]
fn a_refresh_comes_600_seconds_early_or_at_half_time_or_when_features_change() {
    let mut network = Network::registered(handset());
    for (pause, granted) in [(3000.0, 1201), (601.0, 1200), (600.0, 100), (50.0, 3600)] {
        let refresh = network.gets_after(pause, "REGISTER");
        network.replies(&refresh, grant(&refresh, granted));
    }
    network.user(|ue, now| ue.set_features(vec!["video".into()], now));
    assert!(network.gets_after(1.0, "REGISTER").get("Contact").contains(">;video;"));
}

#[test]
fn a_refresh_repeats_the_last_answer_inside_the_set_and_offers_new_ports() {
    let mut network = Network::new(handset());
    let first = network.registers();
    let answer = network.authenticates(&first, 3600);
    let refresh = network.gets_after(3000.0, "REGISTER");

    assert_eq!(refresh.flow, answer.flow);
    for name in [
        "Call-ID",
        "From",
        "To",
        "Contact",
        "Expires",
        "Authorization",
        "Security-Verify",
        "Supported",
        "P-Access-Network-Info",
    ] {
        assert_eq!(refresh.get(name), answer.get(name));
    }
    assert_eq!(refresh.get("CSeq"), "3 REGISTER");
    let is_same = |name| {
        param(refresh.get("Security-Client"), name) == param(answer.get("Security-Client"), name)
    };
    assert_eq!(["spi-c", "spi-s", "port-c", "port-s"].map(is_same), [false, false, false, true]);
}

#[test]
fn after_423_the_minimum_is_asked_for_from_then_on() {
    let mut network = Network::new(changed(handset(), |own| own.expires = 30));
    let first = network.registers();
    network.replies(&first, first.answer_as(423, "s").plus("Min-Expires", 60));
    let second = network.gets("REGISTER");
    let challenge = network.challenge(&second);
    let answer = network.is_answered(&second, &challenge);
    network.replies(&answer, answer.answer_as(423, "s").plus("Min-Expires", 120));
    let again = network.gets("REGISTER");
    assert_proves(&again, "Authorization", &Sim::default().password(&challenge));
    assert_eq!([second.get("Expires"), again.get("Expires")], ["60", "120"]);
    assert_eq!(again.flow, answer.flow);

    network.replies(&again, grant(&again, 120));
    let refresh = network.gets_after(60.0, "REGISTER");
    assert_eq!(refresh.get("Expires"), "120");
    network.replies(&refresh, refresh.answer_as(423, "s").plus("Min-Expires", 120));
    told!(network, Event::Setback(failure) if failure.cause.contains("no longer one"));
    network.gets_nothing();
}

#[test]
fn an_additional_identity_waits_its_turn_shares_the_set_and_has_its_own_schedule() {
    const WORK: &str = "sip:work@home.example";
    let mut network = Network::new(handset());
    let first = network.registers();
    network.user(|ue, now| ue.register(identity(WORK), now));
    network.gets_nothing();
    let answer = network.authenticates(&first, 3600);

    let additional = network.gets("REGISTER");
    assert!(additional.flow == answer.flow && additional.get("To") == format!("<{WORK}>"));
    assert!(
        ["Contact", "Authorization", "Security-Verify"]
            .iter()
            .all(|name| additional.get(name) == answer.get(name))
    );
    network.replies(
        &additional,
        grant(&additional, 200).with("P-Associated-URI", format!("<{WORK}>")),
    );
    let refresh = network.gets_after(100.0, "REGISTER");
    assert_eq!(refresh.get("Call-ID"), additional.get("Call-ID"));
    network.replies(&refresh, grant(&refresh, 200).with("P-Associated-URI", format!("<{WORK}>")));

    network.user(|ue, now| ue.deregister(&identity(WORK), now));
    assert_eq!(network.accepts("REGISTER").get("To"), format!("<{WORK}>"));
    assert!(network.ue.registrations().len() == 1 && network.sets.len() == 1);
    assert_eq!(network.gets_after(2900.0, "REGISTER").get("To"), format!("<{TEMPORARY}>"));
}

#[test]
fn de_registration_ends_calls_first_is_protected_and_takes_the_sets_with_it() {
    let mut network = Network::registered(changed(handset(), |own| own.subscribes = true));
    let subscribe = network.gets("SUBSCRIBE");
    network.replies(&subscribe, reply(&subscribe, 200, "s").plus("Expires", 3600));
    network.is_in_call();
    network.user(|ue, now| ue.deregister(&identity(TEMPORARY), now));
    let bye = network.gets("BYE");
    network.asks(request("INVITE"), "480");
    network.replies(&bye, bye.answer_as(200, "bob"));
    told!(network, Event::Ended(_, Ok(Party::Local)));

    let (register, set) = (network.gets("REGISTER"), network.sets[0].clone());
    assert_eq!((register.flow.local, register.get("Expires")), (set.local.client(), "0"));
    assert!(
        register.get("Via").contains(&set.local.server().to_string())
            && contact(&register) == contact(&subscribe)
    );
    assert!(
        ["Security-Client", "Security-Verify", "P-Access-Network-Info"]
            .iter()
            .all(|name| !register.get(name).is_empty())
    );
    assert!(
        param(register.get("Authorization"), "response")
            .is_some_and(|response| response.len() == 32)
    );
    assert!(param(register.get("Contact"), "+sip.instance").is_some());

    network.replies(&register, register.answer_as(200, "s"));
    told!(network, Event::Deregistered(_));
    assert!(network.ue.registrations().is_empty());
    network.waits(0.5);
    told!(network, Event::Detached);
    assert!(network.sets.is_empty() && network.ue.deadline().is_none());
    network.gets_nothing();
}

#[test]
fn a_de_registration_answers_a_challenge_and_reports_a_refusal() {
    let mut network = Network::registered(handset());
    network.user(|ue, now| ue.deregister(&identity(TEMPORARY), now));
    let register = network.gets("REGISTER");
    let challenge = network.challenge(&register);
    let answer = network.is_answered(&register, &challenge);
    assert_eq!(answer.get("Expires"), "0");

    network.replies(&answer, answer.answer_as(500, "s"));
    assert_eq!(network.failure().step, Step::Deregistration);
    network.waits(4000.0);
    network.gets_nothing();
    assert!(network.sets.is_empty());
}
