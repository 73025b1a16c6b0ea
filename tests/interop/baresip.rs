//! Two softphones, set up as the README says.

use std::collections::HashMap;

use crate::capture::Capture;
use crate::lab::{Lab, source};

#[test]
fn two_softphones_register_and_hear_each_other() {
    let lab = Lab::new();
    let capture = Capture::start(&lab);
    let mut core = lab.cscfd(None);
    let [mut bob, mut alice] = ["bob", "alice"].map(|user| {
        lab.start("stdbuf", &["-oL", "baresip", "-f", &source(&format!("config/baresip/{user}"))])
    });
    core.wait_for("registered user=bob@");
    core.wait_for("registered user=alice@");

    alice.types("/dial bob");
    std::thread::sleep(std::time::Duration::from_secs(4));
    alice.types("/hangup");
    bob.wait_for("terminated");
    alice.stops();
    bob.stops();
    core.wait_for("de-registered user=alice@");
    core.stops();
    assert!(!core.log().contains("WARN"));

    let capture = capture.finish();
    assert_eq!(
        capture
            .field("sip.Status-Code == 200 && sip.CSeq.method == \"BYE\"", "sip.Status-Code")
            .len(),
        2
    );
    let mut tones: HashMap<_, usize> = HashMap::new();
    for (port, payload) in capture
        .field("rtp && !icmp", "udp.srcport")
        .into_iter()
        .zip(capture.field("rtp && !icmp", "rtp.payload"))
    {
        // In µ-law, silence is all ff.
        *tones.entry(port).or_default() +=
            usize::from(!payload.trim_matches(['f', ':']).is_empty());
    }
    assert!(tones.len() == 2 && tones.values().all(|&packets| packets >= 50), "{tones:?}");
}
