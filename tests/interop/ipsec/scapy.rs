//! ESP in user space against scapy's, which has every algorithm but GMAC.

use scripted::{Sip, param};

use super::access::{Access, Kind};
use super::core::{ALGORITHMS, Core, configuration};
use super::esp::Esp;
use super::handset::Handset;
use crate::capture::Capture;
use crate::lab::{Lab, data, eventually, setting};

fn each_algorithm(kind: Kind) {
    let lab = Lab::new();
    let access = Access::new(&lab, kind, 7);
    let (mut capture, mut core, mut esp) =
        (Capture::of(&lab, &["core"]), Core::start(&access, "userspace"), Esp::scapy(&access));
    let mut spis = Vec::new();
    for (algorithms, is_over_tcp) in
        ALGORITHMS[1..].iter().flat_map(|algorithms| [(algorithms, false), (algorithms, true)])
    {
        let associations = core.serves(&mut esp, algorithms, is_over_tcp);
        capture.preferences.extend(associations.iter().map(|one| one.for_tshark()));
        spis.extend(associations.iter().step_by(4).map(|one| one.spi));
        spis.extend(associations.iter().skip(1).step_by(4).map(|one| one.spi));
    }
    core.stops_without_complaint();

    capture.preferences.extend(
        ["esp.enable_encryption_decode:TRUE", "esp.enable_authentication_check:TRUE"]
            .map(Into::into),
    );
    let capture = capture.finish();
    let decrypted = capture.field("esp && sip", "esp.spi");
    spis.retain(|spi| !decrypted.contains(&format!("{spi:#010x}")));
    assert_eq!(spis, [0; 0]);
    assert_eq!(
        capture.field(
            "esp.icv_bad == 1 || !esp && (udp.port in {5100..5103} || tcp.port in {5100..5103})",
            "frame.number"
        ),
        [""; 0]
    );
}

#[test]
fn scapy_is_served_over_ipv4() {
    each_algorithm(Kind::Ipv4);
}

#[test]
fn scapy_is_served_over_ipv6() {
    each_algorithm(Kind::Ipv6);
}

#[test]
fn scapy_is_served_through_a_nat() {
    each_algorithm(Kind::Nat);
}

#[test]
fn bad_esp_is_dropped_and_counted_by_its_cause() {
    let lab = Lab::new();
    let access = Access::new(&lab, Kind::Ipv4, 7);
    Core::start(&access, "userspace").drops_bad_packets(&mut Esp::scapy(&access));
}

#[test]
fn every_handsets_register_gets_the_right_answer() {
    let shape = |number: &str| {
        let mut files = std::fs::read_dir(data("handsets")).unwrap().map(|entry| entry.unwrap());
        let file = files
            .find(|file| {
                file.file_name().to_str().unwrap().starts_with(&format!("{number}-register"))
            })
            .unwrap();
        Sip::parse(&std::fs::read(file.path()).unwrap())
    };
    for (last_byte, first, chosen, later) in [
        (11, "01", "hmac-sha-1-96/aes-cbc", None),
        (12, "02", "hmac-sha-1-96/aes-cbc", Some("06")),
        (13, "03", "hmac-md5-96/null", Some("04")),
    ] {
        let lab = Lab::new();
        let access = Access::new(&lab, Kind::Ipv4, last_byte);
        let (mut core, mut esp, request) =
            (Core::start(&access, "userspace"), Esp::scapy(&access), shape(first));
        let mut handset = Handset::new(
            &access,
            &mut esp,
            &format!("001010000000{}", last_byte + 90),
            5060,
            request.get("Via").contains("TCP"),
        );
        let challenge = if later == Some("04") {
            // This one changes to TCP for its answer.
            let challenge = handset.phone.gets(request.clone(), 401);
            handset.is_over_tcp = true;
            handset.sets_up(&request, &challenge);
            handset.phone.gets(handset.answering(shape("04"), &challenge, "auth-int"), 200);
            challenge
        } else {
            handset.authenticates(request)
        };
        assert_eq!(
            ["alg", "ealg"]
                .map(|name| param(challenge.get("Security-Server"), name).unwrap())
                .join("/"),
            chosen
        );
        if later == Some("06") {
            let refresh = handset.answering(shape("06"), &challenge, "auth");
            assert_eq!(
                handset
                    .phone
                    .gets(refresh.with("Contact", format!("<sip:{}>", handset.phone.sent_by)), 200)
                    .get("Security-Server"),
                ""
            );
        }
        core.bob.delivers(core.bob.request("MESSAGE", &handset.phone.identity), &mut handset.phone);

        // Outside their associations, the protected shapes are initial ones with ports in use.
        if let Some(later) = later {
            let mut outside = Handset::new(&access, handset.esp, "", 0, true);
            outside.phone.gets(shape(later), if later == "04" { 400 } else { 401 });
        }
        core.process.stops();
    }
}

#[test]
fn a_missing_capability_is_named_with_its_remedy() {
    let lab = Lab::new();
    let access = Access::new(&lab, Kind::Ipv4, 7);
    for (backend, lacking) in [
        ("auto", "NET_RAW"),
        ("auto", "NET_ADMIN"),
        ("userspace", "NET_ADMIN"),
        ("kernel", "NET_ADMIN"),
    ] {
        let (config, dropped) = (
            lab.write("node.toml", configuration(&access, backend)),
            format!("-{}", lacking.to_lowercase()),
        );
        // With CAP_NET_ADMIN alone, a kernel that has ESP would serve.
        let dropped = if lacking == "NET_RAW" { format!("{dropped},-net_admin") } else { dropped };
        let output = lab
            .command(
                "setpriv",
                &[
                    "--bounding-set",
                    &dropped,
                    "--inh-caps",
                    &dropped,
                    &setting("CSCFD_BINARY"),
                    "run",
                    "--config",
                    &config,
                ],
            )
            .output()
            .unwrap();
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(1)
                && message.contains(&format!("needs CAP_{lacking}"))
                && message.contains(&format!("--cap-add {lacking}")),
            "{message}"
        );
    }
}

#[test]
fn a_node_that_is_killed_leaves_no_device_rule_or_route() {
    let lab = Lab::new();
    let access = Access::new(&lab, Kind::Ipv4, 7);
    let system = || {
        ["rule", "route show table all", "-brief address"]
            .map(|what| lab.output("ip", &format!("-4 {what}").split(' ').collect::<Vec<_>>()))
    };
    assert!(eventually(|| !system()[1].contains("linkdown")));
    let (before, mut esp) = (system(), Esp::scapy(&access));
    for _ in 0..2 {
        let mut core = Core::start(&access, "userspace");
        assert!(core.process.log().contains("ESP is done in user space"));
        core.serves(&mut esp, "null/aes-gcm", true);
        assert!(system()[2].contains("cscfd0"));
        drop(core);
        assert!(eventually(|| system() == before));
    }
}
