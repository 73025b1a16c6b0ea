//! `stores/N` is a `data_dir` of format N, which every later release must open whole. Those folders
//! never change. For a new format, run this test with `CSCFD_WRITE_STORE` set to a new one, and cut
//! the zeros off the end of its `0.jnl`.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use store::EmbeddedStore;

use crate::harness::*;

const FORMATS: [u32; 2] = [1, 2];

fn network_on(data_dir: &Path) -> Network {
    let network = Network::new(Topology::OneNode, None, &IPSEC[..1]);
    network.restart_on(Arc::new(EmbeddedStore::open(data_dir).unwrap()));
    network
}

fn phones(network: &Network) -> (Handset<'_>, Phone<'_>) {
    let handset = Handset::new(network.phone_at(IMSI, "192.0.2.1:5062"), 6000);
    (handset, network.phone_at("erin", "192.0.2.2:5062").device(1, 0))
}

fn write(data_dir: &Path) {
    let network = network_on(data_dir);
    let (handset, erin) = phones(&network);
    network.add_subscriber(&[("user", "erin"), ("password", "erin-secret")]);
    handset.registers();
    erin.registers();
    erin.subscribes();
    erin.calls(&handset, "tel:+15550104");
    erin.gets(erin.request("MESSAGE", "tel:+15550102").carrying("text/plain", "Call me"), 202);
    network.advance(2);
}

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.path().is_dir() {
            copy(&entry.path(), &to.join(entry.file_name()));
        } else {
            fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}

#[test]
fn a_store_of_each_format_opens_whole() {
    std::env::var_os("CSCFD_WRITE_STORE").inspect(|folder| write(folder.as_ref()));
    for format in FORMATS {
        let folder = tempfile::tempdir().unwrap();
        copy(
            format!("{}/flows/stores/{format}", env!("CARGO_MANIFEST_DIR")).as_ref(),
            folder.path(),
        );
        let network = network_on(folder.path());
        let (handset, erin) = phones(&network);
        network.advance(5);
        handset.sends_from(Some(6001));
        handset.texts(&erin, &erin.identity);
        erin.texts(&handset, "tel:+15550104");
        assert_eq!(network.register("bob").accepts("MESSAGE").text(), "Call me");

        network.deregister("erin", registrar::ContactEvent::Deactivated);
        handset.accepts("BYE");
        erin.accepts("BYE");
        assert_eq!(erin.accepts("NOTIFY").get("CSeq"), "2 NOTIFY");
        assert_eq!(network.records()[0]["callee"], "tel:+15550104");
        erin.registers();
        let phone = network.phone(IMSI);
        assert!(Sim::default().run(&phone.gets(phone.register(60), 401)).1 > Some(32));
    }
}
