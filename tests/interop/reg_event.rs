//! Our reginfo documents against the schemas of RFC 3680 and RFC 5628, with xmllint.

use scripted::{Api, Sip, Socket};

use crate::lab::{DOMAIN, Lab};

const P_CSCF: &str = "127.0.0.1:5060";

#[test]
fn every_kind_of_notify_is_valid_and_a_subscription_outlasts_a_kill() {
    let lab = Lab::new();
    lab.write(
        "users.csv",
        "user,password,msisdn,identities,display_name\npbx,pw,15550101,+1555![0-9]{3}!,<P & Q>\n",
    );
    let config = format!(
        "domain = '{DOMAIN}'\nroles = ['p-cscf', 'i-cscf', 's-cscf']\ndata_dir = 'data'\nhss.subscribers = 'users.csv'\n\
         s-cscf.min_expires = 1\nadmin = {{ listen = '127.0.0.1:8080', token = 't' }}"
    );
    let (mut node, api) =
        (lab.node(&config), Api { address: "127.0.0.1:8080".into(), token: "t".into() });
    let (phone, identity) = (Socket::bind("127.0.0.2:5060"), format!("sip:pbx@{DOMAIN}"));
    let register = |expires: u32| {
        let contact = "\"a \\\"<&\\\u{7}>\" <sip:a&b@127.0.0.2;x=%3C>;q=0.5;audio;+sip.instance=\"<urn:gsma:imei:90420156-025763-0>\"";
        let request = phone
            .request("REGISTER", &format!("sip:{DOMAIN}"), &identity)
            .with("Contact", contact)
            .plus("Expires", expires);
        assert_eq!(
            phone
                .register(
                    request.with("Call-ID", format!("<\"{}\">", rand::random::<u32>())),
                    "pw",
                    P_CSCF
                )
                .status(),
            Some(200)
        );
    };
    let subscribe = |expires: u32| {
        let request = phone
            .request("SUBSCRIBE", &identity, &identity)
            .plus("Event", "reg")
            .plus("Expires", expires);
        assert_eq!(phone.ask(&request.to_bytes(), P_CSCF).status(), Some(200));
        request.get("Call-ID").to_owned()
    };
    let expect = |dialog: &str, marks: &[&str]| {
        let notify = Sip::parse(&phone.receive_bytes(dialog));
        phone.send(&notify.answer_as(200, "").to_bytes(), P_CSCF);
        assert!(
            marks.iter().all(|mark| format!("{notify:?}").contains(mark)),
            "{marks:?} in {notify:?}"
        );
        lab.validates(&notify.body, "reginfo-with-gruu.xsd");
    };
    let first = [
        "event=\"registered\"",
        "event=\"created\"",
        "pub-gruu",
        "temp-gruu",
        "wildcardedIdentity",
        "display-name",
        "unknown-param",
    ];

    register(600);
    expect(&subscribe(0), &["terminated;reason=timeout"]);
    let dialog = subscribe(600);
    expect(&dialog, &first);
    drop(node);
    node = lab.node(&config);
    register(600);
    expect(&dialog, &["event=\"refreshed\"", "version=\"1\""]);
    let changed = r#"{"user": "pbx", "password": "pw", "identities": "+1555![0-9]{3}!"}"#;
    assert_eq!(api.call("PUT", "/api/v1/subscribers/pbx", changed).status, 200);
    expect(&dialog, &["event=\"rejected\"", "state=\"active\""]);
    assert_eq!(api.status("POST", "/api/v1/registrations/pbx/reauthenticate?expires=1"), 204);
    expect(&dialog, &["event=\"shortened\""]);
    expect(&dialog, &["event=\"expired\"", "terminated;reason=noresource"]);

    for (event, route) in [
        ("unregistered", None),
        ("deactivated", Some("registrations")),
        ("rejected", Some("subscribers")),
    ] {
        register(600);
        let dialog = subscribe(600);
        expect(&dialog, &first);
        match route {
            Some(route) => assert_eq!(api.status("DELETE", &format!("/api/v1/{route}/pbx")), 204),
            None => register(0),
        }
        expect(&dialog, &[&format!("event=\"{event}\""), "Subscription-State: terminated"]);
    }
    node.stops();
}
