//! Reading service profiles, and matching their triggers.

use ims_types::service::{SessionCase, Situation, Subscription};
use proptest::prelude::*;
use sip_core::{Message, Request};

const INVITE: &str = "INVITE sip:bob@Home.example:5070;x=1 SIP/2.0\r\n\
    v: SIP/2.0/UDP 192.0.2.1;branch=z9hG4bK1\r\nf: \"Ann  Lee\" <sip:ann@a.example>;tag=1\r\nTo: <sip:bob@b>\r\n\
    Call-ID: 1\r\nCSeq: 1 INVITE\r\nk: timer,\r\n 100rel\r\nAccept-Contact: * ; +g.3gpp.smsip\r\n\
    Content-Type: multipart/mixed;boundary=b\r\n\r\n\
    --b\r\nContent-Type: text/plain\r\n\r\ni=note\r\n--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\nm=video 9 RTP/AVP 96\r\n\r\n--b--\r\n";

fn invite() -> Request {
    let Ok(Message::Request(request)) = Message::parse(INVITE.into()) else { panic!() };
    request
}

fn document(is_conjunctive: bool, triggers: &str, more: &str) -> String {
    format!(
        "<IMSSubscription><ServiceProfile><InitialFilterCriteria><Priority>0</Priority>\n\
         <TriggerPoint><ConditionTypeCNF>{is_conjunctive}</ConditionTypeCNF>\n{triggers}</TriggerPoint>\n\
         <ApplicationServer><ServerName>sip:as.example</ServerName></ApplicationServer>{more}\n\
         </InitialFilterCriteria></ServiceProfile></IMSSubscription>"
    )
}

fn with_trigger(trigger: &str) -> String {
    document(true, &format!("<SPT><Group>0</Group>{trigger}</SPT>"), "")
}

fn matches(xml: impl AsRef<[u8]>) -> bool {
    Subscription::parse(xml.as_ref()).unwrap().criteria()[0].matches(&Situation::new(
        &invite(),
        SessionCase::Originating,
        true,
    ))
}

fn header(name: &str, content: &str) -> String {
    format!("<SIPHeader><Header>{name}</Header><Content>{content}</Content></SIPHeader>")
}

