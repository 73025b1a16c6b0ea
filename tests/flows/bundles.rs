//! GPRS-IMS-Bundled and NASS-IMS-Bundled: TS 24.229 §5.2.2.1, §5.2.2.5, §5.2.2.6, §5.4.1.2.1D and E.

use registrar::Scheme;

use crate::harness::*;

const SIM_WITH_ADDRESS: &str = "001010000000005";
const ACCESS: Overrides<'_> = &[
    (
        "P_CSCF__ACCESS",
        "[{ network = '100.64.0.0/24', type = '3gpp' }, { network = '100.64.0.8', type = 'other' }, { network = '2001:db8::/32', type = '3gpp' }, \
          { network = '100.64.1.0/24', type = 'nass', lines = { '100.64.1.7' = 'line 7', '100.64.1.8' = 'line 8' } }]",
    ),
    ("P_CSCF__AKA_WITHOUT_IPSEC", "false"),
];

fn at<'a>(network: &'a Network, user: &str, ip: &str) -> Phone<'a> {
    let mut phone = network.phone_at(user, &format!("{ip}:5062"));
    phone.sim = None;
    phone
}

fn with_credentials(phone: &Phone<'_>) -> Sip {
    phone.register(60).plus(
        "Authorization",
        format!(r#"Digest username="{}", realm="{DOMAIN}", nonce="", response="""#, phone.username),
    )
}

fn schemes(network: &Network, user: &str) -> Vec<Scheme> {
    let all = network.registrations().into_iter().flatten();
    let mut schemes: Vec<_> =
        all.filter(|one| one.private.user() == user).map(|one| one.scheme).collect();
    schemes.dedup();
    schemes
}

#[test]
fn on_3gpp_access_the_address_stands_in_for_a_challenge() {
    each_network_with(ACCESS, |network| {
        let bob = network.register("bob");
        for (user, ip, identity) in [
            (SIM_WITH_ADDRESS, "100.64.0.5", "tel:+15550105"),
            ("six", "[2001:db8:0:6::77]", "sip:six@ims.example.org"),
        ] {
            let phone = at(network, user, ip);
            phone.gets(phone.register(60), 200);
            assert_eq!(schemes(network, user), [Scheme::GprsBundled]);
            phone.texts(&bob, &bob.identity);
            bob.texts(&phone, identity);
            // The mechanism is kept.
            phone.gets(with_credentials(&phone), 200);
            phone.gets(phone.register(0), 200);
        }
    });
}

#[test]
fn no_other_address_and_no_header_passes_for_the_subscribers() {
    each_network_with(ACCESS, |network| {
        for (user, ip) in [
            (SIM_WITH_ADDRESS, "100.64.0.6"),
            ("six", "[2001:db8:0:7::77]"),
            (IMSI, "100.64.0.1"),
            ("wired", "100.64.0.7"),
            (SIM_WITH_ADDRESS, "192.0.2.5"),
        ] {
            let mut thief = at(network, user, ip);
            thief.gets(thief.register(60), 403);
            let (own, theirs) = (
                format!("SIP/2.0/UDP {};branch=z9hG4bKown", thief.sent_by),
                "SIP/2.0/UDP 100.64.0.5",
            );
            if user != IMSI {
                thief.gets(thief.register(60).plus("Via", &own).plus("Via", theirs), 403);
            }
            thief.gets(thief.register(60).plus("Via", format!("{own}2;received=100.64.0.5")), 403);
            thief.gets(
                thief.register(60).plus(
                    "P-Access-Network-Info",
                    r#"ADSL;dsl-location="line 7";Network-Provided"#,
                ),
                403,
            );
            thief.sent_by = "100.64.0.5:5062".into();
            thief.gets(thief.register(60), 403);
        }
        // An address proves nothing on a network that is not known to guard it.
        let outside = at(network, "both", "100.64.0.8");
        outside.registers();
        assert_eq!(schemes(network, "both"), [Scheme::Digest]);
    });
}

#[test]
fn a_line_stands_in_for_a_challenge_with_credentials_or_without() {
    each_network_with(ACCESS, |network| {
        let (wired, both) = (at(network, "wired", "100.64.1.7"), at(network, "both", "100.64.1.8"));
        wired.gets(wired.register(60), 200);
        for _ in 0..2 {
            both.gets(with_credentials(&both), 200);
        }
        assert_eq!(
            [schemes(network, "wired"), schemes(network, "both")],
            [[Scheme::NassBundled]; 2]
        );
        wired.texts(&both, &both.identity);
    });
}

#[test]
fn on_another_line_or_an_unknown_one_only_a_password_serves() {
    each_network_with(ACCESS, |network| {
        for ip in ["100.64.1.8", "100.64.1.9"] {
            let wired = at(network, "wired", ip);
            wired.gets(wired.register(60), 403);
            wired.gets(with_credentials(&wired), 403);
        }
        let both = at(network, "both", "100.64.1.7");
        both.gets(both.register(60), 403);
        both.authenticates(with_credentials(&both), 200);
        // The mechanism is kept.
        both.registers();
        for (user, ip) in [("both", "100.64.1.9"), ("alice", "100.64.1.8"), ("bob", "100.64.0.5")] {
            at(network, user, ip).registers();
            assert_eq!(schemes(network, user), [Scheme::Digest]);
        }
    });
}

#[test]
fn a_sim_falls_back_to_its_address_after_420_but_not_while_it_has_ipsec() {
    for has_ipsec in [false, true] {
        each_network_with(&[ACCESS, if has_ipsec { IPSEC } else { &[] }].concat(), |network| {
            let (handset, bare) = (
                Handset::new(network.phone_at(OTHER_IMSI, "100.64.0.9:5060"), 6000),
                at(network, OTHER_IMSI, "100.64.0.9"),
            );
            if has_ipsec {
                handset.registers();
            } else {
                assert_eq!(handset.gets(handset.register(60), 420).get("Unsupported"), "sec-agree");
            }
            bare.gets(bare.register(60), if has_ipsec { 421 } else { 200 });
        });
    }
}

#[test]
fn the_s_cscf_goes_by_what_the_p_cscf_provides_in_register_and_in_requests() {
    only("s-cscf", &[], |network| {
        let (p_cscf, i_cscf) = (network.peer(P_CSCF).towards(S_CSCF), network.peer(I_CSCF));
        let from = |ue: &str, request: Sip| {
            let branch = request.get("Call-ID").to_owned();
            request
                .plus("Via", format!("SIP/2.0/UDP {P_CSCF};branch=z9hG4bK{branch}"))
                .plus("Via", format!("SIP/2.0/UDP {ue}"))
        };
        let register = |user: &str| {
            let identity = format!("sip:{user}@{DOMAIN}");
            p_cscf
                .request_as(&identity, "REGISTER", &format!("sip:{DOMAIN}"))
                .with("To", format!("<{identity}>"))
        };
        let ok = p_cscf.gets(from("10.9.9.9;received=100.64.0.5", register(SIM_WITH_ADDRESS)), 200);
        let message = || {
            p_cscf
                .request_as("tel:+15550105", "MESSAGE", "tel:+15550102")
                .plus("Route", ok.get("Service-Route"))
                .plus("P-Asserted-Identity", "<tel:+15550105>")
        };
        p_cscf.gets(from("100.64.0.5;received=100.64.0.6", message()), 403);
        p_cscf.delivers(from("100.64.0.5", message()), &i_cscf);

        for (access, visited, status) in [
            (r#"IEEE-802.3;eth-location="line 7";network-provided"#, DOMAIN, 200),
            (r#"GPON;network-provided;fiber-location="line 7""#, DOMAIN, 200),
            (r#"ADSL;dsl-location="line 7""#, DOMAIN, 403),
            (r#"ADSL;dsl-location="line 7";network-provided"#, "visited.example", 403),
        ] {
            p_cscf.gets(
                register("wired")
                    .plus("P-Access-Network-Info", access)
                    .plus("P-Visited-Network-ID", visited),
                status,
            );
        }
        for (user, status) in [("alice", 200), ("bob", 403)] {
            p_cscf.gets(
                register("alice").plus(
                    "Authorization",
                    format!(r#"Digest username="{user}", integrity-protected="auth-done""#),
                ),
                status,
            );
        }
    });
}
