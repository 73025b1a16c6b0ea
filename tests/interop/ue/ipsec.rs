//! The UE's IPsec against our core: with the kernel's ESP at the other end, and with ours.

use scripted::{Api, Sim};

use super::{answering, heard, result, run, start, trace};
use crate::guest::in_guest;
use crate::ipsec::access::{Access, Kind};
use crate::ipsec::core::{ALGORITHMS, configuration};
use crate::lab::{Lab, source};

fn sim(access: &Access<'_>, number: u8) -> String {
    let [k, opc] = [Sim::default().k, Sim::default().opc].map(hex::encode);
    format!("--proxy {} --imsi 00101000000010{number} --k {k} --opc {opc}", access.p_cscf)
}

/// With each algorithm, a UE writes to another one, which is then re-authenticated and called.
fn each_algorithm(kind: Kind, backend: &str) {
    let lab = Lab::new();
    let access = Access::new(&lab, kind, 7);
    let mut core = lab.node(&configuration(&access, backend));
    core.wait_for(if backend == "kernel" { "in the kernel" } else { "in user space" });
    let callee = access.ue.run(|| {
        start(&lab, &format!("answer {} --count {}", sim(&access, 2), ALGORITHMS.len() + 1))
    });
    callee.wait_for("waiting for a call");

    for (algorithms, transport) in ALGORITHMS.iter().zip(["udp", "tcp"].iter().cycle()) {
        let line = format!(
            "message {} --to 001010000000102 --text hello --algorithms {algorithms} --transport {transport}",
            sim(&access, 1)
        );
        let sent = access.ue.run(|| run(&lab, &line));
        let tunnel = if kind == Kind::Nat { ", through a NAT" } else { "" };
        assert_eq!(
            sent["registrations"][0]["mechanism"],
            format!("IMS AKA with IPsec ({algorithms}{tunnel})")
        );
        assert!(
            sent["trace"]
                .as_array()
                .unwrap()
                .iter()
                .all(|item| item["ipsec"] == true || item["details"][0] != "response")
        );
    }
    let api = Api { address: "127.0.0.1:8080".into(), token: "token".into() };
    assert_eq!(api.status("POST", "/api/v1/registrations/001010000000102/reauthenticate"), 204);
    callee.wait_for("re-registered");
    let call = access
        .ue
        .run(|| run(&lab, &format!("call {} --to 001010000000102 --duration 1", sim(&access, 1))));
    assert!(heard(&call) > 0);
    { callee }.succeeds();
    assert_eq!(api.call("GET", "/api/v1/registrations", "").json, serde_json::json!([]));
    core.stops();
}

#[test]
fn the_ues_esp_is_served_by_the_kernels() {
    in_guest(|| {
        [Kind::Ipv4, Kind::Ipv6, Kind::Nat]
            .into_iter()
            .for_each(|kind| each_algorithm(kind, "kernel"))
    });
}

#[test]
fn the_ues_esp_is_served_by_ours() {
    [Kind::Ipv4, Kind::Ipv6, Kind::Nat]
        .into_iter()
        .for_each(|kind| each_algorithm(kind, "userspace"));
}

#[test]
fn ues_and_a_core_with_ipsec_share_one_address_and_a_sim_keeps_its_sqn() {
    let lab = Lab::new();
    let mut core = lab.node(&format!(
        "domain = '{}'\nroles = ['p-cscf', 'i-cscf', 's-cscf']\nhss.subscribers = '{}'\np-cscf.listen = ['127.0.0.1']\n[p-cscf.ipsec]",
        crate::lab::DOMAIN,
        source("config/lab-subscribers.csv")
    ));
    let file = format!("--subscribers {}", source("config/lab-subscribers.csv"));
    let callee = answering(&lab, &format!("{file} --imsi 001010000000002"));
    let call = run(
        &lab,
        &format!("call {file} --imsi 001010000000001 --to +15550104 --sqn 100000 --sqn-file sqn"),
    );
    assert!(
        heard(&call) > 0
            && heard(&result(callee)) > 0
            && trace(&call).contains(&"REGISTER AUTS".into())
    );
    assert!(
        std::fs::read_to_string(lab.path("sqn")).unwrap().contains(&format!(" = [{},", 0x10_0020))
    );

    let load = run(&lab, &format!("load {file} --calls 8 --messages 8"));
    assert_eq!(
        ["registration", "call", "message", "deregistration"]
            .map(|name| load[name]["succeeded"].clone()),
        [4, 8, 8, 4]
    );
    core.stops();
    assert!(
        core.log()
            .lines()
            .filter(|line| line.contains("WARN"))
            .all(|line| line.contains("unknown SPI"))
    );
}
