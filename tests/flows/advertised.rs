//! A P-CSCF behind a NAT that maps its port.

use crate::harness::*;

const PUBLIC: &str = "203.0.113.5:15060";

#[test]
fn phones_are_told_the_advertised_address_and_other_nodes_the_real_one() {
    each_network_with(&[("P_CSCF__ADVERTISE", PUBLIC)], |network| {
        let (alice, bob) = (network.register("alice"), network.register("bob"));
        let invite = alice.sends(
            alice.request("INVITE", &bob.identity).with("Route", format!("<sip:{PUBLIC};lr>")),
        );
        let offered = bob.receives("INVITE");
        assert!(
            offered.list("Via")[0].contains(PUBLIC)
                && offered.list("Record-Route")[0].contains(PUBLIC)
        );
        let answer = bob.answers(&offered, 200);

        let ok = alice.receives(200);
        assert!(ok.list("Record-Route").last().unwrap().contains(PUBLIC));
        alice.sends(Dialog::of_caller(&invite, &ok).request("ACK"));
        bob.receives("ACK");
        bob.delivers(Dialog::of_callee(&offered, &answer).request("BYE"), &alice);
    });
}
