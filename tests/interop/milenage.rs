//! Milenage against the test sets of TS 35.208, and our challenge against `osmo-auc-gen`.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hss::{Milenage, Resynchronisation};

use crate::lab::{DOMAIN, Lab, data};
use scripted::param;
use scripted::{Sim, Sip, Socket};

#[test]
fn every_test_set_matches() {
    let sets: Vec<serde_json::Value> =
        serde_json::from_slice(&std::fs::read(data("milenage-35208.json")).unwrap()).unwrap();
    assert!(sets.len() >= 6);
    for set in sets {
        let text = |name: &str| set[name].as_str().unwrap();
        let key = |name| hex::decode(text(name)).unwrap().try_into().unwrap();
        let number = |name| u64::from_str_radix(text(name), 16).unwrap();
        for keys in
            [Milenage::with_op(key("K"), key("OP")), Milenage::with_opc(key("K"), key("OPc"))]
        {
            let vector =
                keys.vector(key("RAND"), number("SQN"), (number("AMF") as u16).to_be_bytes());
            assert_eq!(
                hex::encode(vector.autn),
                format!("{:012x}{}{}", number("SQN") ^ number("AK"), text("AMF"), text("MACA"))
            );
            let secrets = [&vector.xres.expose()[..], vector.ck.expose(), vector.ik.expose()]
                .map(hex::encode);
            assert_eq!(secrets, ["RES", "CK", "IK"].map(text));

            // The set's MAC-S covers its own AMF, and that in AUTS covers zeros.
            let sqn = number("SQN").to_be_bytes()[2..].try_into().unwrap();
            let mac = milenage::Milenage::new_with_opc(key("K"), key("OPc")).f1star(
                &key("RAND"),
                &sqn,
                &[0; 2],
            );
            let auts = [&(number("SQN") ^ number("AKStar")).to_be_bytes()[2..], &mac]
                .concat()
                .try_into()
                .unwrap();
            assert_eq!(
                keys.sim_sequence_number(&Resynchronisation { rand: key("RAND"), auts }),
                Some(number("SQN"))
            );
        }
    }
}

#[test]
fn the_s_cscfs_challenge_is_the_one_that_osmo_auc_gen_makes() {
    let (lab, k, op) =
        (Lab::new(), "0123456789abcdef0123456789abcdef", "fedcba9876543210fedcba9876543210");
    lab.write(
        "sims.csv",
        format!("imsi,ki,op,amf,sqn\n001010000000007,{k},{op},9001,000000001000\n"),
    );
    let _core = lab.node(&format!(
        "domain = '{DOMAIN}'\nroles = ['s-cscf']\ntrusted = ['127.0.1.0/24']\nhss.subscribers = 'sims.csv'\ns-cscf.listen = ['127.0.1.13']"
    ));
    let p_cscf = Socket::bind("127.0.1.11:5060");
    let request = p_cscf.request(
        "REGISTER",
        &format!("sip:{DOMAIN}"),
        &format!("sip:001010000000007@{DOMAIN}"),
    );
    let response = p_cscf.ask(&request.to_bytes(), "127.0.1.13:5060");
    let [nonce, ck, ik] =
        ["nonce", "ck", "ik"].map(|name| param(response.get("WWW-Authenticate"), name).unwrap());

    let rand = hex::encode(&BASE64_STANDARD.decode(nonce).unwrap()[..16]);
    let theirs = lab.output(
        "osmo-auc-gen",
        &["-3", "-a", "milenage", "-k", k, "-O", op, "-f", "9001", "-s", "4128", "-r", &rand],
    );
    for line in [format!("IMS nonce:\t{nonce}"), format!("CK:\t{ck}"), format!("IK:\t{ik}")] {
        assert!(theirs.contains(&line), "{line} is not in {theirs}");
    }
}

#[test]
fn after_an_auts_that_osmo_auc_gen_accepts_the_next_challenge_is_the_one_that_it_makes() {
    let (lab, sim) = (Lab::new(), Sim::default());
    let [k, opc] = [sim.k, sim.opc].map(hex::encode);
    lab.write("sims.csv", format!("imsi,k,opc\n001010000000007,{k},{opc}\n"));
    let _core = lab.node(&format!("domain = '{DOMAIN}'\nroles = ['s-cscf']\ntrusted = ['127.0.1.0/24']\nhss.subscribers = 'sims.csv'\ns-cscf.listen = ['127.0.1.13']"));
    let p_cscf = Socket::bind("127.0.1.11:5060");
    let ask = |cseq: u32, rest: &str| {
        let request = p_cscf
            .request("REGISTER", &format!("sip:{DOMAIN}"), &format!("sip:001010000000007@{DOMAIN}"))
            .with("Call-ID", "one")
            .with("CSeq", format!("{cseq} REGISTER"));
        p_cscf.ask(
            &request
                .plus("Authorization", format!(r#"Digest username="001010000000007"{rest}"#))
                .to_bytes(),
            "127.0.1.13:5060",
        )
    };
    let nonce =
        |challenge: &Sip| param(challenge.get("WWW-Authenticate"), "nonce").unwrap().to_owned();
    let theirs = |challenge: &Sip, more: &[&str]| {
        let rand = hex::encode(&BASE64_STANDARD.decode(nonce(challenge)).unwrap()[..16]);
        lab.output(
            "osmo-auc-gen",
            &[&["-3", "-a", "milenage", "-k", &k, "-o", &opc, "-f", "8000", "-r", &rand], more]
                .concat(),
        )
    };

    let first = ask(1, "");
    let auts = sim.auts(&first, 0x0123_4560);
    let report = theirs(&first, &["-A", &hex::encode(BASE64_STANDARD.decode(&auts).unwrap())]);
    assert!(report.contains(&format!("SQN.MS:\t{}", 0x0123_4560)), "{report}");
    let next = report.lines().find_map(|line| line.strip_prefix("SQN:\t")).unwrap();

    let second = ask(2, &format!(r#", nonce="{}", auts="{auts}""#, nonce(&first)));
    assert!(theirs(&second, &["-s", next]).contains(&format!("IMS nonce:\t{}", nonce(&second))));
    assert_eq!(
        ask(3, &format!(r#", nonce="{}", auts="{auts}""#, nonce(&second))).status(),
        Some(403)
    );
}
