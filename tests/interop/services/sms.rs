//! What tshark reads in our SMS.

use scripted::{Sip, Socket};

use super::{P_CSCF, core, phone};
use crate::capture::Capture;
use crate::lab::{DOMAIN, Lab};

const SMS: &str = "application/vnd.3gpp.sms";

fn sends(phone: &Socket, user: &str, target: &str, content_type: &str, body: impl Into<Vec<u8>>) {
    let request = phone
        .request("MESSAGE", target, &format!("sip:{user}@{DOMAIN}"))
        .carrying(content_type, body);
    assert_eq!(phone.ask(&request.to_bytes(), P_CSCF).status(), Some(202));
}

fn takes(handset: &Socket, user: &str) -> Sip {
    let message = handset.answers(200);
    sends(handset, user, "tel:+1", SMS, [2, message.body[1]]);
    message
}

#[test]
fn tshark_decodes_our_sms_to_the_text_that_was_sent() {
    let lab = Lab::new();
    let mut capture = Capture::start(&lab);
    let users = lab.write(
        "users.csv",
        "user,password,msisdn\nsoft,pw,15550101\nhand,pw,15550102\nnameless,pw,\n",
    );
    let mut core = core(&lab, &users, "sms.number = '15550999'");
    let (soft, hand, nameless) =
        (phone("soft", ""), phone("hand", ";+g.3gpp.smsip"), phone("nameless", ""));

    let alphabet = "@£$¥èéùìòÇØøÅåΔ_ΦΓΛΩΠΨΣΘΞÆæßÉ !\"#¤%&'()*+-./09:;<=>?¡AZÄÖÑÜ§¿azäöñüà^{}[~]|€";
    let texts = [
        (alphabet.to_owned(), 1),
        ("Привет 😀".into(), 1),
        ("0123456789{".repeat(20), 2),
        ("世界😀".repeat(20), 2),
    ];
    for (text, parts) in &texts {
        sends(&soft, "soft", "tel:+15550102", "text/plain", text.clone());
        (0..*parts).for_each(|_| drop(takes(&hand, "hand")));
    }
    sends(&nameless, "nameless", "tel:+15550102", "text/plain", "hi");
    takes(&hand, "hand");

    let submit = |destination| {
        hex::decode(format!("0007000291F11421090891{destination}00000AE8329BFD4697D9EC37")).unwrap()
    };
    sends(&hand, "hand", "tel:+1", SMS, submit("99999999"));
    hand.answers(200);
    sends(&hand, "hand", "tel:+1", SMS, submit("51551010"));
    hand.answers(200);
    let received = soft.answers(200);
    takes(&hand, "hand");
    core.stops();

    capture.preferences.push("gsm_sms.reassemble:FALSE".into());
    let capture = capture.finish();
    let ours = |filter: &str, field| {
        capture
            .field(&format!("udp.srcport == 5060 && sip.resend == 0 && !icmp && {filter}"), field)
    };
    let sent: String = texts.iter().map(|(text, _)| text.as_str()).chain(["hi"]).collect();
    assert_eq!(ours("gsm_sms.tp-oa", "gsm_sms.sms_text").concat(), sent);
    assert_eq!(
        ours("gsm_sms.tp-oa", "gsm_sms.tp-oa"),
        [&["15550101"; 6][..], &["nameless"]].concat()
    );
    assert_eq!(ours("gsm_sms.udh.mm.msg_part", "gsm_sms.udh.mm.msg_part"), ["1", "2", "1", "2"]);
    assert_eq!(ours("gsm_sms.tp-oa", "gsm_a.dtap.cld_party_bcd_num"), ["15550999"; 7]);
    assert_eq!(ours("gsm_a.rp.msg_type == 5", "gsm_a.rp.cause"), ["1"]);
    assert_eq!(
        ours("gsm_a.rp.msg_type == 3 && gsm_sms.scts.year", "gsm_a.rp.rp_message_reference"),
        ["0x07"]
    );
    assert_eq!(
        ours("gsm_sms.tp-mr == 9 && gsm_sms.dis_field.st_error == 0", "gsm_sms.tp-ra"),
        ["15550101"]
    );
    assert_eq!(
        capture.field("gsm_sms.tp-da == \"15550101\"", "gsm_sms.sms_text"),
        [received.text()]
    );
}
