//! RFC 3263 against dnsmasq.

use scripted::{Sip, Socket};

use crate::lab::{DOMAIN, Lab, Process, source};
use crate::sipp::{ALICE, Access};

pub(crate) fn dnsmasq(lab: &Lab, records: &[String]) -> Process {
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
    dns
}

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
    let dns = dnsmasq(&lab, &records);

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

/// Each list has a server that is silent, one that answers 480, and a cscfd.
#[test]
fn both_the_p_cscf_and_the_i_cscf_fail_over_along_srv_records() {
    let lab = Lab::new();
    let lists = [("entry", [21, 22, 12]), ("pool", [23, 24, 13])];
    let records = lists.iter().flat_map(|(name, hosts)| {
        hosts.iter().enumerate().flat_map(move |(priority, host)| {
            [
                format!("--srv-host=_sip._udp.{name}.test,h{host}.test,5060,{priority}"),
                format!("--host-record=h{host}.test,127.0.1.{host}"),
            ]
        })
    });
    let _dns = dnsmasq(&lab, &records.collect::<Vec<_>>());
    let subscribers = source("config/lab-subscribers.csv");
    let node = |role: &str, keys: &str| {
        lab.node(&format!(
            "domain = '{DOMAIN}'\ntrusted = ['127.0.1.0/24']\ndns = ['127.0.0.1:5353']\nroles = ['{role}']\nhss.subscribers = '{subscribers}'\n[{role}]\n{keys}"
        ))
    };
    let _nodes = [
        node("p-cscf", "listen = ['127.0.1.11']\nhome = ['sip:entry.test']"),
        node("i-cscf", "listen = ['127.0.1.12']\ns_cscfs = [{ uri = 'sip:pool.test' }]"),
        node("s-cscf", "listen = ['127.0.1.13']"),
    ];
    let [silent_entry, busy_entry, silent_server, busy_server] =
        [21, 22, 23, 24].map(|host| Socket::bind(&format!("127.0.1.{host}:5060")));

    let phone = Socket::bind("127.0.0.2:5060");
    let request =
        phone.request("REGISTER", &format!("sip:{DOMAIN}"), &format!("sip:alice@{DOMAIN}"));
    phone.send(&request.to_bytes(), "127.0.1.11:5060");
    let receive = |socket: &Socket| Sip::parse(&socket.receive_bytes(request.get("Call-ID")));
    for (silent, busy, sender) in [
        (silent_entry, busy_entry, "127.0.1.11:5060"),
        (silent_server, busy_server, "127.0.1.12:5060"),
    ] {
        assert_eq!(receive(&silent).method(), "REGISTER");
        busy.send(&receive(&busy).answer_as(480, "busy").to_bytes(), sender);
    }
    assert_eq!(receive(&phone).status(), Some(401));
}
