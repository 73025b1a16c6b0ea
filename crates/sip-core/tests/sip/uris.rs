use sip_core::{Host, Scheme, Uri};

fn uri(text: &str) -> Uri<'_> {
    Uri::parse(text).unwrap()
}

#[test]
fn each_scheme_is_split_into_its_parts() {
    let sips = uri("SIPS:alice;day=1:secret@[2001:db8::1]:5061;transport=tcp;lr?subject=x");
    assert_eq!((sips.scheme(), sips.user()), (Scheme::Sips, Some("alice;day=1")));
    assert_eq!(sips.socket_addr(), "[2001:db8::1]:5061".parse().ok());
    assert_eq!(sips.params().get("Transport"), Some("tcp"));
    assert!(sips.params().contains("lr") && sips.has_headers());
    assert!(sips.without_headers().as_str().ends_with(";lr"));

    let tel = uri("tel:7042;phone-context=example.com");
    assert_eq!((tel.scheme(), tel.user(), tel.host()), (Scheme::Tel, Some("7042"), None));
    assert_eq!(tel.params().get("phone-context"), Some("example.com"));

    assert_eq!(uri("urn:service:sos.fire").scheme(), Scheme::Urn);
    assert_eq!(uri("sip:0711").host(), Some(Host::Name("0711")));
}

#[test]
fn malformed_uris_are_refused() {
    for text in [
        "",
        "sip:",
        "sip:@example.com",
        "sip:a@",
        "sip:a b@example.com",
        "sip:2001:db8::1",
        "sip:[2001:db8::g]",
        "sip:example.com:65536",
        "sip:example.com:",
        "<sip:example.com>",
        "sip:\u{e9}@example.com",
        "tel:",
        "urn:service",
    ] {
        assert!(Uri::parse(text).is_err(), "{text}");
    }
}

/// The examples of RFC 3261 §19.1.4.
#[test]
fn equivalence_follows_rfc_3261() {
    for (a, b) in [
        ("sip:%61lice@atlanta.com;transport=TCP", "sip:alice@AtLanTa.CoM;Transport=tcp"),
        ("sip:carol@chicago.com", "sip:carol@chicago.com;newparam=5"),
        ("sip:carol@chicago.com;security=on", "sip:carol@chicago.com;newparam=5"),
        (
            "sip:biloxi.com;transport=tcp;method=REGISTER?to=sip:bob%40biloxi.com",
            "sip:biloxi.com;method=REGISTER;transport=tcp?to=sip:bob%40biloxi.com",
        ),
        (
            "sip:alice@atlanta.com?subject=project%20x&priority=urgent",
            "sip:alice@atlanta.com?priority=urgent&subject=project%20x",
        ),
    ] {
        assert!(uri(a).is_equivalent(uri(b)) && uri(b).is_equivalent(uri(a)), "{a} {b}");
    }
    for (a, b) in [
        ("SIP:ALICE@AtLanTa.CoM;Transport=udp", "sip:alice@AtLanTa.CoM;Transport=UDP"),
        ("sip:bob@biloxi.com", "sip:bob@biloxi.com:5060"),
        ("sip:bob@biloxi.com", "sip:bob@biloxi.com;transport=udp"),
        ("sip:carol@chicago.com", "sip:carol@chicago.com?Subject=next%20meeting"),
        ("sip:bob@phone21.boxesbybob.com", "sip:bob@192.0.2.4"),
        ("sip:carol@chicago.com;security=on", "sip:carol@chicago.com;security=off"),
    ] {
        assert!(!uri(a).is_equivalent(uri(b)) && !uri(b).is_equivalent(uri(a)), "{a} {b}");
    }
}
