//! What an operator sees of a node, read by the tools that operators have.

mod console;
mod shipping;

use std::net::UdpSocket;

use scripted::{Api, Sim};
use serde_json::Value;
use socket2::{Domain, Socket, Type};

use crate::ipsec::access::{Access, Kind};
use crate::ipsec::core::configuration;
use crate::lab::{DOMAIN, Lab, Process, eventually, setting, source};
use crate::ue;

const IMSI: &str = "001010000000101";

fn sim() -> String {
    let [k, opc] = [Sim::default().k, Sim::default().opc].map(hex::encode);
    format!("--proxy 192.0.2.1 --imsi {IMSI} --k {k} --opc {opc}")
}

fn api() -> Api {
    Api { address: "127.0.0.1:8080".into(), token: "token".into() }
}

/// Waits until `cscfd why` tells the latest attempt of `identity` with this code, and these words.
#[track_caller]
fn why(lab: &Lab, identity: &str, code: &str, words: &str) {
    let latest = || api().call("GET", &format!("/api/v1/why/{identity}"), "").json[0].clone();
    assert!(eventually(|| latest()["code"] == code), "{}", latest());
    let told = lab.output(&setting("CSCFD_BINARY"), &["why", identity, "--config", "node.toml"]);
    let told = told.rsplit("\n\n").next().unwrap().split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(told.contains(words) && told.contains(" try "), "{told}");
}

fn tracing(lab: &Lab, line: &str) -> Process {
    let process = lab.start(
        &setting("CSCFD_BINARY"),
        &format!("trace --config node.toml {line}").split_whitespace().collect::<Vec<_>>(),
    );
    process.wait_for("Ctrl-C ends it");
    process
}

#[test]
fn why_tells_each_failure_of_a_phone_with_ipsec() {
    let lab = Lab::new();
    let access = Access::new(&lab, Kind::Ipv4, 7);
    let text = configuration(&access, "userspace") + "algorithms = ['hmac-sha-1-96/aes-cbc']";
    let _core = lab.cscfd(Some(&lab.write("node.toml", text)));
    let tries = |flags: String| access.ue.run(|| ue::start(&lab, &format!("register {flags}")));
    let [op, opc] = ["cdc202d5123e20f62b6d676ac72cb318".into(), hex::encode(Sim::default().opc)];

    for (flags, code, words) in [
        (sim().replace(&opc, &op), "mac-rejected", "OP that was taken for an OPc"),
        (
            sim() + " --domain ims.mnc010.mcc001.3gppnetwork.org",
            "wrong-mnc-length",
            "length of the MNC",
        ),
        (sim() + " --domain ims.mnc001.mcc999.3gppnetwork.org", "wrong-domain", DOMAIN),
        (
            sim() + " --algorithms hmac-md5-96/null",
            "no-common-algorithm",
            "the UE offers hmac-md5-96/null",
        ),
        (sim() + " --security none", "wrong-mechanism", "needs IPsec"),
    ] {
        let _phone = tries(flags);
        why(&lab, IMSI, code, words);
    }
    let _stranger = tries(sim().replace(IMSI, "001010000000999"));
    why(&lab, "001010000000999", "unknown-subscriber", "no subscriber has this identity");
    let mut ahead = tries(sim() + " --sqn 50000000 --hold 600");
    ahead.wait_for("registered as");
    why(&lab, IMSI, "sqn-resynchronised", "registration succeeded");
    ahead.stops();

    // A firewall that drops ESP, and then a link that damages it.
    let rule = |verdict| {
        format!(
            "flush ruleset\ntable ip bad {{ chain in {{ type filter hook input priority 0; ip protocol esp {verdict}; }}; }}\n"
        )
    };
    for (verdict, imsi, code, words) in [
        ("drop", "001010000000102", "no-protected-register", "no protected REGISTER came"),
        ("@th,256,32 set 0", "001010000000103", "esp-failed", "fails its integrity check"),
    ] {
        lab.output("nft", &["-f", &lab.write("rules.nft", rule(verdict))]);
        let _phone = tries(sim().replace(IMSI, imsi));
        why(&lab, imsi, code, words);
    }

    // ESP of a set that the P-CSCF does not have is tied to the challenge by its source.
    lab.output("nft", &["-f", &lab.write("rules.nft", rule("@th,0,32 != 999 drop"))]);
    let _phone = tries(sim());
    why(&lab, IMSI, "no-protected-register", "firewall");
    let raw = access
        .ue
        .run(|| UdpSocket::from(Socket::new(Domain::IPV4, Type::RAW, Some(50.into())).unwrap()));
    raw.send_to(&[999_u32.to_be_bytes(); 16].concat(), (access.p_cscf, 0)).unwrap();
    why(&lab, IMSI, "esp-failed", "unknown SPI");
}

