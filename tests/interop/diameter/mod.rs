//! Cx, Rx and Rf, and roles among those of other nodes and other vendors.

mod agent;
mod kamailio;
mod packet_core;
mod relay;
mod split;

use crate::lab::{DOMAIN, Lab, Process, eventually};

const SIM: &str = "--imsi 001010000000001 --k 6c61622d73696d2d6b65792d30303031 --op 6c61622d6f70657261746f722d6b6579";
const ALICE: &str = "--user alice --password alice";
const BOB: &str = "--user bob --password bob";

/// Starts `roles` with the lab's subscribers, whose file a guest does not have.
fn node(lab: &Lab, roles: &str, keys: &str) -> Process {
    let subscribers =
        lab.write("subscribers.csv", include_str!("../../../config/lab-subscribers.csv"));
    lab.node(&format!(
        "domain = '{DOMAIN}'\nroles = [{roles}]\nhss.subscribers = '{subscribers}'\n{keys}"
    ))
}

/// Starts a node that is only the HSS of the lab's subscribers, with these further `keys`.
fn hss(lab: &Lab, keys: &str) -> Process {
    node(lab, "", &format!("hss.clients = ['127.0.0.0/8', '192.0.2.0/24']\n{keys}"))
}

/// Waits until `node` has made or taken so many connections since its start.
#[track_caller]
fn connects(node: &Process, count: usize) {
    assert!(eventually(|| node.log().matches("a Diameter peer is connected").count() >= count));
}