#[test]
fn each_kind_of_trigger_matches_as_annex_f_says() {
    let sdp = |line, content| {
        format!(
            "<SessionDescription><Line>{line}</Line><Content>{content}</Content></SessionDescription>"
        )
    };
    for (trigger, expected) in [
        (r"<RequestURI>^Home\.example:5070$</RequestURI>".into(), true),
        ("<RequestURI>^sip:bob@</RequestURI>".into(), true),
        ("<RequestURI>^bob</RequestURI>".into(), false),
        ("<Method>INVITE</Method>".into(), true),
        ("<Method>INV</Method>".into(), false),
        ("<SessionCase>0</SessionCase>".into(), true),
        ("<SessionCase>4</SessionCase>".into(), false),
        ("<SIPHeader><Header>accept-.*</Header></SIPHeader>".into(), true),
        ("<SIPHeader><Header>Contact</Header></SIPHeader>".into(), false),
        (header("Supported", "^100rel$"), true),
        (header("Supported", "^timer, *200"), false),
        (header("From", r#""Ann Lee"&lt;sip:[[:alpha:]]{3}@"#), true),
        (header("From", "ANN"), false),
        (header("Accept-Contact", r"^\*;\+g\.3gpp\.smsip$"), true),
        (sdp("m", "^video [1-9]"), true),
        (sdp("a|c", "video"), false),
        (sdp("i", "note"), false),
    ] {
        assert_eq!(matches(with_trigger(&trigger)), expected, "{trigger}");
        assert_eq!(
            matches(with_trigger(&format!("<ConditionNegated>1</ConditionNegated>{trigger}"))),
            !expected
        );
    }
    let part = |number| {
        document(
            true,
            "<SPT><Group>0</Group><Method>INVITE</Method></SPT>",
            &format!("<ProfilePartIndicator>{number}</ProfilePartIndicator>"),
        )
    };
    assert_eq!([0, 1].map(|number| matches(part(number))), [true, false]);
}

#[test]
fn a_fault_is_told_with_its_element_and_line() {
    let valid = with_trigger("<Method>INVITE</Method>");
    for (xml, line, told) in [
        (with_trigger("<Methd>INVITE</Methd>"), 3, "<Methd>: it does not belong in <SPT>"),
        (with_trigger(""), 3, "<SPT>: it needs exactly one of"),
        (
            with_trigger("<SessionCase>5</SessionCase>"),
            3,
            "<SessionCase>: expected a number from 0 to 4",
        ),
        (
            with_trigger("<RequestURI>+44</RequestURI>"),
            3,
            "<RequestURI>: the regular expression is not valid",
        ),
        (
            with_trigger("<RequestURI>a.{400}b</RequestURI>"),
            3,
            "<RequestURI>: the regular expression is too complex",
        ),
        (
            with_trigger("<RequestURI>((a{999}){999}){999}</RequestURI>"),
            3,
            "<RequestURI>: the regular expression is too complex",
        ),
        (
            with_trigger("<RequestURI><Content>x</Content></RequestURI>"),
            3,
            "<Content>: <RequestURI> holds only text",
        ),
        (
            with_trigger("<SIPHeader><Header>From</Header>joe</SIPHeader>"),
            3,
            "<SIPHeader>: its text belongs in",
        ),
        (
            with_trigger("<Extension><RegistrationTyp/></Extension>"),
            3,
            "<RegistrationTyp>: it is unknown; write",
        ),
        (with_trigger(&header("a)|(b", "")), 3, "<Header>: the regular expression is not valid"),
        (with_trigger("<Method>INVITE</Metod>"), 3, "<Method>: the XML is not well-formed"),
        (valid.replace("<Group>0</Group>", ""), 3, "<SPT>: <Group> is missing"),
        (valid.replace("sip:as", "as"), 4, "<ServerName>: expected a SIP URI"),
        (valid.replace("<Priority>0", "<Priority>-1"), 1, "<Priority>: expected a whole number"),
        (
            valid.replace("</IMSSubscription>", ""),
            5,
            "<IMSSubscription>: the XML is not well-formed",
        ),
        (format!("<!DOCTYPE x [<!ENTITY a 'b'>]>{valid}"), 1, "a DTD or an entity is not allowed"),
        ("<a>".repeat(10_000), 1, "<a>: elements are nested over 16 deep"),
        (String::new(), 1, "the XML is not well-formed"),
    ] {
        let error = Subscription::parse(xml.as_bytes()).unwrap_err();
        assert!(error.line == line && error.text.starts_with(told), "{error}");
    }
}

#[test]
fn an_expression_that_makes_others_backtrack_is_matched_in_one_pass() {
    let mut request = invite();
    request.headers.append(sip_core::header::USER_AGENT, "a".repeat(60_000) + "!");
    for expression in ["^(a+)+$", "(a*)*b", "(.*a){30}$"] {
        let criteria =
            Subscription::parse(with_trigger(&header("User-Agent", expression)).as_bytes())
                .unwrap()
                .criteria();
        assert!(!criteria[0].matches(&Situation::new(&request, SessionCase::Originating, true)));
    }
}

#[test]
fn a_file_reads_the_same_however_it_is_saved() {
    let xml = with_trigger(&header("From", "Ann|Zoë")).replace('\n', "\r\n");
    let utf_16 = |text: String| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let latin = |text: String| text.chars().map(|character| character as u8).collect::<Vec<_>>();
    assert!(
        matches(format!("\u{feff}{xml}"))
            && matches(utf_16(format!("\u{feff}{xml}")))
            && matches(utf_16(xml.clone()))
    );
    assert!(matches(latin(format!("<?xml version='1.0' encoding='ISO-8859-1'?>{xml}"))));
    assert!(Subscription::parse(&latin(xml)).unwrap_err().text.contains("save it as UTF-8"));
}

proptest! {
    #[test]
    fn both_normal_forms_are_those_of_logic(is_conjunctive: bool, triggers in prop::collection::vec((any::<bool>(), any::<bool>(), prop::collection::vec(0..4_u8, 1..3)), 1..6)) {
        let written = triggers.iter().map(|(holds, is_negated, groups)| {
            let groups: String = groups.iter().map(|group| format!("<Group>{group}</Group>")).collect();
            format!("<SPT><ConditionNegated>{is_negated}</ConditionNegated>{groups}<SessionCase>{}</SessionCase></SPT>", u8::from(!holds))
        });
        let group = |id| triggers.iter().filter(|own| own.2.contains(&id)).map(|own| own.0 != own.1).collect::<Vec<_>>();
        let mut groups = (0..4).map(group).filter(|values| !values.is_empty());
        let expected = if is_conjunctive { groups.all(|values| values.contains(&true)) } else { groups.any(|values| !values.contains(&false)) };
        prop_assert_eq!(matches(document(is_conjunctive, &written.collect::<String>(), "")), expected);
    }

    #[test]
    fn a_damaged_file_is_read_or_refused_at_one_of_its_lines(at in 0..400_usize, cut in 0..12_usize, noise in "[<>/&;a0\n\"]{0,4}") {
        let mut xml = with_trigger(&header("From", "Ann"));
        let at = at % xml.len();
        xml.replace_range(at..xml.len().min(at + cut), &noise);
        if let Err(error) = Subscription::parse(xml.as_bytes()) {
            prop_assert!((1..=xml.lines().count() + 1).contains(&error.line));
        }
    }
}

#[test]
fn an_expression_with_a_range_of_lengths_or_posix_brackets_is_taken() {
    for (expression, value, is_match) in [
        ("0[0-9]{7,12}$", "tel:02079460000", true),
        ("0[0-9]{7,12}$", "tel:02079460000;x", false),
        (r"^[^\]+$", r"a\b", false),
        ("[[]", "a[b", true),
    ] {
        let mut request = invite();
        request.headers.append(sip_core::header::USER_AGENT, value);
        let xml =
            with_trigger(&(header("User-Agent", expression) + r#"<v:Method xmlns:v="urn:v"/>"#));
        let criteria = Subscription::parse(xml.as_bytes()).unwrap().criteria();
        let situation = Situation::new(&request, SessionCase::Originating, true);
        assert_eq!(criteria[0].matches(&situation), is_match, "{expression}");
    }
}
