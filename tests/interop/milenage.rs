//! Milenage against the test sets of TS 35.208, and our challenge against `osmo-auc-gen`.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hss::{Milenage, Resynchronisation};

use crate::lab::{DOMAIN, Lab, data};
use scripted::Socket;
use scripted::param;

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
