//! A user of ours registers and calls from a visited network, through both borders.

use registrar::ContactEvent;

use crate::border::sees_no_inner_address;
use crate::emergency::{PSAP, SOS, reaches};
use crate::harness::*;

const VISITED_P_CSCF: &str = "10.1.0.1:5060";
const VISITED_BORDER: &str = "203.0.113.2:5060";
const PEER: &str = "probe_interval = 0\n[[ibcf.peer]]\nuri = 'sip:203.0.113.2'\ndomains = ['visited.example']\ntrusted = true";

fn abroad(is_lossy: bool, flow: impl Fn(&Network, Phone<'_>)) {
    let visited = format!(
        "domain = 'visited.example'\nroles = ['p-cscf', 'i-cscf', 's-cscf', 'e-cscf', 'ibcf']\n\
         p-cscf.listen = ['{VISITED_P_CSCF}']\ne-cscf.psap = [{{ uri = 'sip:{PSAP}' }}]\n\
         [ibcf]\nlisten = ['{VISITED_BORDER}']\nprobe_interval = 0\n\
         peer = [{{ uri = 'sip:{BORDER}', domains = ['{DOMAIN}'], trusted = true }}]"
    );
    Edge { ibcf: PEER, other: Some(&visited), is_lossy, ..Edge::default() }.run(|network| {
        let mut alice = network.phone("alice").device(1, 1);
        alice.next_hop = VISITED_P_CSCF.parse().unwrap();
        flow(network, alice);
    });
}

#[test]
fn a_roamer_registers_calls_and_is_called_with_both_networks_hidden() {
    abroad(true, |network, alice| {
        let bob = network.register("bob");
        let accepted = alice.registers();
        assert!(
            accepted.get("Path").contains(VISITED_P_CSCF)
                && accepted.get("Feature-Caps").is_empty()
        );
        assert_eq!(accepted.get("Require"), "outbound");
        assert_eq!(
            alice.texts(&bob, &bob.identity).list("P-Asserted-Identity")[1],
            "<tel:+15550101>"
        );
        let (outgoing, incoming) =
            (alice.calls(&bob, "tel:+15550102"), bob.calls(&alice, "tel:+15550101"));
        alice.registers();
        for (ours, theirs) in [outgoing, (incoming.1, incoming.0)] {
            alice.delivers(ours.request("INFO"), &bob);
            bob.delivers(theirs.request("BYE"), &alice);
        }
        sees_no_inner_address(network, VISITED_BORDER);
        let to_home = network.sent_to(BORDER.parse().unwrap());
        let mut lines = to_home.iter().flat_map(|(message, ..)| &message.lines);
        assert_eq!(lines.find(|(_, value)| value.contains("10.1.0.")), None);
    });
}

#[test]
fn the_visited_p_cscf_and_the_roamer_hear_of_a_deregistration() {
    abroad(false, |network, alice| {
        alice.registers();
        alice.subscribes();
        network.advance(5);
        assert!(network.deregister("alice", ContactEvent::Rejected));
        assert!(alice.accepts("NOTIFY").text().contains("rejected"));
        network.advance(5);
        assert!(network.registrations().iter().all(Vec::is_empty));
        alice.sends(alice.request("MESSAGE", "tel:+15550102"));
        alice.receives_nothing();
    });
}

#[test]
fn a_roamers_emergency_call_is_served_where_they_are() {
    abroad(false, |network, alice| {
        alice.authenticates(
            alice.register(600).with("Contact", format!("<{};sos>", alice.contact())),
            200,
        );
        let psap = network.peer(PSAP).towards(VISITED_P_CSCF);
        assert_eq!(
            reaches(&alice, alice.request("INVITE", SOS), &psap).list("P-Asserted-Identity")[1],
            "<tel:+15550101>"
        );
    });
}

#[test]
fn the_exit_tries_each_entry_point_of_the_home_network_and_then_answers_504() {
    let peer = |host| {
        format!(
            "[[ibcf.peer]]\nuri = 'sip:203.0.113.{host}'\ndomains = ['home.example']\ntrusted = true\n"
        )
    };
    Edge { ibcf: &format!("probe_interval = 0\n{}{}", peer(40), peer(41)), ..Edge::default() }.run(
        |network| {
            let (p_cscf, homes) = (
                network.peer("10.0.0.9:5060").towards(IBCF),
                [40, 41].map(|host| network.partner(&format!("203.0.113.{host}:5060"))),
            );
            let register = || {
                p_cscf
                    .request_as("sip:jo@home.example", "REGISTER", "sip:home.example")
                    .plus("Path", "<sip:10.0.0.9;lr>")
            };
            let sent = p_cscf.sends(register());
            homes[0].answers(&homes[0].receives("REGISTER"), 480);
            let arrived = homes[1].accepts("REGISTER");
            let accepted = p_cscf.outcome_of(&sent);
            assert_eq!(accepted.get("Path"), "<sip:10.0.0.9;lr>");
            assert_eq!(
                accepted.get("Feature-Caps"),
                format!("*;+g.3gpp.thig-path=\"{}\"", arrived.list("Path")[0])
            );

            let sent = p_cscf.sends(register());
            homes[0].receives("REGISTER");
            homes[1].answers(&homes[1].receives("REGISTER"), 305);
            assert_eq!(p_cscf.outcome_of(&sent).status(), Some(504));
        },
    );
}
