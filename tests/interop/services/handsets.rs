//! Requests shaped like those of handsets, from a phone that has registered with a password.

use std::fs;

use scripted::{Sip, Socket};

use super::{P_CSCF, core, phone};
use crate::lab::{Lab, data};

/// The message of the file whose name starts with `number`, as `phone` would send it.
pub(crate) fn shaped(number: &str, phone: &Socket) -> Sip {
    let is_it = |entry: &fs::DirEntry| entry.file_name().to_string_lossy().starts_with(number);
    let file = fs::read_dir(data("handsets")).unwrap().flatten().find(is_it).unwrap();
    let own = phone.request("OPTIONS", "sip:x", "sip:x");
    Sip::parse(&fs::read(file.path()).unwrap()).with("Via", own.get("Via"))
}

#[test]
fn each_handsets_invite_subscribe_and_message_is_routed() {
    let lab = Lab::new();
    let users = "user,password,msisdn\n12025550101,pw,12025550101\ncallee,pw,12025550102\nsamsung,pw,12025550103\nwriter,pw,12025550105\n";
    let mut core = core(&lab, &lab.write("users.csv", users), "s-cscf.country_code = '1'");
    let features = r#";+g.3gpp.smsip;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel""#;
    let [ios, callee, samsung, writer] =
        ["12025550101", "callee", "samsung", "writer"].map(|user| phone(user, features));

    for (number, phone, own) in
        [("08", &ios, "tel:+12025550101"), ("09", &samsung, "tel:+12025550103")]
    {
        assert_eq!(phone.ask(&shaped(number, phone).to_bytes(), P_CSCF).status(), Some(200));
        assert!(phone.answers(200).text().contains(own));
    }
    for (number, phone, own) in
        [("10", &ios, "<tel:+12025550101>"), ("11", &samsung, "<tel:+12025550103>")]
    {
        let invite = shaped(number, phone);
        phone.send(&invite.to_bytes(), P_CSCF);
        let offered = callee.answers(486);
        assert_eq!(
            (offered.get("P-Called-Party-ID"), &offered.body),
            ("<tel:+12025550102>", &invite.body)
        );
        assert!(offered.list("P-Asserted-Identity").contains(&own));
        assert_eq!(
            (offered.get("P-Asserted-Service"), offered.get("Require")),
            (invite.get("P-Preferred-Service"), "")
        );
        assert_eq!(Sip::parse(&phone.receive_bytes(invite.get("Call-ID"))).status(), Some(486));

        let to_echo = Sip {
            start: "INVITE tel:3246;phone-context=x SIP/2.0".into(),
            ..shaped(number, phone).with("Call-ID", number)
        };
        let answer = phone.ask(&to_echo.to_bytes(), P_CSCF);
        let codec = invite.text().lines().find(|line| line.starts_with("a=rtpmap")).unwrap();
        assert!(answer.status() == Some(200) && answer.text().contains(codec), "{answer:?}");
    }

    let submit = shaped("13", &writer);
    assert_eq!(writer.ask(&submit.to_bytes(), P_CSCF).status(), Some(202));
    assert_eq!(writer.answers(200).body[..2], [3, submit.body[1]]);
    assert!(callee.answers(200).body.ends_with(&submit.body[18..]));
    core.stops();
    assert!(!core.log().contains("WARN"));
}
