//! freeDiameter as a relay agent, at 192.0.2.100, which connects to the HSS at 192.0.2.10.

use crate::lab::{DOMAIN, Lab, Process, eventually};

pub(super) const PROGRAM: &str = "/usr/bin/freeDiameterd";
/// That of the HSS, the PCRF and the CDF.
pub(super) const REALM: &str = "core.example";
const EXTENSIONS: [&str; 8] = [
    "dict_nasreq",
    "dict_sip",
    "dict_dcca",
    "dict_dcca_3gpp",
    "acl_wl",
    "dbg_msg_dumps",
    "dict_rfc5777",
    "dict_mip6i",
];

pub(super) fn extensions() -> [String; 8] {
    EXTENSIONS.map(|name| format!("/usr/lib/freeDiameter/{name}.fdx"))
}

/// `keys` are for its configuration, and `towards_hss` for that of its one static peer.
pub(super) fn start(lab: &Lab, keys: &str, towards_hss: &str) -> Process {
    lab.ip("address replace 192.0.2.100 dev lo");
    let admitted =
        lab.write("admitted", format!("ALLOW_IPSEC *.{DOMAIN}\nALLOW_IPSEC *.{REALM}\n"));
    let loads = EXTENSIONS.iter().zip(extensions()).map(|(name, path)| match *name {
        "acl_wl" => format!("LoadExtension = \"{path}\" : \"{admitted}\";\n"),
        // It looks up each AVP of each message that it receives.
        "dbg_msg_dumps" => format!("LoadExtension = \"{path}\" : \"0x0088\";\n"),
        _ => format!("LoadExtension = \"{path}\";\n"),
    });
    let text = format!(
        "Identity = \"agent.relay.example\"; Realm = \"relay.example\"; ListenOn = \"192.0.2.100\"; No_IPv6; TcTimer = 1;\n{keys}\n{}\
         ConnectPeer = \"hss.{REALM}\" {{ ConnectTo = \"192.0.2.10\"; {towards_hss} }};\n",
        loads.collect::<String>()
    );
    lab.start(PROGRAM, &["-c", &lab.write("agent.conf", text)])
}

/// Waits until it routes to so many peers.
#[track_caller]
pub(super) fn opens(agent: &Process, count: usize) {
    assert!(eventually(|| agent.log().matches("-> 'STATE_OPEN'").count() >= count));
}
