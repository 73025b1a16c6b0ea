//! RFC 3263 against dnsmasq.

use crate::lab::{DOMAIN, Lab, source};
use crate::sipp::{ALICE, Access};

#[test]
fn the_p_cscf_follows_naptr_and_srv_to_the_server_that_is_up() {
    let lab = Lab::new();
    let records = [
        format!("--naptr-record={DOMAIN},10,10,s,SIP+D2T,,_sip._tcp.entry.test"),
        format!("--naptr-record={DOMAIN},20,10,s,SIP+D2U,,_sip._udp.wrong.test"),
        "--srv-host=_sip._tcp.entry.test,down.test,5060,10".into(),
        "--srv-host=_sip._tcp.entry.test,up.test,5070,20".into(),
        "--host-record=down.test,127.0.1.99".into(),
        "--host-record=up.test,127.0.1.12".into(),
    ];
    let options = [
        "-d",
        "-q",
        "-C",
        "/dev/null",
        "--no-resolv",
        "--no-hosts",
        "--local=/test/",
        "-p",
        "5353",
    ];
    let dns = lab.start(
        "dnsmasq",
        &options.into_iter().chain(records.iter().map(String::as_str)).collect::<Vec<_>>(),
    );
    dns.wait_for("started");

    let (common, subscribers) = (
        format!("domain = '{DOMAIN}'\ntrusted = ['127.0.1.0/24']"),
        source("config/lab-subscribers.csv"),
    );
    let _home = lab.node(&format!("{common}\nroles = ['i-cscf', 's-cscf']\nhss.subscribers = '{subscribers}'\ni-cscf.listen = ['127.0.1.12:5070']"));
    let _edge = lab.node(&format!("{common}\nroles = ['p-cscf']\ndns = ['127.0.0.1:5353']\np-cscf.listen = ['127.0.1.11:5060']"));

    Access { lab: &lab, proxy: "127.0.1.11:5060", transport: "u1", ip: "127.0.0.2" }
        .run("register", &ALICE, "")
        .succeeds();
    dns.wait_for("down.test is 127.0.1.99");
}
