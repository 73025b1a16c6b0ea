//! Kamailio's P-, I- and S-CSCF, with the kernel's ESP. Its IMS modules run only under QEMU.

use std::sync::atomic::Ordering;

use scripted::Sim;

use super::cx::Hss;
use super::{run, trace};
use crate::guest::in_guest_with;
use crate::ipsec::access::{Access, Kind};
use crate::lab::{DOMAIN, Lab, Process, eventually};

const CONFIGURATIONS: [(&str, &str); 4] = [
    ("node", include_str!("kamailio/node.cfg")),
    ("p-cscf", include_str!("kamailio/p-cscf.cfg")),
    ("i-cscf", include_str!("kamailio/i-cscf.cfg")),
    ("s-cscf", include_str!("kamailio/s-cscf.cfg")),
];
const TABLES: [(&str, &str); 3] = [
    ("nds_trusted_domains", "trusted_domain(string)\n"),
    ("s_cscf", "id(int) s_cscf_uri(string)\n1:sip\\:192.0.2.1\\:6060\n"),
    ("s_cscf_capabilities", "id_s_cscf(int) capability(int)\n1:0\n"),
];

/// The daemon, and the modules that it loads.
pub(crate) fn files() -> Vec<String> {
    let lines = CONFIGURATIONS.iter().flat_map(|(_, text)| text.lines());
    let modules = lines.filter_map(|line| line.strip_prefix("loadmodule "));
    let path = |name: &str| {
        format!("/usr/lib/x86_64-linux-gnu/kamailio/modules/{}", name.trim_matches('"'))
    };
    modules.map(path).chain(["/usr/sbin/kamailio".into()]).collect()
}

/// Starts one role. Its HSS is at 127.0.0.1, and has that as its name.
pub(crate) fn start_role(lab: &Lab, role: &str) -> Process {
    ["/tmp/tables", "/etc"].iter().for_each(|folder| std::fs::create_dir_all(folder).unwrap());
    std::fs::write("/etc/protocols", "tcp 6\n").unwrap();
    TABLES
        .iter()
        .for_each(|(name, rows)| std::fs::write(format!("/tmp/tables/{name}"), rows).unwrap());
    CONFIGURATIONS.iter().for_each(|(name, text)| drop(lab.write(&format!("{name}.cfg"), text)));

    let peer = format!(
        "<?xml version='1.0'?><DiameterPeer FQDN='{role}' Realm='{DOMAIN}' Vendor_Id='10415' Product_Name='{role}' Tc='10' Workers='1'>\
             <Peer FQDN='127.0.0.1' Realm='{DOMAIN}' port='3868'/><Auth id='16777216' vendor='10415'/><DefaultRoute FQDN='127.0.0.1' metric='1'/></DiameterPeer>"
    );
    lab.write(&format!("{role}.xml"), peer);
    // With its default allocator, the S-CSCF deadlocks.
    let flags = format!("-DD -E -x fm -X fm -m 32 -Y . -w {} -f {role}.cfg", lab.path(""));
    lab.start("/usr/sbin/kamailio", &flags.split(' ').collect::<Vec<_>>())
}

fn start_core(lab: &Lab) -> [Process; 3] {
    let (hss, roles) =
        (Hss::start(), ["p-cscf", "i-cscf", "s-cscf"].map(|role| start_role(lab, role)));
    assert!(eventually(|| hss.peers.load(Ordering::Relaxed) >= 2));
    roles
}

#[test]
fn the_ue_registers_with_aka_and_ipsec_at_kamailios_ims_core() {
    in_guest_with(&files(), || {
        let lab = Lab::new();
        let access = Access::new(&lab, Kind::Ipv4, 7);
        let _core = start_core(&lab);
        let [k, opc] = [Sim::default().k, Sim::default().opc].map(hex::encode);
        let registers = |number: u8, flags| {
            // This P-CSCF takes UEs with one address for one UE.
            access.ue.run(|| lab.ip(&format!("address add 192.0.2.1{number}/24 dev uplink")));
            let line = format!(
                "register --proxy 192.0.2.1 --bind 192.0.2.1{number} --imsi 00101000000000{number} --k {k} --opc {opc} --hold 1 {flags}"
            );
            access.ue.run(|| run(&lab, &line))
        };

        let plain = registers(1, "--security none --no-subscribe --sqn 100000");
        assert!(
            plain["registrations"][0]["mechanism"] == "IMS AKA without IPsec"
                && trace(&plain).contains(&"REGISTER AUTS".into())
        );
        for (number, flags, algorithms) in [
            (2, "", "hmac-md5-96/null"),
            (3, "--algorithms hmac-sha-1-96/aes-cbc", "hmac-sha-1-96/aes-cbc"),
        ] {
            let protected = registers(number, flags);
            assert_eq!(
                protected["registrations"][0]["mechanism"],
                format!("IMS AKA with IPsec ({algorithms})")
            );
            assert!(
                trace(&protected).contains(&"200 OK NOTIFY".into())
                    && protected["warnings"] == serde_json::json!([]),
                "{protected}"
            );
        }
    });
}
