//! Our roles beside Kamailio's, whose IMS modules run only under QEMU.

use super::{SIM, connects, hss, node};
use crate::guest::in_guest_with;
use crate::ipsec::access::{Access, Kind};
use crate::lab::{Lab, eventually};

use crate::ue::ims::{files, start_role};
use crate::ue::{run, trace};

#[test]
fn kamailios_i_and_s_cscf_register_users_at_our_hss_behind_our_p_cscf() {
    in_guest_with(&files(), || {
        let lab = Lab::new();
        let access = Access::new(&lab, Kind::Ipv4, 7);
        let hss = hss(&lab, "hss.listen = '127.0.0.1:3868'\ndiameter.host = '127.0.0.1'");
        let _theirs = ["i-cscf", "s-cscf"].map(|role| start_role(&lab, role));
        connects(&hss, 2);
        let keys = "trusted = ['192.0.2.1']\n[p-cscf]\nlisten = ['192.0.2.1']\nhome = ['sip:192.0.2.1:4060']\nipsec = {}";
        let ours = node(&lab, "'p-cscf'", keys);
        let result = access
            .ue
            .run(|| run(&lab, &format!("register --proxy 192.0.2.1 {SIM} --sqn 100000 --hold 1")));
        assert!(
            result["registrations"][0]["mechanism"]
                .as_str()
                .unwrap()
                .starts_with("IMS AKA with IPsec")
        );
        assert!(
            ["REGISTER AUTS", "200 OK NOTIFY"]
                .iter()
                .all(|step| trace(&result).iter().any(|own| own.starts_with(step))),
            "{result}"
        );
        // It is in the profile that our HSS has sent.
        assert!(result["registrations"][0].to_string().contains("+15550103"), "{result}");
        assert!(!ours.log().contains("ERROR"));
    });
}

#[test]
fn kamailios_p_cscf_registers_a_ue_over_ipsec_at_our_i_and_s_cscf() {
    in_guest_with(&files(), || {
        let lab = Lab::new();
        let access = Access::new(&lab, Kind::Ipv4, 7);
        let keys = "trusted = ['192.0.2.1']\ni-cscf.listen = ['192.0.2.1:4060']\ns-cscf.listen = ['192.0.2.1:6060']\ns-cscf.accept_unmarked_aka = true";
        let (ours, _theirs) = (node(&lab, "'i-cscf', 's-cscf'", keys), start_role(&lab, "p-cscf"));
        assert!(eventually(|| std::net::TcpStream::connect("192.0.2.1:5060").is_ok()));
        let result =
            access.ue.run(|| run(&lab, &format!("register --proxy 192.0.2.1 {SIM} --hold 1")));
        assert!(
            result["registrations"][0]["mechanism"]
                .as_str()
                .unwrap()
                .starts_with("IMS AKA with IPsec")
        );
        assert!(trace(&result).contains(&"200 OK NOTIFY".into()), "{result}");
        ours.wait_for("registered user=001010000000001@");
    });
}
