//! A real disk that fills up.

use nix::sched::{CloneFlags, unshare};
use scripted::Errand::{Call, Register};
use scripted::{Api, Crowd};

use crate::lab::{DOMAIN, Lab, eventually};

#[test]
fn a_full_disk_gives_no_false_200_and_loses_no_true_one() {
    let lab = Lab::new();
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    lab.output(
        "sh",
        &["-c", "mount --make-rprivate / && mkdir data && mount -t tmpfs -o size=200k disk data"],
    );
    lab.write("users.csv", Crowd::subscribers(1000));
    let text = format!(
        "domain = '{DOMAIN}'\nroles = ['p-cscf', 'i-cscf', 's-cscf']\ndata_dir = 'data'\nhss.subscribers = 'users.csv'\n\
         admin = {{ listen = '127.0.0.1:8080', token = 't' }}\np-cscf.aka_without_ipsec = true"
    );
    let (node, crowd) = (lab.node(&text), Crowd::new("127.0.0.2:0", "127.0.0.1:5060"));
    let taken = (0..1000).position(|user| crowd.does(Register(user)) != 200).unwrap() as u32;
    assert!(taken > 10);
    assert_eq!(crowd.does(Register(998)), 500);
    assert_eq!(crowd.does(Call(0, 1)), 200);
    node.wait_for("No space left");
    let api = Api { address: "127.0.0.1:8080".into(), token: "t".into() };
    assert!(eventually(|| api.status("GET", "/readyz") == 503));

    drop(node);
    lab.output("mount", &["-o", "remount,size=20m", "data"]);
    let node = lab.node(&text);
    crowd.succeeds(100, (1..taken).map(|callee| Call(0, callee)).chain([Register(998)]));
    drop(node);
    lab.output("umount", &["data"]);
}