#[test]
fn a_trace_reads_in_tshark_as_sip_and_diameter_without_keys_and_why_tells_that_the_hss_is_down() {
    let lab = Lab::new();
    let access = Access::new(&lab, Kind::Ipv4, 7);
    let text = configuration(&access, "userspace")
        .replace("hss.subscribers = 'subscribers.csv'", "hss.peers = ['127.0.0.1:3868']");
    let cx = "roles = []\ntrusted = ['127.0.0.1']\nhss = { subscribers = 'subscribers.csv', listen = '127.0.0.1:3868' }";
    let mut hss = lab.node(&format!("domain = '{DOMAIN}'\n{cx}"));
    let core = lab.cscfd(Some(&lab.write("node.toml", text)));
    core.wait_for("a Diameter peer is connected");

    let mut traces = [format!("{IMSI} --pcap one.pcapng --verbose"), "--pcap all.pcapng".into()]
        .map(|line| tracing(&lab, &line));
    ue::run(&lab, "register --proxy 192.0.2.1 --user bob --password bob");
    access.ue.run(|| ue::run(&lab, &format!("register {}", sim())));
    traces.iter_mut().for_each(Process::stops);

    let fields = |file, filter, field| -> Vec<_> {
        lab.output("tshark", &["-r", file, "-Y", filter, "-T", "fields", "-e", field])
            .lines()
            .map(str::to_owned)
            .collect()
    };
    let protected = "sip.CSeq.method == REGISTER && frame.comment == \"inside ipsec\"";
    assert_eq!(fields("one.pcapng", protected, "sip.Status-Code")[..2], ["", "200"]);
    assert_eq!(fields("one.pcapng", "sip.Status-Code == 401", "ip.dst"), ["192.0.2.7"]);
    assert_eq!(
        fields("one.pcapng", "diameter.flags.request == 0", "diameter.cmd.code")[..4],
        ["300", "303", "300", "301"]
    );
    assert_eq!(
        fields("one.pcapng", "diameter.Confidentiality-Key", "diameter.Confidentiality-Key"),
        ["0".repeat(32)]
    );
    assert_eq!(
        fields("one.pcapng", "frame contains \"bob\" || _ws.malformed", "frame.number"),
        [""; 0]
    );
    assert_eq!(
        fields(
            "all.pcapng",
            "diameter.Digest-HA1 matches \"[1-9a-f]\" || _ws.malformed",
            "frame.number"
        ),
        [""; 0]
    );
    assert!(!fields("all.pcapng", "sip.to.user == bob", "frame.number").is_empty());
    let ladder = traces[0].log();
    let masked = format!("ck=\"{0}\", ik=\"{0}\"", "x".repeat(32));
    assert!(
        ["I-CSCF", "HSS", "|= REGISTER =", "- MAR -", &masked]
            .iter()
            .all(|part| ladder.contains(part)),
        "{ladder}"
    );

    hss.stops();
    let _phone = access.ue.run(|| ue::start(&lab, &format!("register {}", sim())));
    why(&lab, IMSI, "hss-down", "the HSS cannot answer");
    assert_eq!(api().call("GET", "/api/v1/status", "").json["peers"][0]["up"], false);
}

#[test]
fn promtool_takes_the_metrics_and_the_dashboards_queries_and_the_api_is_as_its_document_says() {
    let lab = Lab::new();
    let text = std::fs::read_to_string(source("config/lab.toml"))
        .unwrap()
        .replace("lab-subscribers.csv", &source("config/lab-subscribers.csv"));
    let _core = lab.node(&(text + "[admin]\nlisten = '127.0.0.1:8080'\ntoken = 'token'\n[ibcf]\nlisten = ['127.0.0.14']\npeer = [{ uri = 'sip:127.0.0.40' }]"));
    ue::run(&lab, "call --user alice --password alice --to echo --duration 1");
    ue::start(&lab, "register --user alice --password wrong").wait_for("403");
    let caller = ue::start(&lab, "call --user bob --password bob --to echo --duration 600");
    caller.wait_for("in a call");

    let metrics = lab.output("busybox", &["wget", "-qO-", "http://127.0.0.1:8080/metrics"]);
    lab.output(
        "sh",
        &["-c", &format!("promtool check metrics < {}", lab.write("metrics", &metrics))],
    );
    for line in [
        "cscfd_calls_total{outcome=\"answered\"} 2",
        "cscfd_active_calls 1",
        "cscfd_registrations 1",
        "cscfd_responses_total{method=\"REGISTER\",class=\"4xx\"} 1",
        "cscfd_call_setup_seconds_bucket{le=\"+Inf\"} 2",
    ] {
        assert!(metrics.lines().any(|own| own == line), "{line}\n{metrics}");
    }
    assert!(!metrics.contains("alice"));

    let dashboard: Value =
        serde_json::from_slice(&std::fs::read(source("config/grafana.json")).unwrap()).unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let queries: Vec<_> = targets
        .map(|target| target["expr"].as_str().unwrap().replace("$__rate_interval", "1m"))
        .collect();
    let names =
        queries.iter().flat_map(|query| query.split(|c: char| !c.is_ascii_lowercase() && c != '_'));
    for name in names.filter(|name| name.starts_with("cscfd_")) {
        assert!(metrics.lines().any(|line| line.split(['{', ' ']).next() == Some(name)), "{name}");
    }
    let rules: Vec<_> = (0..)
        .zip(&queries)
        .map(|(i, query)| serde_json::json!({ "record": format!("q{i}"), "expr": query }))
        .collect();
    let rules = serde_json::json!({ "groups": [{ "name": "dashboard", "rules": rules }] });
    lab.output("promtool", &["check", "rules", &lab.write("rules.json", rules.to_string())]);

    lab.output(
        "/usr/bin/python3",
        &[&source("tests/interop/operation/openapi.py"), "http://127.0.0.1:8080", "token"],
    );
}
